"""Unequally spaced visits, means at chosen values, and other tests of a table of estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student
from statsmodels.stats.multitest import multipletests

import mvnjax
from mvnjax import ValidationError

TRIAL = mvnjax.datasets.trial.assign(week=lambda table: table.visit.astype(str).str[5:].astype(int))


def mmrm(formula="change ~ baseline * arm + site + arm * visit", data=TRIAL, visit="visit", **options):
    return mvnjax.mmrm(formula, data, subject="id", visit=visit, **options)


def test_equal_steps_give_the_autoregression():
    steps = TRIAL.assign(step=7.5 * TRIAL.week.rank(method="dense"))
    assert_allclose(mmrm(data=steps, covariance="sp_exp", time="step").sigmahat, mmrm(covariance="ar1").sigmahat)


@pytest.mark.parametrize(
    "time", [TRIAL.week * 1e6, -TRIAL.week, pd.Timestamp("2020") + pd.to_timedelta(TRIAL.week, "W")]
)
def test_the_unit_of_time_does_not_matter(time):
    want = mmrm("change ~ arm * week", visit="week", covariance="sp_exp")
    got = mmrm("change ~ arm * visit", TRIAL.assign(time=time.mask(TRIAL.index == 0)), covariance="sp_exp", time="time")
    assert got.converged and got.n == want.n
    assert_allclose(got.sigmahat, want.sigmahat, rtol=1e-8)


@pytest.mark.parametrize("rho", [-0.8, -0.1])
def test_no_positive_correlation_gives_independence(rho):
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), rho ** abs(np.subtract.outer(*[range(3)] * 2)), 300)
    table = {"id": np.arange(900) // 3, "visit": np.tile([0, 1, 2.5], 300), "y": y.ravel()}
    fit = mmrm("y ~ 1", table, covariance="sp_exp")
    assert fit.converged
    assert_allclose(fit.sigmahat, y.var(ddof=1) * np.eye(3), atol=1e-7)
    assert_allclose(fit.coefficients().df, 899, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "sp_exp"}, "'visit' holds text"),
        ({"covariance": "sp_exp", "time": "baseline"}, "visit 'Week 2' has"),
        ({"covariance": "sp_exp", "time": "day"}, "no column 'day'"),
        ({"time": "week"}, "Only covariance='sp_exp'"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(ValidationError, match=message):
        mmrm(**options)


def test_means_at_chosen_values_are_averaged_predictions():
    fit = mmrm()
    levels = [["placebo", "treatment"], ["A", "C"], ["Week 8", "Week 12"], [20, 31]]
    grid = pd.MultiIndex.from_product(levels, names=["arm", "site", "visit", "baseline"]).to_frame(index=False)
    want = fit.predict(grid.assign(id=range(len(grid)))).reshape(2, -1).mean(1)
    at = {"site": ["A", "C"], "visit": ("Week 12", "Week 8"), "baseline": np.array([20, 31])}
    assert_allclose(fit.lsmeans("arm", at=at).estimate, want)
    assert_allclose(fit.compare("arm", at=at).estimate, np.diff(want))
    assert fit.compare("arm", "visit", at=at).names == ("treatment - placebo, Week 8", "treatment - placebo, Week 12")


def test_a_chosen_visit_brings_its_time():
    fit = mmrm("change ~ site + arm * week")
    for margins in "equal", "observed":
        by_visit = fit.lsmeans("arm", "visit", margins=margins).estimate
        chosen = fit.lsmeans("arm", at={"visit": "Week 12"}, margins=margins).estimate
        assert_allclose(np.diff(chosen), np.diff(by_visit[-2:]))


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"age": 3}, "names column 'age'"),
        ({"site": "Z"}, "no level 'Z'"),
        ({"baseline": "a"}, "finite"),
        ({"site": []}, "nothing"),
    ],
)
def test_bad_values(at, message):
    with pytest.raises(ValidationError, match=message):
        mmrm().lsmeans("arm", at=at)


def test_one_sided_and_adjusted_tests():
    table = mmrm().compare("arm", "visit")
    statistic = (table.estimate + 2) / table.standard_error
    assert_allclose(table.test().p_value, table.p_value)
    assert_allclose(table.test(-2, "greater").p_value, student.sf(statistic, table.df))
    assert_allclose(table.test(-2, "less").p_value, student.cdf(statistic, table.df))
    for adjust in "holm", "bonferroni":
        assert_allclose(table.test(adjust=adjust).p_value, multipletests(table.p_value, method=adjust)[1])
    assert "> -2" in table.test(-2, "greater", "holm").summary() and table.test(-2).to_dict()["null"] == [-2] * 4
    for bad in {"null": [1, 2]}, {"alternative": "larger"}, {"adjust": "fdr"}:
        with pytest.raises(ValidationError, match=next(iter(bad))):
            table.test(**bad)


def test_rows_with_no_value_are_not_counted():
    table = mvnjax.Estimates(np.array([2, np.nan, 3]), np.ones(3), np.full(3, np.inf), 0, 0, 0)
    assert_allclose(table.test(adjust="bonferroni").p_value, 2 * table.test().p_value)
    pooled = mvnjax.pool([1, 1.2, 0.9], [0.1, 0.1, 0.2])
    assert pooled.test(alternative="greater", adjust="holm").p_value == pytest.approx(pooled.p_value / 2)
