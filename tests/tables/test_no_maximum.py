"""Tables with too few rows for their columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import NAN, table

import mvnjax
from mvnjax import ConvergenceWarning, MVNWarning, SingularCovarianceError, Status, mlest


def test_a_complete_wide_table_gets_its_sample_moments_without_iterating():
    x = table(20, 150, 0)
    with pytest.warns(ConvergenceWarning, match="20 rows cannot determine the covariance of 150 columns"):
        fit = mlest(x)
    assert fit.n_iter == 0 and not fit.converged
    assert_allclose(fit.sigmahat, np.cov(x.T, ddof=0), atol=1e-6)


def test_counting_ends_every_fit_early():
    x = table(20, 40, 0.1)
    with pytest.warns(ConvergenceWarning, match="20 rows"):
        assert mlest(x).n_iter <= 30
    fits = mvnjax.fit_batch([x, x], ridge=[0, 1])
    assert fits[0].status == Status.singular and fits.n_iter[0] <= 3 and fits.converged[1]
    with pytest.raises(SingularCovarianceError, match="mlest_factors"):
        mlest(table(8, 1300, 0))


def test_the_rare_column_is_named_alone():
    frame = pd.DataFrame(table(120, 14, 0)).rename(columns={13: "new"})
    frame.loc[:110, "new"] = NAN
    with pytest.warns(MVNWarning) as caught:
        mlest(frame)
    assert "too few rows observe column 'new' (9)" in str(caught[0].message)


@pytest.mark.parametrize("limit", [5, 100, 400])
def test_max_iter_bounds_all_iterations(limit):
    with pytest.warns(MVNWarning):
        assert mlest(table(20, 8, 0.3), max_iter=limit).n_iter <= limit


def test_a_slope_that_the_data_do_not_identify_is_nan():
    x = table(200, 4, 0.05)
    x[:100, 0] = x[100:, 1] = NAN
    with pytest.warns(MVNWarning, match="together"):
        fit = mlest(x)
    assert np.isnan(fit.regress(0, [1]).estimate).all() and np.isfinite(fit.regress(0, [2]).estimate).all()
