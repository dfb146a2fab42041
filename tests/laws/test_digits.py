"""In float32 each building block is about as accurate as plain Cholesky factors, up to an inflation of 1e4."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular

import mvnjax
from mvnjax.numpyro import MaskedNormal

MULTIPLE = 8
FORMS = {  # rows, columns, factors, and how the covariance is given
    "dense": (60, 8, 3, "matrix"),
    "each row's own": (40, 8, 3, "rows"),
    "kernels": (400, 40, 3, "matrix"),
    "narrow sides": (400, 40, 3, "traced"),
    "by LAPACK": (20, 70, 3, "matrix"),
    "low rank": (60, 30, 3, "low rank"),
    "low rank, fewer cells than factors": (60, 6, 4, "low rank"),
}
QUICK = "dense", "low rank, fewer cells than factors"


def by_hand(cov, x, dtype):
    """Each row's log density, filled cells and conditional covariance, and then one step of EM."""
    cov, filled = cov.astype(dtype), x.astype(dtype)
    densities, unknown = np.zeros(len(x), dtype), np.zeros((len(x), *cov.shape), dtype)
    for i, row in enumerate(filled):
        seen, gone = ~np.isnan(row), np.isnan(row)
        lower = cholesky(cov[np.ix_(seen, seen)], lower=True)
        z, across = (solve_triangular(lower, part, lower=True) for part in (row[seen], cov[np.ix_(seen, gone)]))
        densities[i] = -(z @ z + seen.sum() * dtype(np.log(2 * np.pi))) / 2 - np.log(np.diag(lower)).sum()
        row[gone], unknown[i][np.ix_(gone, gone)] = z @ across, cov[np.ix_(gone, gone)] - across.T @ across
    centred = filled - filled.mean(0)
    return densities, filled, unknown, centred.T @ centred / dtype(len(x)) + unknown.mean(0)


def errors(found, truth, cov):
    """Each on its own scale: a filled cell in its conditional deviation, and the step of EM in every direction."""
    densities, filled, unknown, step = (np.asarray(part, float) for part in found)
    sd = np.sqrt(np.diagonal(truth[2], 0, 1, 2))
    sd = np.where(sd > 0, sd, np.inf)
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    return {
        "log_prob": abs(densities - truth[0]).max(),
        "mean": abs((filled - truth[1]) / sd).max(),
        "cov": abs((unknown - truth[2]) / sd[:, None] / sd[..., None]).max(),
        "expected_moments": np.linalg.norm(whiten @ (step - truth[3]) @ whiten.T, 2),
    }


@cache
def program(how):
    def blocks(cov, each, x):
        mean = np.zeros(x.shape[1], "f4")
        given = mvnjax.condition(mean, each, x)
        return given.log_prob, given.mean, given.cov, given.variance, mvnjax.expected_moments(mean, cov, x)[1]

    return blocks if how == "matrix" else jax.jit(blocks)


def multiples(form, inflation, seed):
    """Our errors over those of the code by hand."""
    n, p, k, how = FORMS[form]
    rng = np.random.default_rng(seed)
    loadings = rng.standard_normal((p, k))
    loadings = (loadings / np.linalg.norm(loadings, axis=1, keepdims=True)).astype("f4")
    low_rank = mvnjax.LowRank(loadings, np.full(p, 1 / inflation, "f4"))
    cov = loadings.astype(float) @ loadings.T + np.diag(low_rank.noise_variances)
    cov = cov if how == "low rank" else cov.astype("f4").astype(float)
    x = rng.standard_normal((n, p)) @ np.linalg.cholesky(cov).T
    x[:, 1:][rng.random((n, p - 1)) < rng.uniform(0, 0.8, (n, 1))] = np.nan
    x = x.astype("f4")
    shared = low_rank if how == "low rank" else cov.astype("f4")
    *found, variance, step = program(how)(shared, np.tile(shared, (n, 1, 1)) if how == "rows" else shared, x)
    truth = by_hand(cov, x, np.float64)
    ours, theirs = errors((*found, step), truth, cov), errors(by_hand(cov, x, np.float32), truth, cov)
    assert all(part.dtype == np.float32 for part in (*found, step))
    np.testing.assert_allclose(variance, np.diagonal(truth[2], 0, 1, 2), MULTIPLE * theirs["cov"])
    return {name: ours[name] / theirs[name] for name in ours}


@pytest.mark.parametrize("inflation", [10, 400, 1e4])
@pytest.mark.parametrize("form", [pytest.param(form, marks=[pytest.mark.slow] * (form not in QUICK)) for form in FORMS])
def test_the_blocks_keep_the_digits_of_cholesky_factors(form, inflation):
    assert {name: ratio for name, ratio in multiples(form, inflation, 0).items() if not ratio < MULTIPLE} == {}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "each row's own", "by LAPACK"])
def test_filled_cells_are_mostly_as_near_as_by_hand(form):
    assert np.median([multiples(form, 1e4, seed)["mean"] for seed in range(21)]) < 1.5


@pytest.mark.parametrize("jitter", [1, 1e-3, 1e-6])
def test_a_given_factor_keeps_its_own_digits(jitter):
    times = np.linspace(0, 5, 20)
    lower = np.linalg.cholesky(np.exp(-((times - times[:, None]) ** 2) / 2) + jitter * np.eye(20)).astype("f4")
    x = (np.random.default_rng(0).standard_normal((30, 20)) @ lower.T).astype("f4")
    x[::2, ::3] = np.nan
    want = by_hand(lower.astype(float) @ lower.T, x, np.float64)[0]
    found = MaskedNormal(np.zeros(20, "f4"), scale_tril=lower).log_prob(x)
    np.testing.assert_allclose(found, want, atol=2e-5 / jitter**0.5)
