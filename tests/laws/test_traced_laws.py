"""What every model keeps inside a JAX program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

from helpers.catalogue import of_solution, over_models, table
from helpers.oracles import distance

X, RNG = table(0)
WEIGHTS = RNG.integers(1, 4, len(X)).astype(float)
STACK = np.stack([X, table(1)[0]])


def over_traced(*quick):
    return over_models(lambda model: model.pure is not None, quick)


def scalar(model):
    def total(x, weights):
        mean, cov = model.traced(x, weights)
        return mean[0] + cov[0, 1] + cov[2, 2]

    return total


@over_traced("normal", "t, ridge", "factors")
def test_jit_and_vmap_with_a_failing_neighbour(model):
    stack = np.stack([*STACK, np.where(np.eye(*X.shape), np.inf, X)])
    means, covs, converged = jax.jit(jax.vmap(model.pure, (0, None)))(stack, WEIGHTS)
    assert converged.tolist() == [True, True, False]
    for x, mean, cov in zip(STACK, means, covs, strict=False):
        assert distance((mean, cov), of_solution(model.solve(x, weights=WEIGHTS))) < 2e-6


@over_traced()
def test_float32(model):
    mean, cov = jax.jit(model.traced)(X.astype("f4"), WEIGHTS.astype("f4"))
    assert mean.dtype == cov.dtype == np.float32
    assert distance((mean, cov), of_solution(model.solve(X, weights=WEIGHTS))) < 1e-3


@over_traced()
def test_derivatives_are_those_of_the_host_fit(model):
    along = np.random.default_rng(1).standard_normal(X.shape), np.random.default_rng(2).standard_normal(len(X))

    def on_host(step):
        fit = model.solve(X + step * along[0], weights=WEIGHTS + step * along[1], tol=1e-12)
        return fit.muhat[0] + fit.sigmahat[0, 1] + fit.sigmahat[2, 2]

    want = (on_host(1e-7) - on_host(-1e-7)) / 2e-7  # short, so that no cell passes a median
    by_x, by_weights = jax.jit(jax.grad(scalar(model), (0, 1)))(X, WEIGHTS)
    assert_allclose((by_x * along[0]).sum() + by_weights @ along[1], want, rtol=1e-4)
    assert not by_x[np.isnan(X)].any()
    assert_allclose(jax.jit(lambda: jax.jvp(scalar(model), (X, WEIGHTS), along)[1])(), want, rtol=1e-4)


@over_traced("t", "factors")
def test_lowers_inside_a_shard_map(model):
    def local(stack, weights):
        by_x, by_weights = jax.grad(scalar(model), (0, 1))(stack[0], weights)
        return by_x[None], by_weights

    mesh = Mesh(np.array(jax.devices("cpu")), ("d",))
    mapped = jax.shard_map(local, mesh=mesh, in_specs=(P("d"), P()), out_specs=(P("d"), P()))
    assert jax.jit(mapped).lower(STACK, WEIGHTS).out_info[0].shape == STACK.shape


@over_traced()
def test_lowers_on_an_explicit_mesh(model):
    gradient = jax.grad(scalar(model))
    with jax.set_mesh(jax.make_mesh((2,), ("d",), devices=jax.devices("cpu"))):
        by_rows = jax.jit(gradient).lower(jax.device_put(X, P("d")), WEIGHTS)
        by_tables = jax.jit(jax.vmap(gradient, (0, None))).lower(jax.device_put(STACK, P("d")), WEIGHTS)
    assert by_rows.out_info.sharding.spec[0] == by_tables.out_info.sharding.spec[0] == "d"


@over_traced()
@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_lowers_with_no_host_callback(model, platform):
    traced = jax.jit(jax.grad(scalar(model))).trace(X.astype("f4"), WEIGHTS.astype("f4"))
    assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@over_traced()
def test_without_jit(model):
    with jax.disable_jit():
        found = model.traced(jnp.asarray(X), jnp.asarray(WEIGHTS))
    assert distance(found, of_solution(model.solve(X, weights=WEIGHTS))) < 2e-6
