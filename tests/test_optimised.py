"""Each solver and derivative with XLA's optimisations on, as users run them, against the NumPy engine.

The flags are read once in a process, so each check runs this file as a script.
"""

import os
import sys

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import fit, mlest

from helpers.oracles import run_python, staircase, table

X = table(80, 4, 0.15)


def solvers():
    rng = np.random.default_rng(0)
    wide = np.where(rng.random((600, 20)) < 0.15, np.nan, rng.standard_normal((600, 20)).cumsum(1))
    assert_allclose(fit(wide).cov, mlest(wide).sigmahat, rtol=1e-6)
    assert_allclose(mvnjax.fit_batch(wide[None, :, :3]).cov[0], mlest(wide[:, :3]).sigmahat, rtol=1e-6)
    for solver, x, algorithm in [
        (mvnjax.BFGS(), X, "em"),
        (mvnjax.Optax(optax.adam(0.03), tol=1e-7), X, "em"),
        (mvnjax.Monotone(), staircase(), "monotone"),
    ]:
        found = fit(x, solver)
        assert found.converged
        assert_allclose(found.cov, mlest(x, algorithm=algorithm).sigmahat, rtol=1e-5)
    assert_allclose(mlest(X, method="L-BFGS-B").sigmahat, mlest(X).sigmahat, rtol=1e-4)
    assert mvnjax.r.mlest(mvnjax.datasets.apple).iterations == 34


def check_gradient(traced, on_numpy, x=X):
    """A value and its reverse derivative, against a central difference along one direction."""
    direction, step = np.random.default_rng(0).standard_normal(x.shape), 1e-4
    value, gradient = jax.jit(jax.value_and_grad(traced))(x)
    difference = (on_numpy(x + step * direction) - on_numpy(x - step * direction)) / (2 * step)
    assert_allclose(value, on_numpy(x), rtol=1e-6)
    assert_allclose((gradient * direction).sum(), difference, rtol=1e-4)


def derivatives():
    check_gradient(lambda x: fit(x).cov[0, 1], lambda x: mlest(x, tol=1e-12).sigmahat[0, 1], table(600, 20, 0.15))
    check_gradient(lambda x: fit(x, mvnjax.DPER()).cov[0, 1], lambda x: mlest(x, algorithm="dper").sigmahat[0, 1])
    check_gradient(
        lambda x: fit(x, family="t").cov[0, 1],
        lambda x: mlest(x, family="t", tol=1e-12).sigmahat[0, 1],
        (X - np.nanmean(X, 0)) * np.random.default_rng(0).lognormal(0, 0.4, (len(X), 1)),
    )
    check_gradient(
        lambda x: mvnjax.fit_factors(x, 1, noise="equal").noise_variances[0],
        lambda x: mvnjax.mlest_factors(x, 1, noise="equal", tol=1e-12).noise_variances[0],
    )
    visits = np.broadcast_to(np.eye(4), (*X.shape, 4))  # a mean for each visit, by ML, is the plain model
    check_gradient(
        lambda y: mvnjax.fit_regression(y, visits, reml=False).cov[0, 1], lambda x: mlest(x, tol=1e-12).sigmahat[0, 1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("check", [solvers, derivatives])
def test_with_the_compilers_defaults(check):
    run_python(__file__, check.__name__, env=os.environ | {"XLA_FLAGS": "", "JAX_ENABLE_X64": "1"})


if __name__ == "__main__":
    globals()[sys.argv[1]]()
