"""Every JAX function in every setting that a program may call it from."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import BFGS, DPER, EM, NLM, Monotone, Optax, fit, mlest

from helpers.oracles import distance, moments, staircase, table

X, (MEAN, COV) = staircase(p=3), moments(3)
MASK, STACK = ~np.isnan(X), np.stack([staircase(p=3), staircase(p=3, seed=1)])
SOLVERS = {type(s).__name__: s for s in (EM(), BFGS(), NLM(), Monotone(), DPER(), Optax(optax.adam(1e-2)))}

# Each takes a covariance, which all devices share, and a table.
FUNCTIONS = {
    **{name: lambda cov, x, s=solver: fit(x, s, start=(MEAN, cov)).cov for name, solver in SOLVERS.items()},
    "masked fit": lambda cov, x: fit(mvnjax.prepare(x, mask=MASK), ridge=cov[0, 0]).mean,
    "neg2_loglik": lambda cov, x: mvnjax.neg2_loglik(MEAN, cov, x),
    "many blocks": lambda cov, x: mvnjax.neg2_loglik(MEAN, cov, jnp.concatenate([x] * 10)),
    "log_prob": lambda cov, x: mvnjax.log_prob(MEAN, cov, x),
    "conditional_mean": lambda cov, x: mvnjax.conditional_mean(MEAN, cov, x, mask=MASK),
    "conditional_sample": lambda cov, x: mvnjax.conditional_sample(jax.random.key(0), MEAN, cov, x),
    "each row's own": lambda cov, x: mvnjax.log_prob(MEAN, jnp.tile(cov, (len(x), 1, 1)), x, nu=4.0),
    "a mixture": lambda cov, x: mvnjax.log_prob(MEAN, jnp.stack([cov, 2 * cov])[:, None], x),
    "low rank": lambda cov, x: mvnjax.conditional_sample(jax.random.key(0), MEAN, mvnjax.LowRank(cov, cov[0] ** 2), x),
    "by LAPACK": lambda cov, x: mvnjax.log_prob(np.zeros(66), jnp.kron(jnp.eye(22), cov), jnp.tile(x, (1, 22))),
    "narrow sides": lambda cov, x: mvnjax.log_prob(
        np.zeros(90), jnp.kron(jnp.eye(30), cov), jnp.tile(jnp.concatenate([x, x]), (1, 30))
    ),
    "condition": lambda cov, x: mvnjax.condition(MEAN, cov, x).cov.sum(1) + mvnjax.condition(MEAN, cov, x).variance,
    "expected_moments": lambda cov, x: mvnjax.expected_moments(MEAN, cov, x)[1],
    "classes": lambda cov, x: mvnjax.class_log_probabilities(np.stack([MEAN, -MEAN]), cov, [0.5, 0.5], x),
    "standard_errors": lambda cov, x: mvnjax.standard_errors(fit(x), x, "sandwich").cov,
    "fit_regression": lambda cov, x: mvnjax.fit_regression(x, jnp.tile(cov, (len(x), 1, 1)), "ar1h").cov,
    "Gaussian": lambda cov, x: mvnjax.Gaussian.from_moments(MEAN, cov * jnp.nanvar(x)).cov,
}
every_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


def with_gradient(function):
    return jax.value_and_grad(lambda cov, x: function(cov, x).sum(), (0, 1))


def explicit_mesh():
    return jax.make_mesh((2,), ("d",), devices=jax.devices("cpu"))


def over_tables(function):
    def local(cov, stack):
        value, (by_cov, by_x) = with_gradient(function)(cov, stack[0])
        return jax.lax.psum(value, "d"), by_cov, by_x[None]

    mesh = Mesh(np.array(jax.devices("cpu")), ("d",))
    return jax.jit(jax.shard_map(local, mesh=mesh, in_specs=(P(), P("d")), out_specs=(P(), P(), P("d"))))


@every_function
def test_lowers_inside_a_shard_map_that_checks_its_types(function):
    assert over_tables(function).lower(COV, STACK).out_info[2].shape == STACK.shape


def test_a_line_search_of_optax_names_its_limit():
    with pytest.raises(mvnjax.ValidationError, match="check_vma=False"):
        over_tables(lambda cov, x: fit(x, Optax(optax.lbfgs())).cov).lower(COV, STACK)


@every_function
def test_lowers_with_rows_on_an_explicit_mesh(function):
    with jax.set_mesh(explicit_mesh()):
        by_x = jax.jit(with_gradient(function)).lower(COV, jax.device_put(X, P("d"))).out_info[1][1]
    assert by_x.sharding.spec[0] == "d"


@pytest.mark.parametrize("name", ["EM", "masked fit", "log_prob", "Gaussian"])
def test_lowers_with_tables_on_an_explicit_mesh(name):
    mesh, batched = explicit_mesh(), jax.jit(jax.vmap(with_gradient(FUNCTIONS[name]), (None, 0)))
    with jax.set_mesh(mesh):
        assert batched.lower(COV, jax.device_put(STACK, P("d"))).out_info[1][1].sharding.spec[0] == "d"


@pytest.mark.parametrize("name", ["masked fit", "many blocks", "conditional_sample"])
@pytest.mark.slow
def test_sharded_values_and_gradients_are_the_plain_ones(name):
    function, stack, mesh = FUNCTIONS[name], np.stack([X, X + X**2 / 9]), explicit_mesh()
    batched = jax.jit(jax.vmap(with_gradient(function), (None, 0)))
    value, (by_cov, by_x) = batched(COV, stack)
    want = value.sum(), by_cov.sum(0), by_x
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), over_tables(function)(COV, stack), want)
    sharded = jax.device_put(stack, NamedSharding(mesh, P("d")))
    assert_allclose(jax.jit(jax.vmap(function, (None, 0)))(COV, sharded).reshape(2, -1).sum(1), value)
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(with_gradient(function))(COV, jax.device_put(X, P("d")))[1][1], by_x[0], atol=1e-7)


@pytest.mark.slow
def test_concrete_calls_under_set_mesh():
    want, mesh = mlest(X), explicit_mesh()
    sharded = jax.device_put(X, NamedSharding(mesh, P("d")))
    assert distance(fit(sharded), want) < 1e-7
    with jax.set_mesh(mesh):
        for x in X, sharded, mvnjax.prepare(X), mvnjax.prepare(X, mesh=mesh), mvnjax.prepare_chunks([X], mesh=mesh):
            assert distance(fit(x), want) < 1e-7
        assert distance(jax.jit(fit)(mvnjax.prepare(sharded, mesh=mesh)), want) < 1e-7
        assert distance(mvnjax.fit_batch(STACK)[0], want) < 1e-7
        assert distance(mlest(sharded, algorithm="direct"), want) < 1e-7
        assert jax.jit(mvnjax.log_prob)(MEAN, COV, sharded).sharding.spec == P("d")


@pytest.mark.parametrize("name", [slow("Monotone"), slow("masked fit"), "conditional_mean"])
def test_without_jit(name):
    with jax.disable_jit():
        got = with_gradient(FUNCTIONS[name])(COV, X)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), got, jax.jit(with_gradient(FUNCTIONS[name]))(COV, X))


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [slow(0.0), np.nan])
def test_a_mask_keeps_nan_out_of_every_step(hidden):
    def loss(mean, x):
        found = fit(mvnjax.prepare(x, mask=MASK))
        rows = mvnjax.log_prob(mean, found.cov, x, mask=MASK) + mvnjax.conditional_mean(mean, COV, x, mask=MASK)[:, 0]
        return rows.sum() + mvnjax.neg2_loglik(mean, COV, x, mask=MASK)

    x = jnp.where(MASK, X, hidden)
    with jax.debug_nans(True):
        assert all(np.isfinite(part).all() for part in jax.grad(loss, (0, 1))(MEAN, x))


@pytest.mark.slow
def test_transfer_guard():
    x, mean, cov, key, blocks = *map(jnp.asarray, (X, MEAN, COV)), jax.random.key(0), mvnjax.prepare(X)
    with jax.transfer_guard("disallow"):
        found = fit(blocks), fit(x, ridge=0.0), mvnjax.fit_batch(STACK)[0]
        mvnjax.standard_errors(found[0], blocks), mvnjax.conditional_sample(key, mean, cov, x)
        mvnjax.neg2_loglik(mean, cov, x), mlest(X, engine="xla", algorithm="em").standard_errors()
    assert all(distance(one, mlest(X)) < 1e-7 for one in found)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_computed_in_float32(dtype):
    x, mean, cov = (jnp.asarray(array, dtype) for array in (X, MEAN, 2e4 * COV))
    wide = [np.asarray(array, float) for array in (mean, cov, x)]
    for found in fit(x), jax.jit(fit)(x), fit(mvnjax.prepare_chunks([x])):
        assert found.cov.dtype == np.float32 and distance(found, mlest(wide[2])) < 1e-3
    assert distance(mvnjax.fit_batch(x[None])[0], mlest(wide[2])) < 1e-7
    assert distance(mvnjax.fit_batch([x])[0], mlest(x)) < 1e-7
    for function in mvnjax.neg2_loglik, mvnjax.log_prob, mvnjax.conditional_mean:
        got = jax.jit(function)(mean, cov, x)
        assert got.dtype == np.float32
        assert_allclose(got, function(*wide), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("traced", [False, True])
def test_the_layout_for_an_accelerator_is_one_large_block(monkeypatch, traced):
    monkeypatch.setattr("mvnjax.engines.devices.default_platform", lambda: "gpu")
    x = table(1500, 20, 0.15)
    blocks = jax.jit(mvnjax.prepare)(x) if traced else mvnjax.prepare(x)
    assert len(blocks.stack.blocks.kernel) == 1 and len(blocks.stack.layout.kernels) == (not traced)
    assert distance(fit(blocks), mlest(x)) < 1e-7


@pytest.mark.parametrize("name", ["tall", "t", "us", "cs", "toep", "adh"])
def test_a_program_may_switch_float64_on_and_off(name):
    x, design = table(3000, 4), np.broadcast_to(np.eye(4), (3000, 4, 4))
    of_table = {"tall": fit, "t": lambda x: fit(x, family="t")}
    function = of_table.get(name, lambda x: mvnjax.fit_regression(x, design, name))
    programs = []  # kept, as a cache would keep them
    for x64 in False, True:
        with jax.enable_x64(x64):
            programs.append(jax.jit(lambda x: function(x).cov).trace(x.copy()))
    assert [program.out_info.dtype for program in programs] == [np.float32, np.float64]
