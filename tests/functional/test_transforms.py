"""`fit` under jit, vmap and scan, in float32, and lowered for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import BFGS, EM, NLM, Monotone, Optax, Status, datasets, fit, mlest
from mvnjax.engines.modes import numpy_rules
from mvnjax.likelihood.normal import NormalModel

from helpers.oracles import MURRAY, NAN, distance, run_python, staircase, table

STACK = np.stack([table(seed=seed) for seed in range(8)])
batched = jax.jit(jax.vmap(fit))


def pick(fits, i):
    return jax.tree.map(lambda array: array[i], fits)


@pytest.mark.slow
def test_vmap_and_scan_over_unknown_patterns():
    scanned = jax.jit(lambda stack: jax.lax.scan(lambda _, x: (None, jax.vmap(fit)(x)), None, stack)[1])
    for fits in batched(STACK), jax.tree.map(np.concatenate, scanned(STACK.reshape(2, 4, 60, 4))):
        for i, x in enumerate(STACK):
            assert fits.converged[i] and distance(pick(fits, i), mlest(x)) < 1e-7
            assert_allclose(fits.loglik[i], mlest(x).loglik, rtol=1e-12)


@pytest.mark.slow
def test_blocks_are_a_pytree_and_ridge_can_be_mapped():
    x = table(600, 20, 0.15)
    path = jax.jit(jax.vmap(lambda blocks, ridge: fit(blocks, ridge=ridge), (None, 0)))
    fits = path(mvnjax.prepare(x), jnp.array([0.0, 30.0, -1.0]))
    assert distance(pick(fits, 0), mlest(x)) < 1e-7 and distance(pick(fits, 1), mlest(x, ridge=30)) < 1e-7
    assert pick(fits, 2).status == Status.invalid_input


def test_a_failure_is_a_status_that_explains_itself():
    stack = STACK.copy()
    stack[0, :, 1] = NAN
    stack[1, :, 2] = 0.1
    stack[2, 0, 0] = np.inf
    stack[3, :, 3] = 2 * stack[3, :, 0]
    stack[4] = NAN
    fits = batched(stack)
    words = ["never observed", "same value", "infinite", "no maximum", "never observed", "within the tolerance"]
    for i, word in enumerate(words):
        assert word in Status[pick(fits, i).status]
    assert list(fits.converged) == [False] * 5 + [True] * 3
    assert np.isfinite(fits.mean).all() and np.isfinite(fits.cov).all() and np.isfinite(fits.loglik).all()
    assert (fits.cov[5:] == batched(STACK).cov[5:]).all()


@pytest.mark.slow
def test_bad_weights_and_starts_are_statuses_too():
    assert fit(table(), weights=-np.ones(60)).status == Status.invalid_input
    assert fit(table(), start=(np.zeros(4), -np.eye(4))).status == Status.invalid_input
    assert fit(table(), EM(max_iter=2)).status == Status.max_iter


def test_a_mask_hides_cells():
    x, complete = table(), table(missing=0)
    assert distance(fit(mvnjax.prepare(complete, mask=~np.isnan(x))), mlest(x)) < 1e-7


@pytest.mark.parametrize("solver", [EM(), BFGS()], ids=["EM", "BFGS"])
@pytest.mark.parametrize("x", [table(), datasets.airquality, table(600, 20, 0.15)], ids=["small", "air", "wide"])
def test_float32(x, solver):
    with jax.enable_x64(False):
        found = fit(x, solver)
    assert found.cov.dtype == np.float32 and found.converged and distance(found, mlest(x)) < 1e-3


@pytest.mark.slow
def test_float32_stays_float32_and_tells_the_truth():
    slow = table(missing=0)
    slow[np.argsort(slow[:, 0])[5:], 3] = NAN
    close = table(missing=0)
    close[:, 3] = close[:, 0] + 1e-4 * close[:, 3]
    stack = np.stack([table(), table() + 1e4, slow, close]).astype(np.float32)
    fits = batched(stack)
    assert fits.mean.dtype == fits.loglik.dtype == np.float32 and fits.converged[:2].all()
    for i in np.flatnonzero(fits.converged):
        assert distance(pick(fits, i), mlest(stack[i])) < 1e-3
    saddle = fit(MURRAY.astype(np.float32))
    assert saddle.converged and abs(saddle.loglik + 15.27127) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax(optimizer):
    found = fit(table(), Optax(optimizer))
    assert found.converged and distance(found, mlest(table())) < 1e-5
    assert fit(table(), Optax(optimizer, max_iter=3)).status == Status.max_iter


@pytest.mark.slow
def test_an_optimiser_that_diverges_does_not_converge():
    found = fit(table(), Optax(optax.sgd(50.0)))
    assert not found.converged and np.isfinite(found.cov).all()


@pytest.mark.slow
def test_gaussian_trains_as_a_term_of_a_loss():
    x, want = mvnjax.prepare(table()), mlest(table())
    exact = mvnjax.Gaussian.from_moments(want.muhat, want.sigmahat)
    assert distance(exact, want) < 1e-13
    model, optimizer = mvnjax.Gaussian.from_moments(np.zeros(4), np.eye(4)), optax.adam(0.05)

    def step(carry, _):
        gradient = jax.grad(lambda model: mvnjax.neg2_loglik(model.mean, model.cov, x))(carry[0])
        with jax.numpy_dtype_promotion("standard"):  # Adam is not strict
            updates, state = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    assert distance(jax.lax.scan(step, (model, optimizer.init(model)), length=1500)[0][0], want) < 1e-2


def test_new_limits_and_ridge_compile_nothing(caplog):
    x = table()
    fit(x), mlest(x, engine="xla")
    with jax.log_compiles():
        fit(x, EM(tol=1e-5, max_iter=77), ridge=2)
        mlest(x, tol=np.float32(1e-5), max_iter=77, ridge=2, engine="xla")
        assert "Compiling" not in caplog.text
        jax.jit(lambda value: value + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.slow
def test_several_vmapped_fits_in_one_program_do_not_hang():
    script = """
import jax, numpy as np, mvnjax
rng = np.random.default_rng(0)
stacks = np.where(rng.random((3, 3000, 40, 3)) < 0.1, np.nan, rng.standard_normal((3, 3000, 40, 3)))
fits = jax.jit(lambda stacks: [jax.vmap(mvnjax.fit)(stack).converged for stack in stacks])(stacks)
print(np.mean(fits))
"""
    assert float(run_python("-c", script).stdout) == 1


def solving(solver):
    return lambda x: fit(x, solver).cov


@numpy_rules()
def chunk(x):
    from mvnjax.batches.compiled import _solve_chunk

    return _solve_chunk(None, 1, (EM(), 0), (x[None], jnp.ones((1, 60)), None, NormalModel(jnp.zeros(1)), None))[0].cov


PROGRAMS = {
    **{type(s).__name__: solving(s) for s in (EM(), BFGS(), NLM(), Monotone(), mvnjax.DPER(), Optax(optax.lbfgs()))},
    "batch": chunk,
    "gradient": jax.grad(lambda x: fit(x).cov.sum()),
    "grouped rows": lambda x: fit(mvnjax.prepare(jnp.tile(x, (10, 5)), mask=~np.isnan(table(600, 20, 0.15)))).cov,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_accelerators_with_no_host_callback(name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])(staircase()).mlir_module()
    assert "stablehlo.dot_general" in text and not re.search("custom_call.*callback|infeed|outfeed", text)
    if name != "Optax":  # an optimiser's own products are not ours to set
        assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "missing"),
    [(3000, 3, 0.3), (300, 12, 0.3), pytest.param(400, 22, 0.3, marks=pytest.mark.slow)],
    ids=["tall", "dense", "sorted"],
)
def test_traced_holes_give_the_fit_and_gradient_of_known_ones(n, p, missing):
    stack = np.stack([table(n, p, missing * share, seed) for seed, share in enumerate((1, 0.2))])
    stack[0, 7] = np.nan

    def spread(x, mask=None):
        found = fit(mvnjax.prepare(x, mask=mask))
        return found.cov[0, 1] + found.mean[2] + found.loglik / n

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(spread)))(stack)
    value, gradient = jax.value_and_grad(spread)(np.nan_to_num(stack[0]), ~np.isnan(stack[0]))
    np.testing.assert_allclose(values[0], value, atol=1e-7)
    np.testing.assert_allclose(gradients[0], gradient, atol=1e-8)
    np.testing.assert_allclose(values[1], spread(stack[1]), atol=1e-7)
