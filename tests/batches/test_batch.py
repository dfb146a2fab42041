from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import BFGS, Status, ValidationError, fit_batch, mlest

from helpers.oracles import NAN, distance, run_python, staircase, table

STACK = np.stack([table(seed=seed) for seed in range(200)])


@pytest.fixture(params=["numpy", "xla"])
def fit_batch_on(request):
    return partial(fit_batch, engine=request.param)


def assert_each(fits, solutions):
    for i, want in solutions.items():
        assert fits.converged[i] and distance((fits.mean[i], fits.cov[i]), want) < 1e-7
        assert_allclose(fits.loglik[i], want.loglik, atol=1e-6)


def test_a_stack_in_float64_whatever_the_setting(capsys, fit_batch_on):
    with jax.enable_x64(False):
        fits = fit_batch_on(STACK, progress=True)
    assert isinstance(fits.cov, np.ndarray) and fits.cov.shape == (200, 4, 4)
    assert_each(fits, dict(enumerate(map(mlest, STACK))))
    assert "200 of 200 tables" in capsys.readouterr().err


def test_a_list_with_unequal_lengths_and_named_columns(fit_batch_on):
    tables = [pd.DataFrame(table(n, seed=n), columns=list("abcd")) for n in (40, 64, 55, 50_000)]
    given = [tables[0], tables[1][list("dcba")], *tables[2:], np.empty((0, 4))]
    fits = fit_batch_on(given, ridge=1)
    assert_each(fits, {i: mlest(x, ridge=1) for i, x in enumerate(tables)})
    assert (fits.status == Status.empty_column)[4]


def test_one_table_under_many_weights(fit_batch_on):
    weights = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), 5)
    assert_each(fit_batch_on(table(), weights=weights), {i: mlest(table(), weights=w) for i, w in enumerate(weights)})


def test_strongly_collinear_tables_are_as_accurate_as_the_rest(fit_batch_on):
    stack, holes = np.stack([table(missing=0)] * 8), np.isnan(table(missing=0.15, seed=1))
    stack[:, :, 3] = stack[:, :, 0] + stack[:, :, 1] + np.geomspace(0.5, 1e-3, 8)[:, None] * stack[:, :, 3]
    stack[:, holes] = NAN
    assert_each(fit_batch_on(stack), dict(enumerate(map(mlest, stack))))


def test_bad_tables_change_nothing_for_the_others(fit_batch_on):
    stack = STACK.copy()
    stack[3, :, 0], stack[70, :, 1], stack[71, 4:], stack[199, 0, 0] = NAN, stack[70, :, 2], NAN, np.inf
    fits, clean = fit_batch_on(stack), fit_batch_on(STACK)
    assert list(np.flatnonzero(~fits.converged)) == [3, 70, 71, 199]
    for i, status in (3, Status.empty_column), (70, Status.singular), (199, Status.invalid_input):
        assert (fits.status == status)[i]
    assert_array_equal(fits.cov[fits.converged], clean.cov[fits.converged])
    assert_array_equal(fits.n_iter[fits.converged], clean.n_iter[fits.converged])
    assert fits.n_iter.max() < 500


@pytest.mark.parametrize(
    ("datasets", "weights", "message"),
    [
        (table(), None, "One table needs"),
        ([], None, "no tables"),
        (np.zeros(4), None, "B, n, p"),
        ([table(), table(p=3)], None, "Table 1 does not have"),
        (STACK, np.ones((200, 3)), "one number per row"),
    ],
)
def test_malformed_calls(datasets, weights, message):
    with pytest.raises(ValidationError, match=message):
        fit_batch(datasets, weights=weights)


def test_a_batch_with_singular_tables_compiles_nothing_more(caplog):
    stack = STACK.copy()
    stack[:5, :, 1] = stack[:5, :, 2]
    fit_batch(STACK, engine="xla")
    with jax.log_compiles():
        assert (fit_batch(stack, engine="xla").status == Status.singular).sum() == 5
    assert "Compiling" not in caplog.text


def test_a_ridge_for_each_table(fit_batch_on):
    ridges = np.arange(200) % 7 / 2
    assert_each(fit_batch_on(STACK, ridge=ridges), {i: mlest(STACK[i], ridge=ridges[i]) for i in range(0, 200, 9)})


@pytest.mark.parametrize(("n", "p", "missing"), [(600, 3, 0.3), (150, 12, 0.35), (300, 25, 0.05), (120, 9, 0.5)])
def test_each_answer_is_that_of_the_table_alone_and_repeats_to_the_bit(n, p, missing):
    stack = np.stack([table(n, p, missing, seed) for seed in range(60)])
    fits = fit_batch(stack, ridge=1)
    assert_each(fits, {i: mlest(stack[i], ridge=1) for i in range(0, 60, 7)})
    assert fits == fit_batch(stack, ridge=1)


def test_slow_tables_are_set_aside_and_finished(monkeypatch):
    monkeypatch.setattr("mvnjax.batches.chunks._CHUNK_FLOATS", 2**14)
    stack = STACK.copy()
    stack[::40] = table(60, 4, 0.45, 3)
    assert_each(fit_batch(stack), {i: mlest(stack[i]) for i in (0, 1, 40, 160, 199)})


@pytest.mark.parametrize("family", ["normal", "t"])
def test_a_table_that_is_set_aside_goes_on_as_if_it_had_not_been(monkeypatch, family):
    tables = [table(40 + seed, 4, 0.1 + seed % 4 / 10, seed) for seed in range(80)]
    want = fit_batch(tables, family=family, ridge=1)
    monkeypatch.setattr("mvnjax.batches.chunks._CHUNK_FLOATS", 2**13)
    monkeypatch.setattr("mvnjax.batches.chunks._LEFT_BEHIND", 0.5)
    fits = fit_batch(tables, family=family, ridge=1)
    assert fits.converged.all() and (fits.n_iter == want.n_iter).all()
    np.testing.assert_allclose(fits.scatter, want.scatter, rtol=1e-9, atol=1e-10)


def test_the_default_engine_imports_no_jax():
    script = """
import sys, numpy as np, mvnjax
fits = mvnjax.fit_batch(np.random.default_rng(0).standard_normal((50, 30, 3)))
print(fits[3].converged, "jax" in sys.modules)
"""
    assert run_python("-c", script).stdout.split() == ["True", "False"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": [1, 2]}, "one for each of the 200 tables"),
        ({"ridge": -np.ones(200)}, "from 0 up"),
        ({"engine": "numpy", "solver": BFGS()}, "BFGS runs only on XLA"),
        ({"engine": "gpu"}, "engine must be"),
    ],
)
def test_malformed_options(options, message):
    with pytest.raises(ValidationError, match=message):
        fit_batch(STACK, **options)


class PlainEM(mvnjax.Solver):
    runs_on_numpy = True

    def step(self, problem, state):
        point = problem.evaluate(state.point.mean, state.point.cov)
        point = problem.evaluate(*problem.after(point, problem.em_step(point)))
        return state.advanced(point, converged=point.gradient_norm() < 1e-10)


def test_a_solver_of_ones_own(fit_batch_on):
    assert_each(fit_batch_on(STACK[:4], PlainEM()), dict(enumerate(map(mlest, STACK[:4]))))
    assert distance(mlest(STACK[0], solver=PlainEM()), mlest(STACK[0])) < 1e-7


def test_a_start_near_each_maximum_saves_steps(fit_batch_on):
    cold = fit_batch_on(STACK)
    warm = fit_batch_on(STACK, start=(cold.mean, cold.cov))
    assert warm.converged.all() and warm.n_iter.sum() < 0.6 * cold.n_iter.sum()
    assert_allclose(warm.cov, cold.cov, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("family", ["normal", "t"])
def test_an_unusable_start_is_replaced_and_one_start_serves_all(family):
    stack = 1e4 * STACK[:5]
    cold = fit_batch(stack, family=family)
    mean, cov = cold.mean.copy(), cold.cov.copy()
    mean[0], cov[1], cov[2] = NAN, 1.0, -cov[2]
    for start in (mean, cov), (cold.mean[3], cold.cov[3]):
        fits = fit_batch(stack, start=start, family=family)
        assert fits.converged.all()
        assert_allclose(fits.loglik, cold.loglik, atol=1e-6)


@pytest.mark.parametrize(
    ("start", "message"),
    [((np.zeros(3), np.eye(3)), "shapes"), (np.eye(4), "pair"), ((np.zeros(4), np.ones((4, 4))), "positive definite")],
)
def test_malformed_starts(start, message):
    with pytest.raises(ValidationError, match=message):
        fit_batch(STACK, start=start)


@pytest.mark.parametrize("ridge", [0, 2])
def test_the_closed_form_of_each_table_in_its_own_order(fit_batch_on, ridge):
    tables = [staircase(seed=seed) for seed in range(4)]
    weights = np.random.default_rng(0).integers(0, 3, (5, 60))
    fits = fit_batch_on([*tables, table()], mvnjax.Monotone(), ridge=ridge, weights=weights)
    assert_each(fits, {i: mlest(x, ridge=ridge, weights=weights[i]) for i, x in enumerate(tables)})
    assert (fits.status == Status.not_monotone)[4] and not fits.n_iter.any()


@pytest.mark.parametrize("ridge", [0, 2])
def test_the_closed_form_sets_degenerate_columns_aside(fit_batch_on, ridge):
    stack = np.stack([staircase(p=5, seed=seed) for seed in range(3)])
    stack[0, :, 1], stack[1, :, 3] = NAN, 7
    got, want = (
        fit_batch_on(stack, solver, ridge=ridge, drop_degenerate=True) for solver in (mvnjax.Monotone(), mvnjax.EM())
    )
    assert got.converged.all() and got.dropped.sum(1).tolist() == [1, 1, 0]
    for name in "mean", "cov", "loglik":
        assert_allclose(getattr(got, name), getattr(want, name), atol=1e-6)


def test_one_chunk_holds_blas_to_one_thread(monkeypatch):
    held = []
    monkeypatch.setattr("mvnjax.batches.chunks.serial_blas", lambda: held.append(True) or nullcontext())
    fit_batch(STACK[:3])
    assert held == [True]
