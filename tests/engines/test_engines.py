"""The two engines give the same answers, and `engine=` chooses between them."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mvnjax import ValidationError, little_mcar_test, mlest, mlest_grouped, multiple_impute
from mvnjax.engines.backend import Backend
from mvnjax.likelihood.rows import Conditioner

from helpers.oracles import MURRAY, NAN, conditional, distance, moments, staircase, table

X, ENGINES = table(), ("numpy", "xla")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "options"),
    [
        (X, {}),
        (X, {"weights": np.arange(60) % 3, "ridge": 2}),
        (X, {"start": moments(4)}),
        (table(missing=0), {"algorithm": "em"}),
        (MURRAY, {}),
        (X, {"groups": np.arange(60) % 2, "ridge": 1}),
        (table(2000, 20, 0.6), {}),
    ],
    ids=["plain", "weights and ridge", "start", "complete", "saddle", "classes", "both sides"],
)
def test_both_take_the_same_path(x, options):
    one, other = ((mlest_grouped if "groups" in options else mlest)(x, engine=name, **options) for name in ENGINES)
    assert (one.info["engine"], other.info["engine"]) == ENGINES
    assert one.converged and other.converged and distance(one, other) < 1e-9
    assert_allclose(one.trace, other.trace, rtol=1e-11)


@pytest.mark.parametrize("algorithm", ["monotone", "dper"])
def test_both_have_the_formulas(algorithm):
    one, other = (mlest(staircase(), algorithm=algorithm, engine=name) for name in ENGINES)
    assert (one.info["engine"], other.info["engine"]) == ENGINES
    assert distance(one, other) < 1e-12 and one.n_iter == other.n_iter == 0
    assert_allclose(one.loglik, other.loglik, rtol=1e-12)


@given(st.integers(0, 10_000), st.floats(0.05, 0.35), st.sampled_from([1, 1e-2, 1e-4, 0]), st.integers(-8, 8))
def test_both_give_the_same_status_and_estimate(seed, missing, noise, exponent):
    x = table(missing=0, seed=seed)
    x[:, 3] = (x[:, 0] + noise * x[:, 3]) * 10.0**exponent
    x[np.isnan(table(missing=missing, seed=seed))] = NAN
    with warnings.catch_warnings(action="ignore"):
        one, other = (mlest(x, engine=name) for name in ENGINES)
    assert one.info["status"] == other.info["status"] == ("converged" if noise else "singular")
    assert not noise or distance(one, other) < 1e-6


@pytest.mark.slow
def test_what_follows_a_fit_is_the_same_on_both():
    def analysis(name):
        fit = mlest(X, engine=name)
        errors = [fit.standard_errors(kind).cov for kind in ("observed", "expected", "sandwich")]
        test, draws = little_mcar_test(X, engine=name), multiple_impute(X, 2, engine=name)
        return *errors, *fit.impute(return_std=True), test.statistic, *draws

    for one, other, again in zip(*map(analysis, [*ENGINES, "numpy"]), strict=True):
        assert_allclose(one, other, rtol=1e-7, atol=1e-7)
        assert_array_equal(one, again)


@pytest.mark.parametrize("name", ENGINES)
def test_rows_are_conditioned_whatever_the_units(name):
    x, (mean, cov) = np.vstack([table(missing=0.5), np.full(4, NAN)]), moments(4)
    units, want = np.array([1e-8, 1, 1e11, 3]), [conditional(mean, cov, row) for row in x]
    with Backend(name).running() as engine:
        got = Conditioner.of(engine, x).terms(mean * units, cov * np.outer(units, units), x * units, True)
    assert_allclose(got.filled / units, [filled for filled, _ in want], atol=1e-12)
    assert_allclose(got.variance / units**2, [np.diag(spread) for _, spread in want], atol=1e-12)


@pytest.mark.parametrize("options", [{"algorithm": "direct"}, {"algorithm": "nlm"}, {"backend": "gpu"}])
def test_what_needs_xla_says_so(options):
    with pytest.raises(ValidationError, match="only on XLA.*engine='auto'"):
        mlest(X, engine="numpy", **options)


def test_an_unknown_engine():
    with pytest.raises(ValidationError, match="'numpy' or 'xla'"):
        mlest(X, engine="jax")


def test_auto_takes_the_engine_that_the_fixture_asks_for(engine):
    assert mlest(X).info["engine"] == engine


def test_long_work_reports_and_can_be_interrupted(engine, monkeypatch):
    seen = []

    def interrupt(self, n_iter, loglik):
        seen.append(n_iter)
        if len(seen) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("mvnjax.solvers.drive._REPORT_SECONDS", 0)
    monkeypatch.setattr("mvnjax.display.progress.Progress.iteration", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mlest(X)
    assert seen == [0, 1, 2]
