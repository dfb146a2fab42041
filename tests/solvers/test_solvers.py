"""Every solver against one list of problems, and the properties that any estimate must have."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import datasets, mlest

from helpers.oracles import MURRAY, NAN, deviance, distance, em_step, plain_em, staircase, table

PROBLEMS = {
    "apple": datasets.apple,
    "airquality": datasets.airquality,
    "missvals": datasets.missvals,
    "synthetic": table(),
}
seeds = st.integers(0, 10_000)


@pytest.fixture(scope="module", params=PROBLEMS)
def problem(request):
    return PROBLEMS[request.param], plain_em(PROBLEMS[request.param])


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({}, 1e-6),
        ({"algorithm": "em"}, 1e-6),
        ({"algorithm": "direct"}, 1e-6),
        ({"method": "L-BFGS-B"}, 1e-5),
    ],
)
def test_the_maximum(problem, options, allowed, engine):
    x, want = problem
    fit = mlest(x, **options)
    assert fit.converged and distance(fit, want) < allowed
    assert_allclose(fit.loglik, -deviance(*want, x) / 2, atol=1e-7)
    assert_array_equal(fit.sigmahat, fit.sigmahat.T)


@pytest.mark.parametrize("method", ["Nelder-Mead", "Powell"])
@pytest.mark.parametrize("name", ["apple", "synthetic"])
def test_methods_without_a_gradient(name, method):
    fit = mlest(PROBLEMS[name], method=method)
    assert fit.converged and fit.info["method"] == method
    assert distance(fit, mlest(PROBLEMS[name])) < 1e-5


def test_published_values():
    assert_allclose(mlest(datasets.apple).loglik, -74.2174761317, atol=1e-9)
    assert_allclose(mlest(datasets.apple).muhat, [14.7222, 49.3333], atol=1e-4)


@pytest.mark.parametrize(("name", "most"), [("apple", 50), ("missvals", 400)])
def test_bfgs_is_quick_also_from_a_diagonal_start(name, most):
    x = PROBLEMS[name]
    for start in None, (np.nanmean(x, 0), np.diag(np.nanvar(x, 0))):
        fit = mlest(x, algorithm="direct", start=start)
        assert fit.converged and fit.n_iter < most and distance(fit, mlest(x)) < 1e-6


@pytest.mark.parametrize("algorithm", ["em", "direct"])
def test_a_start_far_away_and_one_at_the_answer(algorithm):
    x = datasets.airquality
    cold = mlest(x, algorithm=algorithm)
    assert distance(mlest(x, algorithm=algorithm, start=(np.zeros(6), np.eye(6))), cold) < 1e-6
    assert mlest(x, algorithm=algorithm, start=(cold.muhat, cold.sigmahat)).n_iter < cold.n_iter


def test_the_likelihood_never_falls(engine):
    for x in datasets.missvals, table(60, 4, 0.45, 3):
        fit = mlest(x, algorithm="em")
        assert len(fit.trace) == fit.n_iter + 1 > 20
        assert np.diff(fit.trace).min() > -1e-9


def test_slow_em_is_not_taken_for_convergence(engine):
    """The closed form is exact here, and plain EM gains about one digit in 100,000 steps."""
    x = table(2000, 4, 0)
    x[np.argsort(x[:, 0])[12:], 3] = NAN
    exact = mlest(x, algorithm="monotone")
    for options, allowed in ({}, 1e-6), ({"tol": 1e-3}, 1e-2):
        fit = mlest(x, algorithm="em", **options)
        assert fit.converged and distance(fit, exact) < allowed


def test_a_tolerance_beyond_rounding_ends(engine):
    fit = mlest(table(), tol=0)
    assert fit.converged and fit.n_iter < 100
    assert distance(em_step(fit.muhat, fit.sigmahat, table()), fit) < 1e-13


def test_a_bound_that_is_hit_is_reported():
    x = table(missing=0)
    x[:, 3] = x[:, 0] + 1e-3 * x[:, 3]
    with pytest.warns(mvnjax.ConvergenceWarning, match="bound"):
        assert not mlest(x, method="L-BFGS-B").converged


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "Powell", None])
@pytest.mark.parametrize("variance", [None, 1.0, 2.5])
def test_never_the_saddle(method, variance, engine):
    start = None if variance is None else (np.zeros(2), variance * np.eye(2))
    fit = mlest(MURRAY, method=method, start=start)
    assert fit.converged
    assert_allclose(abs(fit.correlation_matrix[0, 1]), 0.5, atol=1e-5)


@pytest.mark.parametrize("options", [{"algorithm": "em"}, {"algorithm": "direct"}, {"algorithm": "monotone"}])
def test_ridge(options, engine):
    x = staircase()
    fit, want = mlest(x, ridge=3, **options), plain_em(x, ridge=3)
    assert distance(fit, want) < 1e-6
    assert_allclose(fit.loglik, -deviance(*want, x) / 2, atol=1e-5)


@given(seeds)
def test_the_closed_form_equals_em(seed):
    x = staircase(seed=seed)
    order = mvnjax.monotone_permutation(x)
    assert (np.diff(np.isnan(x)[:, order].astype(int)) >= 0).all()
    mean, cov, n = mvnjax.mlest_monotone_closed_form(x)
    em, traced = mlest(x, algorithm="em", tol=1e-11), mvnjax.fit(x, mvnjax.Monotone())
    assert n == len(x) and distance((mean, cov), em) < 1e-9
    assert traced.converged and distance(traced, (mean, cov)) < 1e-12
    assert_allclose([mlest(x).loglik, traced.loglik], em.loglik, rtol=1e-12)


def test_other_patterns_are_not_monotone():
    assert not mvnjax.is_monotone(table()) and mvnjax.monotone_permutation(table()) is None
    assert mvnjax.fit(table(), mvnjax.Monotone()).status == mvnjax.Status.not_monotone


@given(seeds)
def test_permuting_and_rescaling(seed):
    x, rng = table(seed=seed), np.random.default_rng(seed)
    rows, columns = rng.permutation(60), rng.permutation(4)
    scale = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-8, 8, 4)
    shift = 100 * scale * rng.standard_normal(4)
    fit, changed = mlest(x), mlest(x[rows][:, columns] * scale + shift)
    want = fit.muhat[columns] * scale + shift, fit.sigmahat[np.ix_(columns, columns)] * np.outer(scale, scale)
    assert distance(changed, want) < 1e-7
    assert np.linalg.eigvalsh(changed.correlation_matrix)[0] > 0


@given(seeds, st.sampled_from([table, staircase]))
def test_a_weight_is_a_repeated_row(seed, make):
    x = make(seed=seed)
    weights = np.random.default_rng(seed).integers(0, 4, 60)
    weighted, repeated = mlest(x, weights=weights, ridge=1), mlest(np.repeat(x, weights, 0), ridge=1)
    assert distance(weighted, repeated) < 1e-7
    assert_allclose([weighted.loglik, weighted.bic], [repeated.loglik, repeated.bic], atol=1e-6)


@given(seeds, st.sampled_from(["auto", "em", "direct"]))
def test_complete_data_give_the_sample_moments(seed, algorithm):
    x = table(missing=0, seed=seed)
    allowed = 1e-7 if algorithm == "direct" else 1e-12
    assert distance(mlest(x, algorithm=algorithm), (x.mean(0), np.cov(x.T, bias=True))) < allowed


@given(seeds)
def test_all_solvers_agree(seed):
    x = table(missing=0.25, seed=seed)
    em = mlest(x)
    assert distance(mlest(x, algorithm="direct"), em) < 1e-7
    assert distance(mlest(x, method="L-BFGS-B"), em) < 1e-5
    assert distance(mvnjax.fit(x), em) < 1e-7


def test_a_solver_that_finds_no_maximum_is_taken_at_its_word():
    class Pairwise(mvnjax.DPER):
        def step(self, problem, state):
            return super().step(problem, state)

    assert not mvnjax.mlest(mvnjax.datasets.airquality[:, :4], solver=Pairwise()).info["joint_maximum"]
