"""Filling cells once or many times, and pooling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvnjax import MVNWarning, ValidationError, datasets, mlest, multiple_impute, pool

from helpers.oracles import NAN, conditional, table


def test_conditional_means_and_deviations_for_new_rows(engine):
    fit, new = mlest(table()), table(seed=1, missing=0.4)
    new[3] = NAN
    filled, sd = fit.impute(new, return_std=True)
    want = [conditional(fit.muhat, fit.sigmahat, row) for row in new]
    assert_allclose(filled, [mean for mean, _ in want], atol=1e-12)
    assert_allclose(sd**2, [np.diag(cov) for _, cov in want], atol=1e-12)
    assert_array_equal(filled[~np.isnan(new)], new[~np.isnan(new)])
    assert_array_equal(filled[3], fit.muhat)
    assert_allclose(fit.impute(new[:1]), filled[:1])
    assert fit.impute(new[:0]).shape == (0, 4)


def test_the_fitted_table_keeps_its_rows_and_its_mean():
    x = np.insert(table(), 5, NAN, axis=0)
    with pytest.warns(MVNWarning, match="Dropped"):
        fit = mlest(x)
    assert fit.impute().shape == x.shape
    assert_allclose(fit.impute().mean(0), fit.muhat, atol=1e-7)


@pytest.mark.parametrize(("new", "message"), [(table(p=3), "4 columns"), (np.full((1, 4), np.inf), "infinite")])
def test_rows_that_do_not_fit(new, message):
    with pytest.raises(ValidationError, match=message):
        mlest(table()).impute(new)


def test_draws_are_reproducible_and_keep_observed_cells():
    x = table()
    first, again, other = (np.array(multiple_impute(x, 3, seed=seed)) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first[:, ~np.isnan(x)] == x[~np.isnan(x)]).all()
    assert (first[:, np.isnan(x)] != other[:, np.isnan(x)]).all() and np.isfinite(first).all()


def test_draws_carry_the_uncertainty_of_the_parameters():
    x = table(missing=0)
    x[25:, 3] = NAN
    fit, tables = mlest(x), np.array(multiple_impute(x, 400))
    pooled = pool(tables.mean(1), tables.var(1, ddof=1) / 60)
    assert_allclose(pooled.estimate, fit.muhat, atol=0.08)
    assert_allclose(pooled.standard_error, fit.standard_errors().mean, rtol=0.08)


def test_a_resample_with_no_maximum_is_replaced_and_reported():
    with pytest.warns(MVNWarning, match="of the 5 bootstrap resamples|are negative"):
        tables = multiple_impute(datasets.missvals, 5)
    assert len(tables) == 5 and np.abs(tables).max() < 1000 and "no maximum" in tables.warnings[0]


def test_no_draws_is_an_error():
    with pytest.raises(ValidationError, match="m must"):
        multiple_impute(table(), 0)
