import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import ConvergenceWarning, MVNWarning, ValidationError, mlest

from helpers.oracles import NAN, table
from helpers.references import load, reference

KINDS = ["observed", "expected", "sandwich"]
LAVAAN = reference("lavaan")["cases"]
ROW, COLUMN = np.tril_indices(4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", LAVAAN)
def test_equal_to_lavaans(name, kind):
    errors = mlest(load(name)).standard_errors(kind)
    assert_allclose(errors.mean, LAVAAN[name][kind]["mean"], rtol=1e-4)
    assert_allclose(errors.cov, LAVAAN[name][kind]["cov"], rtol=1e-4)
    assert_array_equal(errors.cov, errors.cov.T)


@pytest.mark.slow
def test_the_full_matrix_with_classes_and_ridge_is_the_inverse_hessian():
    x, groups = table(), np.arange(60) % 2
    fit, blocks = mvnjax.mlest_grouped(x, groups, ridge=2), mvnjax.prepare(x, groups=groups)

    def objective(theta):
        cov = jnp.zeros((4, 4)).at[ROW, COLUMN].set(theta[8:]).at[COLUMN, ROW].set(theta[8:])
        prior = jnp.linalg.slogdet(cov)[1] + jnp.diagonal(jnp.linalg.inv(cov)) @ np.nanvar(x, 0)
        return (mvnjax.neg2_loglik(theta[:8].reshape(2, 4), cov, blocks) + 2 * prior) / 2

    want = np.linalg.inv(jax.jit(jax.hessian(objective))(np.r_[fit.muhat.ravel(), fit.sigmahat[ROW, COLUMN]]))
    errors = fit.standard_errors()
    assert_allclose(errors.covariance_matrix(), want, atol=1e-10)
    assert_allclose(errors.mean.ravel(), np.sqrt(np.diag(want)[:8]))


def test_complete_data_give_the_textbook_values_and_intervals():
    fit = mlest(table(missing=0))
    errors, rho = fit.standard_errors(), fit.correlation_matrix
    assert_allclose(errors.mean, fit.standard_deviations / 60**0.5)
    assert_allclose(errors.correlation, (1 - rho**2) / 60**0.5, atol=1e-12)
    limits, z = errors.confidence_intervals(0.9), 1.6448536269514722
    assert_allclose(limits.mean.upper, fit.muhat + z * errors.mean)
    assert_allclose(limits.correlation.lower[0, 1], np.tanh(np.arctanh(rho[0, 1]) - z / 60**0.5))
    assert_allclose(np.diag(limits.cov.upper), np.diag(fit.sigmahat) * np.exp(z * (2 / 60) ** 0.5))
    assert f"{errors.mean[0]:.5f}" in fit.summary(se=True) and "sandwich" in fit.summary(se="sandwich")


@pytest.mark.parametrize("kind", KINDS)
def test_weights_units_and_summed_patterns(kind):
    x, weights, units = table(), 20 * (np.arange(60) % 3), np.array([1e-8, 1, 1e11, 1])
    weighted = mlest(x, weights=weights).standard_errors(kind)
    repeated = mlest(np.repeat(x, weights, 0) * units).standard_errors(kind)
    assert_allclose(repeated.mean / units, weighted.mean, rtol=1e-6)
    assert_allclose(repeated.cov / np.outer(units, units), weighted.cov, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_only_what_is_not_identified_gets_nan(kind):
    x, kept = table(missing=0), [0, 1, 3]
    x[:30, 0] = x[30:, 2] = NAN
    with pytest.warns(MVNWarning, match="together"):
        errors = mlest(x).standard_errors(kind)
    assert np.argwhere(np.isnan(errors.cov)).tolist() == [[0, 2], [2, 0]]
    assert_array_equal(np.isnan(errors.correlation), np.isnan(errors.cov))
    assert_allclose(errors.cov[np.ix_(kept, kept)], mlest(x[:, kept]).standard_errors(kind).cov, rtol=1e-6)


def test_no_maximum_gives_nan_and_a_warning():
    with pytest.warns(MVNWarning):
        fit = mlest(table(4, missing=0))
    with pytest.warns(ConvergenceWarning, match="cannot be trusted"):
        assert np.isnan(fit.standard_errors().mean).all()


def test_a_streamed_fit_says_what_needs_the_rows():
    x = table(3000)
    fit = mlest(mvnjax.prepare_chunks(np.split(x, 3)))
    assert fit.n == 3000
    assert_allclose(fit.standard_errors().cov, mlest(x).standard_errors().cov, rtol=1e-6)
    assert_allclose(fit.impute(x[:60]), mlest(x).impute()[:60], atol=1e-6)
    for call in fit.impute, lambda: fit.standard_errors("sandwich"):
        with pytest.raises(ValidationError, match="needs the rows themselves.*streamed"):
            call()


def test_refusals():
    with pytest.raises(ValidationError, match="choices are observed"):
        mlest(table()).standard_errors("robust")
    with pytest.raises(ValidationError, match="DPER"):
        mlest(table(), algorithm="dper").standard_errors()
    with pytest.raises(mvnjax.TooLargeError, match="needs about"):
        mlest(np.random.default_rng(0).standard_normal((1200, 800))).standard_errors()
