"""The limit for collinear columns, and telling them from nearly collinear ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvnjax import ConvergenceWarning, MVNWarning, little_mcar_test, mlest, mlest_grouped
from mvnjax.sklearn import GaussianImputer

from helpers.oracles import NAN, distance, table

X = np.c_[table(300, 4, 0.3, rho=0.9), np.eye(3)[np.arange(300) % 3, :2]]
EXTRA = {
    "dummies": 1 - X[:, 4] - X[:, 5],
    "total": X[:, :3].sum(1),
    "units": 1e6 + 1.8e-3 * X[:, 1],
    "all three": np.c_[1 - X[:, 4] - X[:, 5], X[:, :3].sum(1), 32 + 1.8 * X[:, 1]],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXTRA)
def test_the_other_columns_get_their_maximum(name, engine):
    x, want = np.c_[X, EXTRA[name]], mlest(X)
    with pytest.warns(ConvergenceWarning, match="no maximum.*They are collinear. The values"):
        fit, imputed = mlest(x), GaussianImputer().fit_transform(x)
    assert not fit.converged and distance((fit.muhat[:6], fit.sigmahat[:6, :6]), want) < 1e-5
    assert_allclose(imputed[:, :6], want.impute(), atol=1e-4)


def test_filled_cells_keep_the_relation_where_the_total_is_seen_without_an_item():
    whole = table(300, 3, 0)
    with pytest.warns(ConvergenceWarning, match="columns 0, 1, 2 and 3"):
        filled = mlest(np.where(np.isnan(table(300, 4, 0.25)), NAN, np.c_[whole, whole.sum(1)])).impute()
    assert_allclose(filled[:, :3].sum(1), filled[:, 3], atol=1e-6)


def test_with_classes_and_in_littles_test():
    x, groups = np.c_[X, EXTRA["total"]], np.arange(300) % 2
    with pytest.warns(MVNWarning):
        assert_allclose(mlest_grouped(x, groups).muhat[:, :6], mlest_grouped(X, groups).muhat, atol=1e-5)
        assert_allclose(little_mcar_test(x).statistic, little_mcar_test(X).statistic, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
@pytest.mark.parametrize("noise", [1e-4, 1e-5, 2e-6])
def test_nearly_collinear_columns_have_a_maximum(noise):
    for seed in range(10):
        x = table(40, 4, 0, seed)
        x[:, 3] = x[:, 0] + x[:, 1] + 3 * noise * np.random.default_rng(seed + 99).standard_normal(40)
        fit = mlest(np.where(np.isnan(table(40, 4, 0.2, seed + 1)), NAN, x))
        assert fit.converged or "0, 1 and 3 nearly collinear" in fit.warnings[0]


def test_too_few_rows_are_not_called_a_relation():
    with pytest.warns(MVNWarning) as caught:
        mlest(table(4, 5, 0))
    assert "4 rows cannot determine" in str(caught[0].message)


def test_dropped_rows_are_counted_as_rows():
    with pytest.warns(MVNWarning, match="Dropped 1 row "):
        mlest(np.r_[table(), [[NAN] * 4]], weights=np.full(61, 7.5))
