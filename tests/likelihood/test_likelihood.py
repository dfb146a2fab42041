"""Blocks and the likelihood pass against the row-by-row oracle."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax.engines import NUMPY
from mvnjax.engines.modes import numpy_rules
from mvnjax.likelihood.normal import NormalModel, NormalProblem
from mvnjax.patterns.build import Reading, build_blocks
from mvnjax.patterns.placement import place
from mvnjax.patterns.pooled import PooledStack
from mvnjax.patterns.runs import find_runs
from mvnjax.patterns.table import Table, compress
from mvnjax.solvers.gaussian import evaluate_parameters, flatten

from helpers.oracles import NAN, conditional, deviance, em_step, moments, table


def dropout(n, p):
    x = table(n, p, 0)
    x[::3, p // 3 :] = x[1::7, p // 2 :] = NAN
    return x


TABLES = {
    "full sweep": table(),
    "missing side": table(600, 20, 0.15),
    "observed side": table(1500, 30, 0.85),
    "summed patterns": table(3000, 4, 0.3),
    "70 columns": table(200, 70, 0.1),
    "shared lanes": dropout(900, 40),
}


def test_the_tables_reach_every_form_of_the_kernel():
    layouts = {name: mvnjax.prepare(x).stack.layout for name, x in TABLES.items()}
    assert not layouts["full sweep"].kernels
    assert {kernel.observed_side for kernel in layouts["missing side"].kernels} == {False}
    assert any(kernel.observed_side for kernel in layouts["observed side"].kernels)
    assert layouts["shared lanes"].depth > 1


def restacked(x, stack_of):
    blocks = build_blocks(NUMPY, Table(x), Reading())
    return replace(blocks, stack=stack_of(blocks.rows()))


FORMS = {
    "padded": mvnjax.prepare,
    "traced": lambda x: jax.jit(mvnjax.prepare)(x).for_search(),
    "exact": lambda x: restacked(x, lambda rows: place(NUMPY, rows.observed).fill(rows)),
    "pooled": lambda x: restacked(x, PooledStack.of),
}


def test_blocks_say_whether_they_hold_sums():
    tall, short = TABLES["summed patterns"], TABLES["full sweep"]
    traced = jax.jit(mvnjax.prepare)(tall)
    assert mvnjax.prepare(tall).summed and mvnjax.prepare_chunks([short]).summed and traced.for_search().summed
    assert not mvnjax.prepare(short).summed and not traced.summed
    assert traced.for_search().stack.n_rows < len(tall) / 10


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", TABLES)
@numpy_rules()
def test_one_pass_gives_the_deviance_and_the_em_update(name, form):
    x = TABLES[name]
    (mean, cov), problem = moments(x.shape[1]), NormalModel().problem(FORMS[form](x))
    evaluate = NormalProblem.evaluate if form in ("exact", "pooled") else jax.jit(NormalProblem.evaluate)
    point = evaluate(problem, *problem.columns.standardise(mean, cov))
    assert_allclose(-2 * (point.loglik - problem.columns.log_jacobian()), deviance(mean, cov, x), rtol=1e-11)
    update = problem.moved(point, point.shift, point.excess - point.shift.T @ point.shift)
    got, want = problem.columns.restore(*update), em_step(mean, cov, x)
    assert_allclose(got[0][0], want[0], atol=1e-8)
    assert_allclose(got[1], want[1], atol=1e-7)


def test_weights_and_class_means_survive_summing():
    x, rng = TABLES["summed patterns"], np.random.default_rng(1)
    weights, groups = rng.integers(0, 4, len(x)) / 2, rng.integers(0, 3, len(x))
    means, cov = rng.standard_normal((3, 4)), moments(4)[1]
    got = mvnjax.neg2_loglik(means, cov, mvnjax.prepare(x, weights=weights, groups=groups))
    assert_allclose(got, deviance(means[groups], cov, x, weights), rtol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_table_of_many_strips_keeps_each_patterns_sums(weighted):
    x = table(400_000, 3, 0.3)
    weights = np.arange(len(x)) % 3 if weighted else np.ones(len(x))
    whole = Table(mvnjax.MVNDesign.from_array(x).data, weights if weighted else None)
    small, _ = compress(whole, find_runs(np.isnan(x)))

    def sums(values, weights):
        cells = np.hstack([np.nan_to_num(values), np.isnan(values), ~np.isnan(values)])
        return (cells.T * weights) @ cells

    assert len(small.values) <= 8 * 4
    assert_allclose(sums(small.values + small.offset, small.weights), sums(x, weights), rtol=1e-10, atol=1e-6)


def test_blocks_do_not_grow_with_the_rows():
    sizes = [mvnjax.prepare(table(n, 4, 0.3)).stack.n_rows for n in (3000, 300_000)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("p", [33, 65, 130])
def test_patterns_that_differ_in_one_late_column_stay_apart(p):
    missing = np.zeros((6, p), bool)
    missing[[1, 4], -1] = missing[2, 0] = True
    runs = find_runs(missing)
    assert_array_equal(runs.order, [0, 3, 5, 1, 4, 2])
    assert_array_equal(runs.sizes, [3, 2, 1])


@numpy_rules()
def test_the_gradient_of_the_pass_equals_central_differences():
    x = TABLES["full sweep"]
    problem = NormalModel(2.0).problem(mvnjax.prepare(x))
    theta = flatten(mvnjax.Gaussian.from_moments(*moments(4)))

    @jax.jit
    def at(theta):
        point, gradient = evaluate_parameters(problem, theta)
        return point.objective, gradient

    slopes = [(at(theta + step)[0] - at(theta - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(theta))]
    assert_allclose(at(theta)[1], slopes, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["full sweep", "missing side"])
def test_neg2_loglik_is_differentiable_in_everything(name):
    x = TABLES[name]
    mean, cov = moments(x.shape[1])
    move = (*moments(x.shape[1], 1), np.random.default_rng(2).standard_normal(x.shape))
    value, gradients = jax.value_and_grad(mvnjax.neg2_loglik, (0, 1, 2))(mean, cov, x)
    up, down = (deviance(*(a + h * b for a, b in zip((mean, cov, x), move, strict=True))) for h in (1e-6, -1e-6))
    assert_allclose(value, deviance(mean, cov, x), rtol=1e-12)
    assert_allclose(sum(map(np.vdot, gradients, move)), (up - down) / 2e-6, rtol=1e-6)
    assert (np.asarray(gradients[2])[np.isnan(x)] == 0).all()


@pytest.mark.parametrize(("name", "wrap"), [("full sweep", jax.jit), ("missing side", lambda f: f)])
def test_conditional_mean(name, wrap):
    x = TABLES[name].copy()
    x[5] = NAN
    mean, cov = moments(x.shape[1])
    got = np.asarray(wrap(mvnjax.conditional_mean)(mean, cov, x))
    assert_allclose(got, [conditional(mean, cov, row)[0] for row in x], atol=1e-10)
    assert_array_equal(got[~np.isnan(x)], x[~np.isnan(x)])


def test_an_indefinite_covariance_or_infinite_cell_gives_nan():
    x = table()
    assert np.isnan(mvnjax.neg2_loglik(np.zeros(4), np.diag([1.0, 1, -1, 1]), x))
    x[0, 0] = np.inf
    assert np.isnan(mvnjax.neg2_loglik(*moments(4), x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mvnjax.prepare(np.zeros(3)), "rows, columns"),
        (lambda: mvnjax.prepare(table(), weights=np.ones(3)), "weights must have shape"),
        (lambda: mvnjax.prepare(table(), groups=np.ones(60)), "integers"),
        (lambda: mvnjax.neg2_loglik(*moments(3), table()), r"mean of shape \(4,\)"),
        (lambda: mvnjax.fit(mvnjax.prepare(table()), weights=np.ones(60)), "already hold"),
        (lambda: mvnjax.fit(table(), "em"), "solver object"),
    ],
)
def test_malformed_calls(call, message):
    with pytest.raises(mvnjax.ValidationError, match=message):
        call()
