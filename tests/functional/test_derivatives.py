"""Derivatives of the estimate against central differences of tightly converged fits."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import BFGS, EM, NLM, Monotone, Optax, fit, mlest

from helpers.oracles import NAN, staircase, table

STEP = 1e-5


def score(mean, cov, loglik):
    """One number that depends on every entry."""
    return (mean * np.cos(np.arange(len(mean)))).sum() + (cov**2).sum() / 10 + loglik / 10


def loss(x, weights, ridge, solver):
    found = fit(x, solver, weights=weights, ridge=ridge)
    return score(found.mean, found.cov, found.loglik)


def inputs(x, seed=0):
    rng = np.random.default_rng(seed)
    at = x, rng.uniform(0.5, 2, len(x)), 1.5
    return at, (rng.standard_normal(x.shape), rng.standard_normal(len(x)), 1.0)


def along(at, move, step):
    x, weights, ridge = (a + step * b for a, b in zip(at, move, strict=True))
    found = mlest(x, weights=weights, ridge=ridge, tol=1e-13)
    return score(found.muhat, found.sigmahat, found.loglik)


def check_gradient(gradients, at, move, rtol):
    assert (np.asarray(gradients[0])[np.isnan(at[0])] == 0).all()
    for i, gradient in enumerate(gradients):
        one = [part * (j == i) for j, part in enumerate(move)]
        want = (along(at, one, STEP) - along(at, one, -STEP)) / (2 * STEP)
        assert_allclose(np.vdot(gradient, move[i]), want, rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "rtol"),
    [(EM(), 1e-5), (BFGS(), 1e-5), (Monotone(), 1e-5), (NLM(), 1e-3), (Optax(optax.adam(1e-2)), 1e-3)],
    ids=["EM", "BFGS", "Monotone", "NLM", "Optax"],
)
def test_gradients_under_jit_and_vmap(solver, rtol):
    cases = [inputs((staircase if isinstance(solver, Monotone) else table)(seed=seed), seed) for seed in (0, 1)]
    stacked = [np.stack(parts) for parts in zip(*(at for at, _ in cases), strict=True)]
    gradients = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (0, 0, 0, None)))(*stacked, solver)
    for i, (at, move) in enumerate(cases):
        check_gradient([gradient[i] for gradient in gradients], at, move, rtol)


@pytest.mark.slow
def test_gradient_through_grouped_rows():
    at, move = inputs(table(600, 20, 0.15))
    mask = ~np.isnan(at[0])

    def masked(x, weights, ridge):
        blocks = mvnjax.prepare(x, weights=weights, mask=mask)
        assert blocks.stack.layout.kernels
        return loss(blocks, None, ridge, EM())

    check_gradient(jax.jit(jax.grad(masked, (0, 1, 2)))(*at), at, move, 1e-5)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives():
    at, move = inputs(table())

    def on_line(step):
        return loss(*(a + step * b for a, b in zip(at, move, strict=True)), EM(tol=1e-12))

    def slope(step):
        return jax.jvp(on_line, (step,), (1.0,))[1]

    first, second = jax.jit(jax.value_and_grad(slope))(0.0)
    values = [along(at, move, step) for step in (-5e-4, 0, 5e-4)]
    assert_allclose(first, (values[2] - values[0]) / 1e-3, rtol=1e-5)
    assert_allclose(second, np.diff(values, 2)[0] / 5e-4**2, rtol=1e-4)


@pytest.mark.slow
def test_the_jacobian_of_a_complete_mean():
    jacobian = jax.jacrev(lambda x: fit(x).mean)(table(missing=0))
    assert_allclose(jacobian, np.broadcast_to(np.eye(4)[:, None] / 60, (4, 60, 4)), atol=1e-10)


@pytest.mark.slow
def test_a_failed_table_has_zero_gradient_and_spoils_no_other():
    stack = np.stack([table(seed=seed) for seed in range(6)])
    stack[1, :, 3], stack[2, :, 1], stack[3, 0, 0] = stack[1, :, 0], NAN, np.inf
    stack[4] = table(missing=0)
    stack[4, :30, 0] = stack[4, 30:, 1] = NAN  # converges, with one covariance left open

    @jax.jit
    def gradients(stack, shared, counted):
        def total(stack, shared):
            return (counted * jax.vmap(lambda x: loss(x, shared, 0.0, EM()))(stack)).sum()

        return jax.grad(total, (0, 1))(stack, shared)

    by_cell, by_weight = gradients(stack, jnp.ones(60), jnp.ones(6))
    assert (by_cell[1:4] == 0).all() and np.abs(by_cell[4]).max() < 10
    healthy = gradients(stack[[0, 0, 0, 0, 4, 5]], jnp.ones(60), jnp.array([1.0, 0, 0, 0, 1, 1]))
    assert_allclose(by_weight, healthy[1], rtol=1e-9, equal_nan=False)
    assert_allclose(by_cell[0], healthy[0][0], rtol=1e-9, equal_nan=False)


def ill_conditioned():
    """The last column is seen in only 6 rows, and those are the lowest of a column that it follows closely."""
    x = table(200, 3, 0, rho=0.998)
    x[np.argsort(x[:, 1])[6:], 2] = NAN
    return x


@pytest.mark.slow
def test_an_ill_conditioned_table_against_a_dense_solve():
    x, (row, column) = ill_conditioned(), np.tril_indices(3)
    best, move = mlest(x), np.random.default_rng(0).standard_normal(x.shape)
    theta = np.concatenate([best.muhat, best.sigmahat[row, column]])

    def objective(theta, x):
        lower = jnp.zeros((3, 3)).at[row, column].set(theta[3:])
        return mvnjax.neg2_loglik(theta[:3], lower + jnp.tril(lower, -1).T, x)

    slope = jax.jit(lambda *tangents: jax.jvp(jax.grad(objective), (theta, x), tangents)[1])
    hessian = np.array([slope(unit, 0 * move) for unit in np.eye(9)])
    want = -np.linalg.solve(hessian, slope(0 * theta, move))
    mean, cov = jax.jvp(lambda x: (lambda found: (found.mean, found.cov))(fit(x, Monotone())), (x,), (move,))[1]
    assert np.linalg.cond(hessian) > 1e7
    assert_allclose(np.concatenate([mean, cov[row, column]]), want, rtol=1e-5)


def test_an_unfinished_solve_is_nan(monkeypatch):
    monkeypatch.setattr("mvnjax.engines.conjugate.MOST_PRODUCTS", 2)
    monkeypatch.setattr("mvnjax.likelihood.normal._MOST_FORMED", 0)
    x = ill_conditioned()[1:]  # a shape of its own, so that no other test shares the program
    assert np.isnan(jax.grad(lambda ridge: fit(x, ridge=ridge).cov[2, 2])(0.1))


def test_a_prior_moves_a_covariance_that_no_row_observes():
    x = table(missing=0)
    x[:30, 0] = x[30:, 1] = NAN
    both = jax.jit(jax.value_and_grad(lambda ridge: fit(x, EM(tol=1e-12), ridge=ridge).cov[0, 1]))
    assert_allclose(both(2.0)[1], (both(2 + STEP)[0] - both(2 - STEP)[0]) / (2 * STEP), rtol=1e-4)


@pytest.mark.slow
def test_a_gradient_in_the_weights_alone_of_a_wider_table():
    """JAX 0.12 cannot transpose a barrier around one operand that moves and one that does not."""
    x, weights, along = table(60, 8), np.linspace(0.5, 2, 60), np.cos(np.arange(60))
    gradient = jax.grad(lambda weights: fit(x, weights=weights).cov[0, 1])(weights)
    up, down = (mlest(x, weights=weights + step * along, tol=1e-12).sigmahat[0, 1] for step in (STEP, -STEP))
    assert_allclose(gradient @ along, (up - down) / (2 * STEP), rtol=1e-5)
