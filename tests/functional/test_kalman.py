"""`kalman_update`, and the ridge of `expected_moments`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

import mvnjax
from mvnjax import kalman_update

from helpers.oracles import NAN, table


def by_hand(mean, cov, design, noise, y):
    seen = ~np.isnan(y)
    spread = (design @ cov @ design.T + (np.diag(noise) if noise.ndim == 1 else noise))[seen][:, seen]
    gain, surprise = np.linalg.solve(spread, design[seen] @ cov).T, (y - design @ mean)[seen]
    density = -(surprise @ np.linalg.solve(spread, surprise) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    return mean + gain @ surprise, cov - gain @ design[seen] @ cov, density


def problem(k, p, rank, noise):
    """Six readings, of which one has a single cell and one has none."""
    rng = np.random.default_rng(0)
    root, design, mean = rng.standard_normal((k, rank)), rng.standard_normal((p, k)), rng.standard_normal(k)
    noise = noise(rng, p)
    errors = rng.multivariate_normal(np.zeros(p), noise if noise.ndim == 2 else np.diag(noise), 6)
    y = (mean + rng.standard_normal((6, rank)) @ root.T) @ design.T + errors
    y[rng.random(y.shape) < 0.3] = y[4, 1:] = y[5] = NAN
    return mean, root @ root.T, design, noise, y


PROBLEMS = {
    "variances": (3, 7, 2, lambda rng, p: rng.uniform(0.5, 2, p)),
    "a matrix": (3, 7, 2, lambda rng, p: 0.3 + np.eye(p)),
    "a cell with no noise": (3, 7, 3, lambda rng, p: np.r_[0, np.ones(p - 1)]),
    "little noise": (3, 7, 3, lambda rng, p: np.full(p, 1e-4)),
    "many states": (11, 5, 11, lambda rng, p: np.ones(p)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_the_update_by_hand(name):
    *model, y = problem(*PROBLEMS[name])
    found = kalman_update(*model, y)
    want = zip(*(by_hand(*model, row) for row in y), strict=True)
    for got, part in zip((found.mean, found.cov, found.log_prob), want, strict=True):
        assert_allclose(got, part, atol=1e-8)
    assert_allclose(kalman_update(*model, np.nan_to_num(y, nan=np.inf), y == y).mean, found.mean)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_its_derivatives_and_its_digits_in_float32(name):
    *model, y = problem(*PROBLEMS[name])
    rng = np.random.default_rng(1)
    moves = [
        part * rng.uniform(0.5, 1) if j in (1, 3) else rng.standard_normal(part.shape) for j, part in enumerate(model)
    ]

    def total(shift, update):
        moved = [part + shift * move for part, move in zip(model, moves, strict=True)]
        return sum(sum(np.float64(1) * part.sum() for part in update(*moved, row)) for row in y)

    slope = jax.jit(jax.grad(lambda shift: total(shift, lambda *parts: jax.tree.leaves(kalman_update(*parts)))))(0.0)
    assert_allclose(slope, (total(1e-7, by_hand) - total(-1e-7, by_hand)) / 2e-7, 1e-4)

    *model, y = (part.astype("f4") for part in (*model, y))
    for row in y[:5]:
        truth, theirs = (by_hand(*(part.astype(dtype) for part in (*model, row))) for dtype in ("f8", "f4"))
        for got, want, other in zip(jax.tree.leaves(kalman_update(*model, row)), truth, theirs, strict=True):
            assert got.dtype == np.float32
            assert abs(np.asarray(got) - want).max() < 8 * abs(other - want).max() + 2e-5 * (1 + abs(want).max())


def test_leading_axes_broadcast():
    mean, cov, design, noise, y = problem(*PROBLEMS["variances"])
    noises = np.stack([noise, 2 * noise])[:, None]
    found = kalman_update(mean, np.stack([cov] * 6), design, noises, y)
    assert found.cov.shape == (2, 6, 3, 3)
    assert_allclose(found.log_prob[1, 2], by_hand(mean, cov, design, 2 * noise, y[2])[2])


@pytest.mark.parametrize("noise", [[-1.0, 1], [[1.0, 2], [0.5, 3]], [0.0, 0]])
def test_noise_that_gives_no_distribution_is_nan(noise):
    found = kalman_update(np.zeros(1), np.eye(1), np.ones((2, 1)), np.array(noise), np.ones(2))
    assert np.isnan(found.log_prob) and np.isnan(found.mean).all()


def test_shapes_that_do_not_fit():
    with pytest.raises(mvnjax.ValidationError, match=r"a \(p, k\) design"):
        kalman_update(np.zeros(3), np.eye(3), np.ones((3, 7)), np.ones(7), np.ones(7))


def test_the_fit_with_a_ridge_is_a_fixed_point_of_the_step_with_it():
    x, weights = table(12, 8), np.arange(12) % 3 / 2
    fit = mvnjax.mlest(x, weights=weights, ridge=2, tol=1e-12)
    mean, cov = mvnjax.expected_moments(fit.muhat, fit.sigmahat, x, weights, ridge=2)
    assert_allclose([mean, *cov], [fit.muhat, *fit.sigmahat], atol=1e-8)
    assert_allclose(
        mvnjax.expected_moments(mean, cov, x, 0 * weights, ridge=2, prior=np.arange(8))[1],
        np.diag(np.arange(8)),
        atol=1e-12,
    )


@pytest.mark.slow
def test_no_start_of_a_mixture_with_a_ridge_ends_in_nan():
    x = load_wine().data
    x = np.where(np.random.default_rng(0).random(x.shape) < 0.2, NAN, (x - x.mean(0)) / x.std(0))

    def step(mixture, _):
        shares, means, covs = mixture
        joint = jax.numpy.log(shares)[:, None] + mvnjax.log_prob(means[:, None], covs[:, None], x)
        weights = jax.nn.softmax(joint, 0)
        moved = jax.vmap(lambda *parts: mvnjax.expected_moments(*parts[:2], x, parts[2], ridge=1.0, prior=np.ones(13)))
        return (weights.mean(1), *moved(means, covs, weights)), jax.nn.logsumexp(joint, 0).sum()

    run = jax.jit(
        lambda means: jax.lax.scan(step, (np.ones(3) / 3, means, np.tile(np.eye(13), (3, 1, 1))), length=200)[1]
    )
    for seed in range(10):
        logliks = run(np.random.default_rng(seed).standard_normal((3, 13)))
        assert np.isfinite(logliks).all() and logliks[-1] > logliks[1]


@pytest.mark.parametrize("variance", [1e4, 1e6, 1e8])
def test_a_diffuse_start_in_float32(variance):
    found = kalman_update(np.zeros(1), variance * np.eye(1), np.ones((3, 1)), np.ones(3), np.array([1, 2, 4], "f4"))
    assert_allclose([found.mean[0], found.cov[0, 0]], [7 / 3, 1 / 3], 1e-4)
