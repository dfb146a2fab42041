"""The building blocks ask only that each row's observed part of the covariance be definite."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import LowRank

from helpers.oracles import NAN, conditional, deviance

RNG = np.random.default_rng(0)


def smooth(n, p):
    """A Gaussian process: a third of the points are measured with noise, and the rest lie on a fine grid."""
    times = np.r_[np.linspace(0, 5, p // 3), np.linspace(0, 5, p - p // 3)]
    is_measured = np.arange(p) < p // 3
    cov = np.exp(-((times - times[:, None]) ** 2) / 2) + np.diag(0.01 * is_measured)
    return cov, cov, np.where(is_measured & (RNG.random((n, p)) < 0.8), np.sin(times) + RNG.normal(0, 0.1, (n, p)), NAN)


def without_noise(as_given):
    """Column 0 has no noise and is sometimes seen, column 1 has none and never is, and column 2 has no variance."""
    loadings, noise = RNG.standard_normal((6, 2)) * (np.arange(6) != 2)[:, None], np.r_[0, 0, 0, 1, 1, 0.5]
    x = np.where((RNG.random((12, 6)) < 0.7) & ~np.isin(np.arange(6), [1, 2]), RNG.standard_normal((12, 6)), NAN)
    cov = loadings @ loadings.T + np.diag(noise)
    return LowRank(loadings, noise) if as_given else cov, cov, x


CASES = [
    pytest.param(*smooth(5, 30), id="a fine grid"),
    pytest.param(*without_noise(True), id="low rank"),
    pytest.param(*without_noise(False), id="no variance", marks=pytest.mark.slow),
    pytest.param(*smooth(300, 45), id="a heavy table", marks=pytest.mark.slow),
    pytest.param(*smooth(3, 90), id="by LAPACK", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(
    "wrapped", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["known", "traced"]
)
@pytest.mark.parametrize(("given", "cov", "x"), CASES)
def test_a_singular_covariance_gives_the_conditional_distribution(given, cov, x, wrapped):
    mean = np.zeros(len(cov))

    def blocks(given, x):
        found = mvnjax.condition(mean, given, x)
        return (
            found.mean,
            found.cov,
            found.variance,
            mvnjax.neg2_loglik(mean, given, x),
            mvnjax.expected_moments(mean, given, x),
        )

    filled, covs, variances, total, (_, step) = wrapped(blocks)(given, x)
    want_filled, want_covs = map(np.array, zip(*(conditional(mean, cov, row) for row in x), strict=True))
    assert_allclose(filled, want_filled, atol=1e-9)
    assert_allclose(covs, want_covs, atol=1e-9)
    assert_allclose(variances, np.diagonal(want_covs, 0, 1, 2), atol=1e-9)
    assert (variances >= 0).all()
    assert_allclose(total, deviance(mean, cov, x))
    assert_allclose(step, np.cov(want_filled.T, ddof=0) + want_covs.mean(0), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("given", "cov", "x"), CASES)
def test_it_has_derivatives_and_draws(given, cov, x):
    mean = np.zeros(len(cov))

    def total(scale):
        scaled = (
            LowRank(given.loadings * scale, given.noise_variances * scale**2) if given is not cov else cov * scale**2
        )
        return mvnjax.neg2_loglik(mean, scaled, x) + mvnjax.condition(mean, scaled, x).variance.sum()

    assert_allclose(jax.grad(total)(1.0), (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6, 1e-5)
    draws = mvnjax.conditional_sample(jax.random.key(0), mean, given, np.tile(x[0], (4000, 1)))
    want_mean, want_cov = conditional(mean, cov, x[0])
    assert_allclose(draws.mean(0), want_mean, atol=0.07 * want_cov.max() ** 0.5)
    assert_allclose(np.cov(draws.T), want_cov, atol=0.1 * want_cov.max())


@pytest.mark.parametrize(
    "cov", [np.outer([0.3, 0.7, 1.1], [0.3, 0.7, 1.1]), LowRank(np.array([[0.3], [0.7], [1.1]]), np.zeros(3))]
)
def test_a_row_whose_observed_part_is_singular_is_nan(cov):
    found = mvnjax.condition(np.zeros(3), cov, np.array([[0.3, NAN, NAN], [0.3, 1, NAN], [NAN, 1, 2]]))
    assert_allclose(found.mean[0], [0.3, 0.7, 1.1])
    assert np.isnan(found.log_prob).tolist() == np.isnan(found.mean).any(1).tolist() == [False, True, True]


@pytest.mark.parametrize("cov", [[[1, 1.001], [1.001, 1]], [[1, 0.01], [0.01, 0]], [[1, 0], [0, -0.01]]])
def test_an_indefinite_covariance_is_nan(cov):
    arguments = np.zeros(2), np.array(cov), np.array([[1, NAN]])
    found = mvnjax.condition(*arguments)
    for part in (
        found.mean[0, 1],
        found.log_prob,
        found.variance,
        mvnjax.neg2_loglik(*arguments),
        *mvnjax.expected_moments(*arguments),
    ):
        assert np.isnan(part).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-4), pytest.param("f4", 3e-3, marks=pytest.mark.slow)])
def test_a_vanishing_noise_variance_has_its_slope(dtype, tolerance):
    loadings, x, zeros = np.array([[1], [0.5]], dtype), np.array([1, 0.2], dtype), np.zeros(2, dtype)
    densities = [
        lambda noise: mvnjax.log_prob(zeros, LowRank(loadings, noise), x),
        lambda noise: mvnjax.kalman_update(zeros[:1], np.eye(1, dtype=dtype), loadings, noise, x).log_prob,
    ]
    for program in map(jax.jit, map(jax.value_and_grad, densities)):
        for tiny in 0, 1e-20, 1e-12, 1e-8, 1e-6:
            value, slopes = program(np.array([tiny, 1], dtype))
            assert_allclose([value, slopes[0]], [-2.382877, 0.03625], atol=tolerance)


def test_more_cells_without_noise_than_factors_never_give_a_density():
    loadings = np.random.default_rng(37).standard_normal((200, 3, 2))
    x, zeros = loadings.sum(-1), np.zeros(3)
    assert np.isnan(mvnjax.log_prob(zeros, LowRank(loadings, zeros), x)).all()
    assert np.isnan(mvnjax.kalman_update(zeros[:2], np.eye(2), loadings, zeros, x).log_prob).all()
