"""Row densities, draws, standard errors and batches of fits, as parts of a model."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import EM, ValidationError, fit, mlest, standard_errors

from helpers.oracles import NAN, conditional, deviance, moments, table

X, (MEAN, COV) = table(), moments(4)
X[7] = NAN
SEEN, MEANS = ~np.isnan(X), table(missing=0, seed=1)


@pytest.mark.parametrize("mean", [MEAN, MEANS], ids=["shared", "by row"])
def test_row_densities_and_expectations(mean):
    means = np.broadcast_to(mean, X.shape)
    deviances = np.array([deviance(row_mean, COV, row[None]) for row_mean, row in zip(means, X, strict=True)])
    wanted = {
        mvnjax.log_prob: -(deviances + SEEN.sum(1) * np.log(2 * np.pi)) / 2,
        mvnjax.neg2_loglik: deviances.sum(),
        mvnjax.conditional_mean: [conditional(row_mean, COV, row)[0] for row_mean, row in zip(means, X, strict=True)],
    }
    for function, want in wanted.items():
        assert_allclose(function(mean, COV, X), want, atol=1e-12)
        assert_allclose(jax.jit(function)(mean, COV, np.where(SEEN, X, 1e30), mask=SEEN), want, atol=1e-12)


def test_a_bad_row_spoils_no_other_and_a_bad_covariance_all():
    x = X.copy()
    x[0] = np.inf
    assert np.isfinite(mvnjax.log_prob(MEAN, COV, x)).tolist() == [False] + [True] * 59
    assert np.isnan(mvnjax.log_prob(MEAN, -COV, X)).all()


def test_draws_have_the_conditional_distribution():
    draw = jax.vmap(lambda key: mvnjax.conditional_sample(key, MEANS[:9], COV, X[:9]))
    draws = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 20_000)))
    assert (draws[:, SEEN[:9]] == X[:9][SEEN[:9]]).all()
    for i in range(9):
        mean, cov = conditional(MEANS[i], COV, X[i])
        assert_allclose(draws[:, i].mean(0), mean, atol=0.05)
        assert_allclose(np.cov(draws[:, i].T), cov, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        mvnjax.log_prob,
        lambda *arguments: mvnjax.conditional_sample(jax.random.key(1), *arguments),
        lambda mean, cov, x: jnp.vstack(standard_errors(fit(x, EM(tol=1e-13), ridge=cov[0, 0]), x, ridge=cov[0, 0])),
    ],
    ids=["log_prob", "conditional_sample", "standard_errors"],
)
def test_derivatives_against_differences(function):
    rng = np.random.default_rng(0)
    moves = [rng.standard_normal(array.shape) for array in (MEANS, COV, X)]

    def along(step):
        return jnp.sin(function(*(a + step * b for a, b in zip((MEANS, COV, X), moves, strict=True)))).sum()

    both = jax.jit(jax.value_and_grad(along))
    assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("kind", ["observed", "expected", "sandwich", "survey"])
def test_standard_errors_are_those_of_a_solution(kind):
    x, weights, groups = table(600, 3), np.linspace(0.5, 2, 600), np.arange(600) % 2
    want = mvnjax.mlest_grouped(x, groups, weights=weights, ridge=2).standard_errors(kind)
    found = fit(mvnjax.prepare(x, weights=weights, groups=groups), ridge=2)
    got = standard_errors(found, x, kind, weights=weights, groups=groups, ridge=2)
    for name, value in pickle.loads(pickle.dumps(got))._asdict().items():
        assert_allclose(value, getattr(want, name), rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_standard_errors_of_a_batch_are_nan_where_unknown():
    stack = np.stack([table(missing=0)] * 3)
    stack[1, :30, 0] = stack[1, 30:, 1] = NAN
    stack[2, :, 3] = stack[2, :, 0]
    got = jax.jit(jax.vmap(lambda x: standard_errors(fit(x), x)))(stack)
    with pytest.warns(mvnjax.MVNWarning):
        want = [mlest(x).standard_errors().cov for x in stack[:2]]
    assert np.isnan(want[1]).sum() == 2 and np.isnan(got.mean[2]).all()
    assert_allclose(got.cov[:2], want, rtol=1e-6)


@pytest.mark.slow
def test_a_batch_is_a_sequence_of_fits():
    stack = np.stack([table(seed=seed) for seed in range(3)])
    stack[1, :, 0] = NAN
    for fits in mvnjax.fit_batch(stack), jax.vmap(fit)(stack):
        assert fits.code.tolist() == [one.code for one in fits] == [0, 5, 0]
        assert len(fits[fits.converged]) == len(fits[1:]) == len(fits[[0, 2]]) == 2
        assert (jax.jit(lambda i, fits=fits: fits[i].cov)(2) == fits[-1].cov).all()
        with pytest.raises(IndexError):
            fits[3]
        with pytest.raises(TypeError, match="one fit"):
            fits[0][0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mvnjax.conditional_mean(MEAN, COV, mvnjax.prepare(X)), "array itself"),
        (lambda: mvnjax.log_prob(MEANS[:5], COV, X), r"\(4,\) or \(60, 4\)"),
        (lambda: mvnjax.neg2_loglik(MEAN, COV, mvnjax.prepare(X), mask=SEEN), "Pass mask to prepare"),
        (lambda: standard_errors(fit(X), mvnjax.prepare(X), "sandwich"), "array itself"),
        (lambda: standard_errors(fit(X), X, "robust"), "choices are"),
        (lambda: standard_errors(mvnjax.fit_batch(X[None]), X), "use vmap"),
    ],
)
def test_a_malformed_call_says_what_it_needs(call, words):
    with pytest.raises(ValidationError, match=words):
        call()
