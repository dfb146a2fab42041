"""`fit_model`: its answers beside other fits and R, and what it says when there is none."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import fit_model
from mvnjax.engines.unbatching import has_batched_lapack

from helpers.references import reference

RNG = np.random.default_rng(0)
X = np.where(RNG.random((200, 4)) < 0.15, np.nan, RNG.standard_normal((200, 1)) + RNG.normal(2, 0.8, (200, 4)))
START = {"mean": np.zeros(4), "loadings": np.ones(4), "log_noise": np.zeros(4)}


def one_factor(params, floor):
    return params["mean"], mvnjax.LowRank(params["loadings"][:, None], jnp.exp(params["log_noise"]) + floor)


def growth(params, times):
    design = jnp.stack([jnp.ones_like(times), times], -1)
    shared = design @ jnp.zeros((2, 2)).at[np.tril_indices(2)].set(params[2:5])
    return design @ params[:2], shared @ shared.mT + jnp.exp(params[5]) * jnp.eye(times.shape[1])


def test_one_factor_is_the_factor_model():
    fit = fit_model(one_factor, START, X, 0.0)
    want = mvnjax.mlest_factors(X, 1)
    assert fit.converged
    assert_allclose(abs(fit.params["loadings"]), abs(want.loadings[:, 0]), atol=2e-6)
    assert_allclose(fit.loglik, want.loglik, rtol=1e-10)
    opened = pickle.loads(pickle.dumps(fit))
    assert opened.status == "converged"
    assert_allclose(opened.errors["mean"], fit.errors["mean"], rtol=0)


@pytest.mark.parametrize(
    ("start", "x", "floor", "status"),
    [
        (START, X, -5.0, "invalid_input"),
        (START | {"loadings": np.zeros(4)}, X, 0.0, "saddle"),
        (START, np.where(np.arange(4) == 3, np.nan, X), 0.0, "unidentified"),
    ],
)
def test_a_failure_is_named_and_has_no_errors(start, x, floor, status):
    fit = fit_model(one_factor, start, x, floor)
    assert fit.status == status
    assert not fit.converged
    assert np.isnan(fit.params_cov).all()


@pytest.mark.slow
def test_random_slopes_equal_lme4s():
    want = {name: np.array(value) for name, value in reference("lme4")["cases"].items()}
    y = np.where(want["y"] == -99, np.nan, want["y"])
    fit = fit_model(growth, np.array([0, 0, 1, 0, 1, 0.0]), y, want["times"], kind="expected")
    root = np.array([[fit.params[2], 0], fit.params[3:5]])
    assert fit.converged
    assert_allclose(fit.params[:2], want["line"], rtol=1e-6)
    assert_allclose(fit.errors[:2], want["errors"], rtol=1e-5)
    assert_allclose(root @ root.T, want["cov"], atol=1e-5)
    assert_allclose(np.exp(fit.params[5]), want["noise"], rtol=1e-5)
    assert_allclose(fit.loglik - np.isfinite(y).sum() * np.log(2 * np.pi) / 2, want["loglik"], rtol=1e-10)


@pytest.mark.slow
def test_groups_with_their_own_means_are_the_grouped_fit():
    groups = np.arange(len(X)) % 3

    def moments(root_and_means, _):
        means, root = root_and_means
        lower = jnp.zeros((4, 4)).at[np.tril_indices(4)].set(root)
        return means, lower @ lower.T

    start = np.zeros((3, 4)), np.eye(4)[np.tril_indices(4)]
    fit = fit_model(moments, start, X, groups=groups)
    want = mvnjax.mlest_grouped(X, groups)
    assert fit.converged
    for got, wanted in zip(moments(fit.params, None), (want.muhat, want.sigmahat), strict=True):
        assert_allclose(got, wanted, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["observed", "sandwich"])
def test_errors_of_a_free_model_are_mlests(kind):
    start = mvnjax.Gaussian.from_moments(np.zeros(4), np.eye(4))
    fit = fit_model(lambda model, _: (model.mean, model.cov), start, X, kind=kind)
    assert_allclose(fit.errors.mean, mvnjax.mlest(X).standard_errors(kind).mean, rtol=1e-5)


@pytest.mark.slow
def test_derivative_in_what_the_function_closes_over():
    def noise(floor):
        return jnp.exp(fit_model(lambda params, _: one_factor(params, floor), START, X).params["log_noise"]).sum()

    assert_allclose(jax.jit(jax.grad(noise))(0.1), -4, rtol=1e-5)  # each variance gives way to the floor


def test_moments_of_the_wrong_shape_give_both_shapes():
    with pytest.raises(mvnjax.ValidationError, match=r"\(3,\).*\(200, 4\)"):
        fit_model(lambda mean, _: (mean, jnp.eye(4)), np.zeros(3), X)


@pytest.mark.slow
def test_a_structure_gives_its_parameters_and_their_errors():
    structure = mvnjax.Structure({"log_variance": 0.0}, lambda params: jnp.exp(params["log_variance"]) * jnp.eye(4))
    trial = mvnjax.datasets.trial
    fit = mvnjax.mmrm("change ~ arm * visit", trial, subject="id", visit="visit", covariance=structure)
    assert_allclose(np.exp(fit.params["log_variance"]), fit.sigmahat[0, 0])
    residual_df = np.isfinite(np.asarray(trial["change"], float)).sum() - 8
    assert_allclose(fit.errors["log_variance"], (2 / residual_df) ** 0.5, rtol=1e-5)


def blurred(true, variances):
    return true.mean, true.cov + variances[..., None] * jnp.eye(4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 30])
def test_a_start_in_the_wrong_units_reaches_the_same_maximum(unit):
    variances = np.random.default_rng(1).uniform(0.05, 0.3, X.shape)
    start = mvnjax.Gaussian.from_moments(np.zeros(4), np.eye(4))
    plain, scaled = (fit_model(blurred, start, X * by, variances * by**2) for by in (1, unit))
    assert scaled.converged
    assert_allclose(scaled.params.cov / unit**2, plain.params.cov, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [100, 1e4])
def test_a_start_that_is_far_too_small_misleads_nobody_and_the_manuals_remedy_works(unit):
    variances = np.random.default_rng(1).uniform(0.05, 0.3, X.shape)
    far, near = (mvnjax.Gaussian.from_moments(np.zeros(4), np.eye(4) * by**2) for by in (1, unit))
    want = fit_model(blurred, far, X, variances).params.cov * unit**2
    lost, found = (fit_model(blurred, start, X * unit, variances * unit**2) for start in (far, near))
    assert not lost.converged or np.allclose(lost.params.cov, want, rtol=1e-5)
    assert found.converged
    assert_allclose(found.params.cov, want, rtol=1e-5)


@pytest.mark.slow
def test_a_covariance_that_is_not_symmetric_is_refused():
    def triangle(entries, _):
        return jnp.full(4, 2.0), jnp.zeros((4, 4)).at[np.tril_indices(4)].set(entries)

    assert fit_model(triangle, np.eye(4)[np.tril_indices(4)], X).status == "invalid_input"


class Shuffled(eqx.Module):
    mean: jax.Array
    order: jax.Array
    key: jax.Array
    exponent: int


def test_a_modules_keys_and_whole_numbers_are_held_and_a_dicts_are_not():
    def moments(params, _):
        module = params["module"]
        shift = jax.random.normal(module.key, (4,))
        return module.mean[module.order] + shift, params["variance"] * jnp.eye(4) + 0.5**module.exponent

    start = {"module": Shuffled(jnp.zeros(4), jnp.arange(4)[::-1], jax.random.key(0), 2), "variance": 1}
    fit = fit_model(moments, start, X)
    module = fit.params["module"]
    assert fit.converged and fit.params_cov.shape == (5, 5) and abs(fit.params["variance"] - 1) > 0.01
    assert module.exponent == 2 and module.order.tolist() == [3, 2, 1, 0] and module.key == start["module"].key
    assert_allclose(moments(fit.params, None)[0], np.nanmean(X, 0), atol=0.05)


@pytest.mark.slow
def test_the_errors_of_a_gaussian_have_no_cov():
    start = {"normal": mvnjax.Gaussian.from_moments(np.zeros(4), np.eye(4))}
    fit = jax.jit(lambda x: fit_model(lambda params, _: (params["normal"].mean, params["normal"].cov), start, x))(X)
    assert np.isfinite(fit.params["normal"].cov).all()
    assert jax.tree.structure(fit.errors) == jax.tree.structure(fit.params)
    with pytest.raises(mvnjax.ValidationError, match="params_cov"):
        _ = fit.errors["normal"].cov


@pytest.mark.slow
def test_many_groups_do_not_each_keep_an_information():
    def moments(params, _):
        return params["means"], jnp.outer(params["loadings"], params["loadings"]) + jnp.eye(4)

    start = {"means": jnp.zeros((200, 4)), "loadings": jnp.ones(4)}
    program = jax.jit(lambda start: fit_model(moments, start, np.tile(X, (5, 1)), groups=np.arange(1000) // 5))
    assert program.lower(start).compile().memory_analysis().temp_size_in_bytes < 40 * 8 * 804**2


def by_inverse(system):
    return jnp.linalg.inv(system)


def by_determinant(system):
    """Its derivative makes batched calls that the function itself does not."""
    return jnp.linalg.inv(system) * jnp.exp(0 * jnp.linalg.slogdet(system)[1])[:, None, None]


@pytest.mark.slow
@pytest.mark.parametrize("inverse", [by_inverse, by_determinant])
def test_a_function_with_batched_lapack_calls_runs_them_one_matrix_at_a_time(inverse):
    rng = np.random.default_rng(0)
    ties = rng.random((500, 12, 12)) * (1 - np.eye(12))[None] / 6
    x = np.linalg.solve(np.eye(12) - 0.4 * ties, 1 + rng.standard_normal((500, 12, 1)))[..., 0]

    def spatial(params, ties):
        spread = inverse(jnp.eye(12)[None] - params[0] * ties)
        return params[1] * spread.sum(-1), jnp.exp(params[2]) * spread @ spread.mT

    def fitted(x):
        return fit_model(spatial, jnp.zeros(3), x, ties)

    assert has_batched_lapack(jax.make_jaxpr(spatial)(jnp.zeros(3), ties))
    assert not has_batched_lapack(jax.make_jaxpr(fitted)(x))
    fit = fitted(x)
    assert fit.converged and (abs(fit.params - np.array([0.4, 1, 0])) < 3 * fit.errors).all()
