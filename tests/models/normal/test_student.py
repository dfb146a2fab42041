"""The t family, outliers and the automatic ridge."""

import json
import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_t

import mvnjax
from mvnjax import MVNWarning, StudentT, ValidationError, mlest
from mvnjax.cli import main
from mvnjax.sklearn import GaussianImputer, LinearDiscriminant, MissingCovariance

from helpers.oracles import distance, table


def heavy(n=150, p=3, nu=4, seed=0):
    x = table(n, p, 0.2, seed) - np.arange(p)
    return x / np.sqrt(np.random.default_rng(seed).chisquare(nu, (n, 1)) / nu)


X = heavy()
LOWER = np.tril_indices(3)


def row_logliks(theta, x=X):
    """SciPy's, at the means, the scatter's lower triangle and ν."""
    scatter, found = np.zeros((3, 3)), np.zeros(len(x))
    scatter[LOWER] = scatter.T[LOWER] = theta[3:9]
    for seen in np.unique(~np.isnan(x), axis=0):
        rows = (~np.isnan(x) == seen).all(1)
        found[rows] = multivariate_t.logpdf(x[rows][:, seen], theta[:3][seen], scatter[np.ix_(seen, seen)], theta[9])
    return found


def parameters(fit):
    return np.r_[fit.muhat, fit.scatter[LOWER], fit.nu]


def differences(function, theta, h=1e-4):
    return np.array([(function(theta + step) - function(theta - step)) / (2 * h) for step in h * np.eye(len(theta))])


def test_the_estimate_is_a_maximum_of_scipys_density(engine):
    fit = mlest(X, family="t")
    assert fit.converged and 2 < fit.nu < 10
    assert_allclose(fit.loglik_full, row_logliks(parameters(fit)).sum(), rtol=1e-12)
    assert_allclose(differences(row_logliks, parameters(fit)).sum(1), 0, atol=1e-5)
    assert_allclose(fit.sigmahat, fit.scatter * fit.nu / (fit.nu - 2))
    assert fit.aic == -2 * fit.loglik + 20


@pytest.mark.parametrize("nu", [0.7, 3, 150, 1e4])
def test_log_prob_and_a_held_nu(nu):
    theta = np.r_[parameters(fit := mlest(X))[:9], nu]
    assert_allclose(mvnjax.log_prob(fit.muhat, fit.sigmahat, X, nu=nu), row_logliks(theta), rtol=1e-9)
    held = mvnjax.fit_batch(X[None], family=StudentT(nu))[0]
    assert held.nu == nu and held.converged
    assert_allclose(differences(row_logliks, np.r_[held.mean, held.scatter[LOWER], nu], 1e-5).sum(1)[:9], 0, atol=1e-3)


def test_light_tails_give_the_normal_fit():
    x = np.clip(table(200, 3), -1, 3)
    fit = mlest(x, family="t")
    assert fit.nu == np.inf and distance(fit, mlest(x)) < 1e-7
    assert_allclose(fit.standard_errors().cov, mlest(x).standard_errors().cov, rtol=1e-5)


def test_weights_ridges_and_other_solvers():
    weights = np.arange(len(X)) % 3
    fit = mlest(X, family="t", weights=weights, ridge=2)
    assert distance(fit, mlest(X.repeat(weights, 0), family="t", ridge=2, algorithm="direct")) < 1e-6


@pytest.mark.slow
def test_standard_errors_equal_differences_of_the_density():
    fit = mlest(X, family="t")
    inverse = np.linalg.inv(-differences(lambda at: differences(row_logliks, at).sum(1), parameters(fit)))
    scores = differences(row_logliks, parameters(fit))
    to_cov = differences(lambda at: at[3:9] * at[9] / (at[9] - 2), parameters(fit))
    for kind, cov in ("observed", inverse), ("sandwich", inverse @ scores @ scores.T @ inverse):
        errors = fit.standard_errors(kind)
        assert_allclose(np.r_[errors.mean, errors.scatter[LOWER], errors.nu], np.diag(cov) ** 0.5, rtol=1e-4)
        assert_allclose(errors.cov[LOWER], np.diag(to_cov.T @ cov @ to_cov) ** 0.5, rtol=1e-4)
    pure = mvnjax.standard_errors(mvnjax.fit(X, family="t"), X, "sandwich")
    assert_allclose(pure.cov, errors.cov, rtol=1e-5)
    assert_allclose(pure.mean, errors.mean, rtol=1e-5)


def test_the_expected_information_is_the_observed_one_of_a_large_table():
    fit = mlest(heavy(40_000), family="t")
    observed, expected = fit.standard_errors(), fit.standard_errors("expected")
    for name in "mean", "scatter", "nu":
        assert_allclose(getattr(expected, name), getattr(observed, name), rtol=0.02)


@pytest.mark.slow
def test_batches_and_derivatives():
    stack, push = np.stack([X, heavy(seed=1)]), np.random.default_rng(0).standard_normal(X.shape)
    want = [mlest(x, family="t").nu for x in stack]
    assert_allclose(mvnjax.fit_batch(stack, family="t").nu, want, rtol=1e-6)
    assert_allclose(mvnjax.fit_batch(stack, family="t", engine="xla").nu, want, rtol=1e-6)

    def summary(fit):
        return fit.nu + fit.scatter[0, 1] + fit.loglik / 100

    gradients = jax.jit(jax.vmap(jax.grad(lambda x: summary(mvnjax.fit(x, family="t", ridge=1)))))(stack)
    up, down = (summary(mlest(X + h * push, family="t", ridge=1, tol=1e-11)) for h in (1e-4, -1e-4))
    assert_allclose(np.vdot(gradients[0], push), (up - down) / 2e-4, rtol=1e-5)


def test_float32():
    with jax.enable_x64(False):
        fit = mvnjax.fit(X.astype(np.float32), family="t")
    assert fit.converged and distance(fit, mlest(X, family="t")) < 1e-3


def test_draws_have_the_conditional_mean_and_spread():
    fit, row = mlest(X, family=StudentT(8)), np.array([[6.0, np.nan, -3]])
    drawn = mvnjax.conditional_sample(jax.random.key(0), fit.muhat, fit.scatter, row.repeat(40_000, 0), nu=8)[:, 1]
    mean, sd = (part[0, 1] for part in fit.impute(row, return_std=True))
    assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.02 * sd)


def test_no_covariance_and_no_maximum():
    with pytest.warns(MVNWarning, match="no covariance"):
        fit = mlest(heavy(600, nu=1.3), family="t")
    assert fit.converged and np.isnan(fit.sigmahat).all() and "Scale" in fit.summary(se=True)
    assert json.dumps(pickle.loads(pickle.dumps(fit)).to_dict(), allow_nan=False)
    with pytest.warns(MVNWarning, match="too many rows are equal"):
        assert not mlest(np.vstack([X[:30], np.zeros((170, 3))]), family="t").converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StudentT(0), "positive"),
        (lambda: mlest(X, family="cauchy"), "family must be"),
        (lambda: mlest(X, family="t", algorithm="dper"), "only for the normal"),
        (lambda: mvnjax.fit(X, mvnjax.Monotone(), family="t"), "only for the normal"),
        (lambda: mlest(mvnjax.prepare_chunks([X]), family="t"), "rows"),
        (lambda: mvnjax.fit(mvnjax.prepare(heavy(3000)), family="t"), "only sums"),
        (lambda: mlest(table(4, 2, 0), ridge="auto"), "ridge= a number"),
        (lambda: mvnjax.fit(X, ridge="auto"), "Only mlest"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValidationError, match=message):
        call()


def spoilt():
    frame = pd.DataFrame(table(200, 5, 0.1), columns=list("abcde"), index=[f"P{i}" for i in range(200)])
    frame.iloc[7, 2], frame.iloc[90, 4] = 60, -35
    return frame


def test_outliers_name_rows_and_cells():
    fit = mlest(spoilt(), family="t")
    found = fit.outliers(level=1e-6)
    assert (list(found.rows), list(found.column), list(found.to_frame().index)) == ([7, 90], ["c", "e"], ["P7", "P90"])
    assert fit.outliers(spoilt()[90:91]).distance == pytest.approx(found.distance[1])
    assert 0.035 < len(mlest(table(4000, 5)).outliers(level=0.05)) / 4000 < 0.065


def test_the_commands(tmp_path, capsys):
    spoilt().to_csv(path := str(tmp_path / "a.csv"), index_label="patient")
    assert main(["outliers", path, "--json", "--level", "1e-6", "--plot", str(tmp_path / "a.png")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["names"], found["places"]) == (["P7", "P90"], ["line 9", "line 92"])
    assert main(["fit", path, "--json", "--nu", "4", "--ridge", "auto", "--se"]) == 0
    found, want = json.loads(capsys.readouterr().out), mlest(spoilt(), family=StudentT(4), ridge="auto")
    assert found["ridge"] == want.ridge and distance((found["muhat"], found["sigmahat"]), want) < 1e-7


def test_the_automatic_ridge_is_near_the_best_one_for_new_rows():
    x, new = table(40, 25, 0.15), table(4000, 25, 0, seed=1)

    def score(ridge):
        return MissingCovariance(ridge=ridge).fit(x).score(new)

    fit = mlest(x, ridge="auto")
    assert score("auto") == score(fit.ridge) > max(map(score, [2, 5, 10, 20, 40, 80])) - 0.15
    assert mlest(x * np.geomspace(1e-4, 1e6, 25), ridge="auto").ridge == fit.ridge
    assert f"{fit.ridge:g} prior rows" in fit.summary()


def test_the_automatic_ridge_through_the_other_doors():
    x, groups = table(40, 12, 0.15), np.arange(40) % 2
    x[3:, 11] = np.nan  # the folds cannot spare these rows
    x[:3, 11] = 1, 2, 4
    ridge = mlest(x, ridge="auto").ridge
    assert GaussianImputer(ridge="auto").fit(x).ridge_ == ridge
    with pytest.warns(MVNWarning, match="negative|resamples had no maximum"):
        assert np.array_equal(*(mvnjax.multiple_impute(x, 2, ridge=one)[1] for one in ("auto", ridge)))
    grouped = partial(mvnjax.mlest_grouped, x, groups, ridge="auto")
    assert LinearDiscriminant(ridge="auto").fit(x, groups).ridge_ == grouped().ridge
    assert mvnjax.mlest_grouped(x[:, :11], groups, ridge="auto", equal_cov=False).converged


@pytest.mark.parametrize(("n", "p"), [(60, 30), (40, 60)])
@pytest.mark.parametrize("seed", range(2))
def test_a_ridge_keeps_the_variances_of_a_clean_short_table(n, p, seed):
    x = table(n, p, 0.05, seed)
    fit = mvnjax.mlest(x, family="t", ridge="auto")
    assert 0.8 < np.mean(np.diag(fit.sigmahat) / np.nanvar(x, 0)) < 1.25


def test_intervals_under_a_ridge_say_that_they_are_shrunk():
    fit = mvnjax.mlest(table(60, 10, 0.1), ridge="auto")
    assert "shrunk" in fit.summary(se=True)
    with pytest.warns(mvnjax.MVNWarning, match="shrunk"):
        fit.standard_errors().confidence_intervals()


@pytest.mark.slow
def test_a_fit_knows_its_ridge_and_that_nu_was_held():
    x, options = table(300, 3, 0.1), {"family": mvnjax.StudentT(3), "ridge": 2}
    got = mvnjax.standard_errors(mvnjax.fit(x, **options), x)
    assert_allclose(got.cov, mvnjax.mlest(x, **options).standard_errors().cov, rtol=1e-5)


@pytest.mark.slow
def test_groups_of_many_rows():
    x, groups = table(400, 3, 0.1), np.arange(400) % 2
    fit = mvnjax.fit(x + 5 * groups[:, None], groups=groups, family="t")
    assert fit.converged
    assert_allclose(fit.mean[1] - fit.mean[0], 5, atol=0.7)


@pytest.mark.parametrize(("n", "error"), [(200, 100), (50, 100), (100, 30), (300, 1e9)])
def test_one_error_in_a_normal_table_leaves_the_automatic_ridge_alone(n, error):
    x = table(n, 10, 0.05)
    clean = mvnjax.mlest(x, family="t", ridge="auto")
    x[3, 1] = error
    dirty = mvnjax.mlest(x, family="t", ridge="auto")
    assert 0.4 < dirty.ridge / clean.ridge < 2.5
    assert abs(dirty.correlation_matrix - clean.correlation_matrix).max() < 0.15


def test_a_ridge_does_not_hide_a_collapsed_flag():
    x = table(200, 4, 0.05)
    x[:, 1] = np.arange(200) % 12 == 0
    with pytest.warns(mvnjax.MVNWarning, match="Most rows have one value in column 1"):
        mvnjax.mlest(x, family=mvnjax.StudentT(4), ridge="auto")
