"""The factor model, through every door."""

import json
import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.decomposition import PCA, FactorAnalysis

from mvnjax import ConvergenceWarning, MVNWarning, ValidationError, fit_factors, mlest, mlest_factors
from mvnjax.cli import main
from mvnjax.models.factors.rotation import oblimin, promax, varimax
from mvnjax.sklearn import GaussianImputer, MissingFactorAnalysis, MissingPCA

from helpers.oracles import NAN, low_rank, table
from helpers.references import reference

X = low_rank()
NOISES = pytest.mark.parametrize("noise", ["diagonal", "equal"])


def dense_logliks(mean, loadings, noise, x=X):
    cov, seen = loadings @ loadings.T + np.diag(noise), ~np.isnan(x)
    return np.array([multivariate_normal.logpdf(r[o], mean[o], cov[o][:, o]) for r, o in zip(x, seen, strict=True)])


def heywood():
    x = low_rank(80, 7)
    x[:, 1] = x[:, 0] + 0.01 * np.random.default_rng(5).standard_normal(80)
    return x


@NOISES
def test_the_estimate_is_a_maximum_of_scipys_density(noise):
    fit, rng = mlest_factors(X, 2, noise), np.random.default_rng(0)
    at = fit.muhat, fit.loadings, fit.noise_variances
    assert fit.converged and fit.loglik_full == pytest.approx(dense_logliks(*at).sum(), rel=1e-12)
    for _ in range(3):
        move = rng.standard_normal(12), rng.standard_normal((12, 2)), rng.standard_normal(1 if noise == "equal" else 12)
        up, down = (dense_logliks(*(a + h * m for a, m in zip(at, move, strict=True))).sum() for h in (1e-5, -1e-5))
        assert abs(up - down) / 2e-5 < 1e-4
    strengths = fit.loadings.T / fit.noise_variances @ fit.loadings
    assert abs(strengths[0, 1]) < 1e-9 and strengths[0, 0] > strengths[1, 1]
    assert (fit.loadings.max(0) > -fit.loadings.min(0)).all()
    assert fit.aic == -2 * fit.loglik + 2 * (47 if noise == "diagonal" else 36)


def test_as_many_factors_as_fit_give_the_full_covariance():
    with pytest.warns(MVNWarning, match="40 rows with fewer cells than the 3 factors"):
        fit = mlest_factors(table(200), 3, "equal")
    assert_allclose(fit.sigmahat, mlest(table(200)).sigmahat, rtol=1e-6)


def test_filled_cells_and_scores_equal_the_dense_formulas():
    fit, new = mlest_factors(X, 2, rotation="promax"), np.vstack([low_rank(seed=1)[:5], np.full(12, NAN)])
    cov, (filled, sds) = fit.sigmahat, fit.impute(new, return_std=True)
    assert_allclose(fit.loadings @ fit.factor_correlations @ fit.loadings.T + np.diag(fit.noise_variances), cov)
    for row, one, sd, scores in zip(new, filled, sds, fit.scores(new), strict=True):
        o = ~np.isnan(row)
        solved = np.linalg.solve(cov[o][:, o], np.c_[(row - fit.muhat)[o], cov[o]])
        assert_allclose(one, fit.muhat + cov[:, o] @ solved[:, 0])
        assert_allclose(sd**2, np.diag(cov - cov[:, o] @ solved[:, 1:]), atol=1e-10)
        assert_allclose(scores, fit.factor_correlations @ fit.loadings[o].T @ solved[:, 0], atol=1e-12)


@pytest.mark.parametrize("case", reference("rotations")["cases"])
def test_rotations_equal_rs(case):
    loadings = np.array(case["loadings"])
    for name, rotate in ("varimax", varimax), ("promax", promax), ("oblimin", oblimin):
        ours, theirs = loadings @ rotate(loadings), np.array(case[name])
        assert_allclose(np.sort(abs(ours), 1), np.sort(abs(theirs), 1), atol=1e-6)


def test_weights_are_repeated_rows_and_units_do_not_matter():
    weights, units = np.arange(120) % 3, np.geomspace(1e-6, 1e6, 12)
    fit = mlest_factors(X, 2, rotation="promax", weights=weights)
    other = mlest_factors(X.repeat(weights, 0) * units, 2, rotation="promax")
    assert_allclose(abs(fit.standardised_loadings), abs(other.standardised_loadings), atol=1e-6)
    assert fit.n == other.n == 120


def test_the_number_of_factors_is_chosen():
    fit = mlest_factors(low_rank(300, 30, 3), "auto")
    assert (
        fit.k == 3 and list(fit.bic_by_k) == [0, 1, 2, 3, 4, 5] and fit.bic_by_k[3] == pytest.approx(fit.bic, abs=0.1)
    )


@pytest.mark.filterwarnings("ignore:The noise variance")
def test_more_starts_find_a_higher_maximum():
    gains = [
        mlest_factors(x := low_rank(40, 10, 1, 0, s), 3).loglik - mlest_factors(x, 3, starts=1).loglik for s in range(4)
    ]
    assert min(gains) >= 0 and max(gains) > 0.1


def test_the_bound_on_the_noise():
    with pytest.warns(MVNWarning, match="2 columns is on its lower bound"):
        fit = mlest_factors(heywood(), 2)
    assert fit.converged
    assert_allclose(fit.noise_variances[:2], 0.005 * np.nanvar(heywood(), 0)[:2])


@NOISES
def test_constant_and_empty_columns_pass_through(noise):
    frame = pd.DataFrame(X, columns=list("abcdefghijkl")).assign(one=[0.1, NAN] * 60, none=NAN)
    with pytest.warns(MVNWarning, match="'one'|'none'"):
        fit = mlest_factors(frame, 2, noise, "varimax")
    want, filled = mlest_factors(X, 2, noise, "varimax"), fit.impute()
    assert_allclose(fit.loadings, np.vstack([want.loadings, np.zeros((2, 2))]), atol=1e-6)
    assert (fit.loglik_full, fit.bic) == pytest.approx((want.loglik_full, want.bic))
    assert (filled["one"] == 0.1).all() and filled["none"].isna().all() and "none" in fit.summary()
    assert_allclose(fit.scores(frame[frame.columns[::-1]]), want.scores(), atol=1e-6)
    assert json.dumps(pickle.loads(pickle.dumps(fit)).to_dict(), allow_nan=False) == json.dumps(fit.to_dict())


def test_no_noise_is_no_maximum():
    exact = low_rank(40, 2, 1, 0) @ np.random.default_rng(0).standard_normal((2, 12)) + 0 * X[:40]
    with pytest.warns(ConvergenceWarning, match="noise tends to 0"):
        fit = mlest_factors(exact, 2, "equal")
    assert not fit.converged and fit.n_iter < 500


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mlest_factors(X, 8), "at most 7 factors.*allows 11"),
        (lambda: mlest_factors(low_rank(6, 50, 1, 0).repeat(2, 0), 5, "equal"), "at most 4 factors"),
        (lambda: mlest_factors(X, 0), "whole number"),
        (lambda: mlest_factors(X, 2, "full"), "noise must be"),
        (lambda: mlest_factors(X, 2, rotation="geomin"), "rotation must be"),
        (lambda: mlest_factors(X * np.inf, 2), "infinite"),
        (lambda: fit_factors(X, 8), "at most 7"),
        (lambda: GaussianImputer(n_components=2, ridge=1).fit(X), "no ridge"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValidationError, match=message):
        call()


def test_a_wide_table_forms_no_square_matrix():
    x = low_rank(100, 5000)
    tracemalloc.start()
    fit, imputer = mlest_factors(x, 2), GaussianImputer(n_components=2).fit(x)
    same = np.allclose(fit.impute(), imputer.transform(x)) and fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert same and fit.converged and peak < 8 * x.nbytes


def summary(fit):
    return fit.loadings[3, 1] + fit.noise_variances[0] + fit.noise_variances[4] + fit.loglik / 100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise variance")
@NOISES
def test_the_pure_function_and_its_derivative(noise):
    x = heywood()
    push, stack = np.random.default_rng(0).standard_normal(x.shape), np.stack([x, x * np.inf])

    def both(x):
        fit = fit_factors(x, 2, noise)
        return summary(fit), fit

    gradients, fits = jax.jit(jax.vmap(jax.grad(both, has_aux=True)))(stack)
    assert list(fits.converged) == [True, False] and fits[1].status == "invalid_input"
    assert_allclose(fits[0].loadings, mlest_factors(x, 2, noise, starts=1).loadings, atol=1e-6)
    up, down = (summary(mlest_factors(x + h * push, 2, noise, starts=1, tol=1e-11)) for h in (1e-5, -1e-5))
    assert_allclose(np.vdot(gradients[0], push), (up - down) / 2e-5, rtol=1e-4)
    assert not gradients[1].any()


@pytest.mark.slow
def test_a_second_derivative_in_the_weights():
    direction = np.sin(np.arange(120))
    found = jax.jit(jax.jacfwd(jax.grad(lambda h: summary(fit_factors(X, 2, weights=1 + h * direction)))))(0.0)
    up, here, down = (summary(mlest_factors(X, 2, weights=1 + h * direction, tol=1e-12)) for h in (3e-3, 0, -3e-3))
    assert_allclose(found, (up - 2 * here + down) / 9e-6, rtol=1e-3)


@pytest.mark.parametrize("first_row", range(0, 120, 20))
def test_float32(first_row):
    """The factors turn with a small noise variance, so its rounding shows in the loadings."""
    with jax.enable_x64(False):
        fit = fit_factors(np.roll(X, first_row, 0).astype(np.float32), 2)
    assert fit.converged and fit.loadings.dtype == np.float32
    assert_allclose(fit.loadings, mlest_factors(X, 2).loadings, atol=1e-3)


@pytest.mark.parametrize("options", [{"n_components": 3, "whiten": True}, {"n_components": 0.6}, {}])
def test_pca_of_a_complete_table_is_scikit_learns(options):
    x = low_rank(missing=0)
    ours, theirs = MissingPCA(**options).fit(x), PCA(**options).fit(x)
    for name in (
        "components_",
        "explained_variance_",
        "explained_variance_ratio_",
        "singular_values_",
        "noise_variance_",
    ):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9)
    assert_allclose(scores := ours.transform(x), theirs.transform(x), atol=1e-9)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-9)
    if "whiten" not in options:  # there scikit-learn's covariance has the variances twice
        assert_allclose(ours.score(x), theirs.score(x), rtol=1e-7)


@pytest.mark.parametrize("k", [3, 0.6, None])
def test_one_hole_hardly_changes_the_pca(k):
    x = low_rank(1000, missing=0)
    holed = x.copy()
    holed[0, 0] = NAN
    ours, theirs = MissingPCA(k).fit(holed), PCA(k).fit(x)
    assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, rtol=2e-3)
    assert_allclose(ours.transform(holed)[1:, :2], theirs.transform(x)[1:, :2], atol=0.01)


def test_factor_analysis_is_scikit_learns():
    x = low_rank(400, missing=0)
    ours, theirs = MissingFactorAnalysis(2).fit(x), FactorAnalysis(2, tol=1e-12, svd_method="lapack").fit(x)
    assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=1e-4)
    assert_allclose(abs(ours.transform(x)), abs(theirs.transform(x)), atol=1e-4)
    rotated, fit = MissingFactorAnalysis(2, rotation="promax").fit(X), mlest_factors(X, 2, rotation="promax")
    assert_allclose(rotated.score_samples(X), dense_logliks(*fit._model))
    assert_allclose(rotated.transform(X), fit.scores())


def test_the_commands(tmp_path, capsys):
    pd.DataFrame(X).add_prefix("v").to_csv(path := str(tmp_path / "a.csv"), index=False)
    assert main(["factors", path, "--rotation", "promax", "--json", "--plot", str(tmp_path / "a.png")]) == 0
    found, want = json.loads(capsys.readouterr().out), mlest_factors(X, 2, rotation="promax")
    assert_allclose(found["loadings"], want.loadings, atol=1e-6)
    assert_allclose(found["scores"], want.scores(), atol=1e-6)
    assert main(["impute", path, "--factors", "2", "-o", str(tmp_path / "b.csv")]) == 0
    assert_allclose(pd.read_csv(tmp_path / "b.csv"), want.impute(), atol=1e-5)
    assert main(["factors", path, "-k", "9"]) == 2 and "Take -k 7" in capsys.readouterr().err


def test_reports_say_what_they_show():
    fit = mlest_factors(low_rank(), 2, weights=np.full(120, 51.6166))
    assert "120, with weights that sum to 6,194\n" in fit.summary() and "to_frame() are in the" in fit.summary()
    assert_allclose(fit.to_frame(standardised=True), fit.standardised_loadings)
