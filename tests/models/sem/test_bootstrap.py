from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import ConvergenceWarning, ValidationError
from mvnjax.models.sem.bootstrap import _weightings

from helpers.pupils import CASES, TABLE, THREE, fitted

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


@pytest.mark.filterwarnings("ignore:Found a negative", "ignore:The covariance of")
@pytest.mark.parametrize("name", ["mediation", "feedback", "sites_alike", "clusters", "latent_basis"])
@pytest.mark.parametrize("standardised", [False, True])
def test_each_resample_is_the_fit_of_its_rows(name, standardised):
    fit = fitted(CASES[name])
    weights = _weightings(fit._study, 9, np.random.default_rng(3))
    each = [fitted(CASES[name], weights=one) for one in weights]
    rows = np.array([one.estimates(standardised).estimate for one in each])
    table = fit.bootstrap(9, 3, standardised=standardised, level=0.6)
    assert_array_equal(table.estimate, fit.estimates(standardised).estimate)
    assert_allclose(table.standard_error, rows.std(0, ddof=1), rtol=1e-4, atol=1e-9)
    assert_allclose([table.lower, table.upper], np.sort(rows, 0)[[1, -2]], rtol=1e-4, atol=1e-5)
    assert_array_equal(table.p_value <= 0.4, ((table.lower > 0) | (table.upper < 0)) & (table.standard_error > 0))


@pytest.mark.parametrize("name", ["mediation", "clusters", "growth_by_site"])
def test_errors_are_near_the_sandwich(name):
    fit = fitted(CASES[name])
    assert_allclose(fit.bootstrap(500).standard_error, fit.estimates(kind="sandwich").standard_error, rtol=0.15)


def test_groups_keep_their_sizes_and_weights_count_rows():
    counts = np.arange(len(TABLE)) % 3 + 1
    study = fitted(CASES["sites_apart"], weights=counts)._study
    drawn = _weightings(study, 50, np.random.default_rng(0))
    assert_array_equal(
        np.transpose([drawn[:, rows].sum(1) for rows in study.members]), [study.sample.class_weights] * 50
    )
    with pytest.raises(ValidationError, match="cluster=range"):
        mvnjax.sem(THREE, TABLE, weights=counts / 2).bootstrap()


@pytest.mark.slow
def test_resamples_that_lose_the_rows_for_a_covariance_are_counted():
    table = TABLE[["x1", "a1", "c1"]].dropna().reset_index()
    is_odd = table.index % 2 == 1
    table = table.assign(a1=table.a1.mask(is_odd & (table.index > 2)), c1=table.c1.where(is_odd | (table.index < 3)))
    fit = mvnjax.sem("a1 + c1 ~ x1", table)
    lost = (_weightings(fit._study, 100, np.random.default_rng(0))[:, :3].sum(1) == 0).sum()
    with pytest.warns(ConvergenceWarning, match="of the 100 resamples failed") as caught:
        found = fit.bootstrap(100)
    failed = int(str(caught[0].message).split()[0])
    assert 0 < lost <= failed and f"from {100 - failed} of 100" in found.summary()


@pytest.mark.parametrize("crosses", [False, True])
def test_a_group_with_few_clusters(crosses):
    is_treated = TABLE.index < (20 if crosses else 24)
    with pytest.warns(mvnjax.MVNWarning, match="some group are in only 3 clusters"):
        fit = mvnjax.sem("a1 ~ x1", TABLE, is_treated, cluster="class")
    with pytest.warns(ConvergenceWarning, match="resamples failed") if crosses else nullcontext():
        assert np.isfinite(fit.bootstrap(200).standard_error).all()


def test_a_definition_that_some_resamples_lack():
    with pytest.warns(mvnjax.MVNWarning, match="no value for root"):
        table = mvnjax.sem("a1 ~ k*x3; root := sqrt(k)", TABLE).bootstrap(50)
    assert np.isnan(table.lower[-1]) and np.isfinite(table.lower[:-1]).all()


def test_seeds_and_progress(capsys):
    fit = mvnjax.sem(THREE, TABLE)
    assert_array_equal(fit.bootstrap(20, 1, progress=True).lower, fit.bootstrap(20, 1).lower)
    assert "20 of 20" in capsys.readouterr().err
    assert (fit.bootstrap(20, 1).lower != fit.bootstrap(20, 2).lower).any()
    for bad in {"resamples": 1}, {"seed": -1}, {"level": 95}:
        with pytest.raises(ValidationError, match=next(iter(bad))):
            fit.bootstrap(**bad)
