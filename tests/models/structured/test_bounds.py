"""Penalties and bounds in `fit_model`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from mvnjax import ValidationError, fit_model

from helpers.oracles import table

X, COV, INF = table(60, 3) + 1, 0.5 + 0.5 * np.eye(3), np.inf
PRECISIONS = np.array([np.linalg.pinv(COV * np.outer(seen, seen)) for seen in ~np.isnan(X)])
INFORMATION, PULL = PRECISIONS.sum(0), np.einsum("nij,nj->i", PRECISIONS, np.nan_to_num(X))


def known_cov(mean, _):
    return mean, COV


def shrinking(mean, strength):
    return strength * mean @ mean / 2


def exact(strength, lower, upper):
    """The likelihood is quadratic, so this is least squares within bounds."""
    root = np.linalg.cholesky(INFORMATION + strength * np.eye(3))
    found = lsq_linear(root.T, np.linalg.solve(root, PULL), (lower, upper), "bvls", 1e-14)
    is_free = found.active_mask == 0
    errors = np.full(3, np.nan)
    errors[is_free] = np.diag(np.linalg.inv((root @ root.T)[is_free][:, is_free])) ** 0.5
    return found.x, errors


BOUNDS = {  # a start, and the bounds
    "none reached": ([0, 0, 0], [-5, -INF, -1], [INF, 9, 7]),
    "a lower one": ([3, 0, 0], [2, -INF, -INF], [INF] * 3),
    "an upper one, at 0": ([-1, -1, -1], [-INF] * 3, [INF, 0, INF]),
    "each of two": ([2.5, 0, 0.5], [2, -3, 0], [3, 0.5, 1]),
    "a start on them": ([0, 5, 0], [0, -5, 0], [INF, 5, 0.5]),
    "far ones": ([0, 0, 0], [-1e12, -1e12, 0], [1e12, 1, 1e12]),
}


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("observed", "f8"),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [("expected", "f8"), ("observed", "f4")]),
    ],
)
@pytest.mark.parametrize("name", BOUNDS)
def test_the_estimate_and_its_errors(name, kind, dtype):
    start, lower, upper = np.array(BOUNDS[name], float)
    fit = fit_model(
        known_cov, start, X.astype(dtype), np.array(20, dtype), kind=kind, penalty=shrinking, bounds=(lower, upper)
    )
    mean, errors = exact(20, lower, upper)
    tolerance = 1e-6 if dtype == "f8" else 1e-3
    assert fit.converged and fit.at_bound.tolist() == np.isnan(errors).tolist()
    assert_allclose(fit.params, mean, atol=tolerance)
    assert_allclose(fit.errors, errors, tolerance)
    assert (fit.params == mean.astype(dtype))[fit.at_bound].all()
    deviance = sum(r @ precision @ r for r, precision in zip(np.nan_to_num(X - mean), PRECISIONS, strict=True))
    logdets = sum(np.linalg.slogdet(COV[seen][:, seen])[1] for seen in ~np.isnan(X))
    assert_allclose(fit.loglik, -(deviance + logdets) / 2, tolerance)


@pytest.mark.slow
def test_derivatives_in_the_strength_and_in_the_bounds():
    start, lower, upper = np.array([[2.5, 0, 0.5], [2, -3, -1], [3, 0.5, 9]])

    def fitted(strength, shift):
        bounds = lower + shift, upper + 2 * shift
        return fit_model(known_cov, start, X, strength, penalty=shrinking, bounds=bounds).params

    by_strength, by_shift = jax.jit(jax.jacrev(fitted, (0, 1)))(20.0, 0.0)
    here = exact(20, lower, upper)[0]
    assert_allclose(by_strength, (exact(20 + 1e-5, lower, upper)[0] - here) / 1e-5, atol=1e-6)
    assert_allclose(by_shift, (exact(20, lower + 1e-6, upper + 2e-6)[0] - here) / 1e-6, atol=1e-5)


def test_what_a_trace_cannot_refuse_is_a_status():
    start, lower, upper = np.array(BOUNDS["each of two"], float)

    @jax.jit
    def status(start, strength):
        return fit_model(known_cov, start, X, strength, penalty=shrinking, bounds=(lower, upper)).status

    assert status(start, 1.0) == "converged"
    assert status(start + 9, 1.0) == status(start, np.nan) == status(start, np.inf) == "invalid_input"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": ({"mean": 1.0}, None)}, r"outside its bounds: start\['mean'\]\[0\] is 0"),
        ({"bounds": ({"mean": np.zeros(2)}, None)}, r"bounds of shape \(2,\)"),
        ({"bounds": (None, {"other": 1.0})}, "shape of start"),
        ({"bounds": ({"mean": 0.0}, {"mean": 0.0})}, "below its upper"),
        ({"bounds": {"mean": 0.0}}, "a pair"),
        ({"penalty": lambda params, _: params["mean"] ** 2}, "one number"),
        ({"penalty": 0.1}, "must be a function"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(ValidationError, match=message):
        fit_model(lambda params, _: (params["mean"], COV), {"mean": jnp.zeros(3)}, X, **options)


@pytest.mark.slow
def test_a_standard_deviation_on_its_bound_beside_a_branch_with_none():
    def intercepts(params, _):
        return jnp.full(4, params["others"]["mean"]), params["sd"] ** 2 + params["others"]["within"] * jnp.eye(4)

    stack = np.random.default_rng(2).standard_normal((12, 30, 4))
    start = {"sd": 0.5, "others": {"mean": 0.0, "within": 1.0}}
    fits, free = (
        jax.vmap(lambda x, bounds=bounds: fit_model(intercepts, start, x, bounds=bounds))(stack)
        for bounds in (({"sd": 0.0, "others": None}, None), None)
    )
    assert fits.converged.all() and 0 < fits.at_bound["sd"].sum() < 12
    assert fits.at_bound["sd"].tolist() == (abs(free.params["sd"]) < 1e-6).tolist()
    assert_allclose(fits.errors["others"]["within"], free.errors["others"]["within"], 1e-5)


@pytest.mark.slow
def test_a_parameter_that_runs_off_away_from_its_bound_is_not_on_it():
    def intercepts(params, _):
        return jnp.zeros(4), jnp.exp(params[0]) + params[1] * jnp.eye(4)

    x = np.random.default_rng(2).standard_normal((30, 4))
    fit = fit_model(intercepts, np.array([0.0, 1]), x - x.mean(1, keepdims=True) / 2, bounds=(None, np.array([3, INF])))
    assert not fit.converged and not fit.at_bound.any()
