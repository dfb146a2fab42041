"""Tables on which a factor can lose its loadings, or a component its variance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.decomposition import PCA

import mvnjax
from mvnjax.sklearn import MissingFactorAnalysis, MissingPCA

from helpers.oracles import distance, low_rank


def closed_form(x, k):
    """Tipping and Bishop's estimate for a complete table."""
    _, lengths, axes = np.linalg.svd(x - x.mean(0), full_matrices=False)
    values = lengths**2 / len(x)
    values[k:] = values[k:].mean()
    return x.mean(0), axes.T * values @ axes


@pytest.mark.parametrize("unit", [30, 3e3, 1e5, 3e5])
@pytest.mark.parametrize("seed", range(3))
def test_components_beside_a_column_in_large_units(unit, seed):
    x = low_rank(200, 6, 3, 0, seed) * [unit, 1, 1, 1, 1, 1]
    fit = mvnjax.mlest_factors(x, 3, "equal")
    assert fit.converged and distance(fit, closed_form(x, 3)) < 1e-6
    x[::50, 3] = np.nan
    assert distance(mvnjax.mlest_factors(x, 3, "equal"), fit) < 0.05


def test_float32_does_not_end_on_a_saddle():
    rng = np.random.default_rng(3)
    x = rng.standard_normal((200, 1)) @ rng.standard_normal((1, 10)) + 0.02 * rng.standard_normal((200, 10))
    fit = mvnjax.fit_factors(x.astype("f4"), 2, "equal")
    cov = np.asarray(fit.loadings @ fit.loadings.T) + np.diag(fit.noise_variances)
    assert fit.converged and distance((fit.mean, cov), closed_form(x, 2)) < 1e-3


@pytest.mark.parametrize("noise", ["diagonal", "equal"])
def test_two_forms_each_get_their_loadings(noise):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((400, 1)) + 0.5 * rng.standard_normal((400, 8))
    x[:200, 4:] = x[200:, :4] = np.nan
    with pytest.warns(mvnjax.MVNWarning, match="together|link"):
        assert abs(mvnjax.mlest_factors(x, 1, noise).standardised_loadings).min() > 0.8


def test_noise_is_given_no_factor():
    with pytest.warns(mvnjax.MVNWarning, match="no factor"):
        fit = mvnjax.mlest_factors(low_rank(300, 10, 0), "auto")
    assert fit.k == 0 and fit.scores().shape == (300, 0)


def test_auto_compares_maxima():
    x = load_wine().data
    bics = {k: mvnjax.mlest_factors(x, k, "equal").bic for k in range(1, 13)}
    assert mvnjax.mlest_factors(x, "auto", "equal").k == min(bics, key=bics.get)


def test_all_components_of_a_wide_table():
    full = low_rank(24, 60, 2, 0)
    x = np.where(np.random.default_rng(1).random(full.shape) < 0.1, np.nan, full)
    ours, whole = MissingPCA().fit(x), PCA().fit(full)
    assert ours.converged_ and ours.explained_variance_.sum() == pytest.approx(whole.explained_variance_.sum(), 0.1)
    assert abs(np.corrcoef(ours.transform(x)[:, 0], whole.transform(full)[:, 0])[0, 1]) > 0.95


def test_a_component_with_no_variance_has_scores_of_0():
    x = low_rank(100, 5, 1, 0)
    x = np.c_[x, x.sum(1), np.ones(100)]
    assert not MissingPCA(whiten=True).fit_transform(x)[:, 5:].any()
    assert MissingPCA("mle").fit(x[:, :6]).n_components_ == 5


def test_small_variances_beside_large_ones():
    x = load_breast_cancer().data
    assert_allclose(MissingPCA().fit(x).score(x), PCA(svd_solver="full").fit(x).score(x))
    model = MissingFactorAnalysis(1).fit(low_rank(300, 5, 1, 0.1, 5) * [3e7, 1, 1, 0.05, 2e3])
    assert_allclose(np.diag(model.get_precision() @ model.get_covariance()), 1)


@pytest.mark.parametrize("unit", [10, 1e3, 1e4])
def test_promax_of_components_in_unlike_units(unit):
    x = low_rank(80, 8, 2, 0) * np.r_[10 * unit, np.ones(7)]
    with pytest.warns(mvnjax.MVNWarning, match="standardised loadings"):
        fit = mvnjax.mlest_factors(x, 2, "equal", "promax")
    cov = fit.loadings @ fit.factor_correlations @ fit.loadings.T + np.diag(fit.noise_variances)
    assert distance((fit.muhat, cov), fit) < 1e-9 and abs(fit.standardised_loadings).max() < 1.5


@pytest.mark.filterwarnings("ignore:.*Heywood")
def test_auto_on_a_dozen_rows():
    with pytest.warns(mvnjax.MVNWarning, match="too few for it to judge"):
        assert mvnjax.mlest_factors(low_rank(12, 300, 2, 0.15), "auto").k == 2
