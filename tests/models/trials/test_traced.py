"""`fit_regression`, and structures that a user writes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula.api import mixedlm

import mvnjax
from mvnjax import Status, Structure, ValidationError, datasets, fit_regression
from mvnjax.models.trials.repeated.structures import TITLES, built_in

from helpers.oracles import NAN, moments

WEEKS = np.array([2.0, 4, 8, 12])
TRIAL = datasets.trial.assign(week=np.tile(WEEKS, 120))
Y = TRIAL.change.to_numpy().reshape(120, 4)
DESIGN = np.c_[np.ones(480), TRIAL.baseline, TRIAL.week].reshape(120, 4, 3)


def mmrm(**options):
    return mvnjax.mmrm("change ~ baseline + week", TRIAL, subject="id", visit="visit", **options)


def random_slopes(theta):
    loadings = np.c_[np.ones(4), WEEKS] @ jnp.tril(theta["root"])
    return loadings @ loadings.T + jnp.exp(theta["log_variance"]) * jnp.eye(4)


SLOPES = Structure({"root": np.diag([2, 0.3]), "log_variance": 2.0}, random_slopes)


@pytest.mark.parametrize(("covariance", "reml"), [("us", True), ("adh", False), (SLOPES, True)], ids=range(3))
def test_the_two_doors_agree(covariance, reml):
    got = fit_regression(Y, np.where(np.isnan(Y)[..., None], NAN, DESIGN), covariance, reml=reml)
    want = mmrm(covariance=covariance, reml=reml)
    assert got.converged and want.converged
    assert_allclose(got.coefficients, want.coefficients().estimate)
    assert_allclose(np.diag(got.coefficient_cov) ** 0.5, want.coefficients().standard_error)
    assert_allclose([*np.ravel(got.cov), got.deviance], [*want.sigmahat.ravel(), want.deviance])


def test_a_random_intercept_and_slope_equal_statsmodels():
    want = mixedlm("change ~ baseline + week", TRIAL.dropna(), groups="id", re_formula="~week").fit(method="lbfgs")
    fit, basis = mmrm(covariance=SLOPES), np.c_[np.ones(4), WEEKS]
    assert fit.deviance == pytest.approx(-2 * want.llf, abs=1e-6) and fit.aic == pytest.approx(fit.deviance + 8)
    assert_allclose(fit.coefficients().estimate, want.fe_params, rtol=1e-5)
    assert_allclose(fit.sigmahat, basis @ want.cov_re.to_numpy() @ basis.T + want.scale * np.eye(4), rtol=1e-4)


def test_a_structure_gets_the_df_of_the_same_built_in_one():
    custom = Structure([0.0, 0.0], lambda theta: jnp.exp(theta[0]) + jnp.exp(theta[1]) * jnp.eye(4))
    got, want = (mmrm(covariance=one, df="kenward-roger").coefficients().to_frame() for one in (custom, "cs"))
    assert_allclose(got, want, rtol=1e-6)


@pytest.mark.parametrize("name", TITLES)
def test_the_derivatives_of_the_built_in_structures(name):
    form, slope = built_in(name, 4, (2, 4, 8, 13)), moments(4, 1)[1]
    theta = form.start(moments(4)[1])
    theta[-1] *= name not in ("adh", "ar1")  # at 0 too
    slopes, curvature = form.expand(theta)[1], form.curvature(theta, slope)
    for a, move in enumerate(1e-6 * np.eye(len(theta))):
        ahead, behind = form.expand(theta + move), form.expand(theta - move)
        assert_allclose(slopes[a], (ahead[0] - behind[0]).ravel() / 2e-6, atol=1e-7)
        assert_allclose(curvature[a], (ahead[1] - behind[1]) @ slope.ravel() / 2e-6, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["us", "ar1h", SLOPES], ids=range(3))
def test_derivatives_equal_differences(covariance):
    def loss(y, design):
        found = fit_regression(y, design, covariance)
        return found.coefficients.sum() + found.coefficient_cov.sum() + found.cov[0, 3] + found.deviance / 10

    rng, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(loss, (0, 1)))
    gradients = both(Y, DESIGN)[1]
    for which, gradient in enumerate(gradients):
        moves = [1e-5 * rng.standard_normal(array.shape) * (which == at) for at, array in enumerate((Y, DESIGN))]
        ahead, behind = (both(Y + sign * moves[0], DESIGN + sign * moves[1])[0] for sign in (1, -1))
        assert_allclose((gradient * moves[which]).sum(), (ahead - behind) / 2, rtol=1e-5)
    assert (gradients[0][np.isnan(Y)] == 0).all()


@pytest.mark.slow
def test_a_second_derivative():
    slope = jax.grad(lambda t: fit_regression(Y + t * np.sin(np.nan_to_num(Y)), DESIGN, "ar1").cov[0, 1])
    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_a_batch_in_float32_with_failures_that_spoil_no_other():
    stack = np.stack([Y, Y, Y, 1e4 * Y + 1e6]).astype("float32")
    stack[1, :, 3], stack[2] = 2 * stack[1, :, 2], NAN

    def total(design):
        fits = jax.vmap(fit_regression, (0, None))(stack, design)
        return jnp.where(fits.converged, fits.deviance, 0).sum(), fits

    with jax.enable_x64(False):
        gradient, fits = jax.jit(jax.grad(total, has_aux=True))(DESIGN)
    assert fits.converged.tolist() == [True, False, False, True] and fits[2].status == Status.invalid_input
    assert fits.cov.dtype == np.float32 and np.isfinite(gradient).all()
    assert_allclose([fits[0].cov, fits[3].cov / 1e8], [mmrm().sigmahat] * 2, rtol=1e-3)


def test_malformed_calls():
    for call, message in [
        (lambda: fit_regression(Y, DESIGN[:, :3]), "shape"),
        (lambda: mmrm(covariance=Structure(1.0, lambda theta: jnp.eye(3))), r"\(4, 4\)"),
        (lambda: mmrm(covariance=Structure(-1.0, lambda theta: theta * jnp.eye(4))), "another start"),
        (lambda: Structure(random_slopes, 1.0), "and then a function"),
    ]:
        with pytest.raises(ValidationError, match=message):
            call()
