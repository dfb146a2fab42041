"""The model for repeated measures against R's stored values, identities, and awkward tables."""

import json
import pickle
import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ttest_rel
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import mvnjax
from mvnjax import ConvergenceWarning, MVNWarning, TooLargeError, ValidationError, datasets, mlest

from helpers.oracles import NAN, conditional, distance, table
from helpers.references import reference

TRIAL, FORMULA = datasets.trial.assign(weight=1.5 + np.sin(np.arange(1, 481))), "change ~ baseline + site + arm * visit"
TRIAL["week"] = TRIAL.visit.astype(str).str[5:].astype(int)
CASES = reference("mmrm")["cases"]


def mmrm(formula=FORMULA, data=TRIAL, **options):
    return mvnjax.mmrm(formula, data, **{"subject": "id", "visit": "visit"} | options)


def long(x):
    ids, visits = np.indices(x.shape).reshape(2, -1)
    return {"id": ids, "visit": visits, "y": x.ravel()}


def assert_same(got, want, rtol=1e-7):
    assert_allclose(got.to_frame(), want.to_frame(), rtol=rtol, atol=1e-9)


def at_our_visits(case):
    """For `sp_exp`, R gives the covariance of two visits that are one unit apart."""
    cov, weeks = np.array(case["sigmahat"]), np.array([2, 4, 8, 12])
    return cov[0, 0] * (cov[0, 1] / cov[0, 0]) ** abs(weeks[:, None] - weeks) if case["covariance"] == "sp_exp" else cov


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["covariance"])
def test_equal_to_r(case):
    options = {"covariance": case["covariance"], "reml": case["reml"]}
    options |= {"group": "arm" if case["group"] else None, "weights": "weight" if case["weighted"] else None}
    options |= {"time": "week"} if case["covariance"] == "sp_exp" else {}
    for df in {"satterthwaite", "kenward-roger"} & set(case):
        fit, want = mmrm(df=df, **options), case[df]
        assert fit.converged and fit.deviance == pytest.approx(case["deviance"], abs=1e-7)
        assert_allclose(fit.sigmahat, at_our_visits(case), rtol=1e-6)
        tables = {"lsmeans": fit.lsmeans("arm", "visit"), "compare": fit.compare("arm", "visit")}
        for name, got in (tables | {"observed": fit.lsmeans("arm", margins="observed")}).items():
            for figure, values in want[name].items():
                assert_allclose(getattr(got, figure), values, rtol=1e-6)
        tests = fit.anova().to_frame().loc["arm:visit"]
        assert_allclose([tests.statistic, tests.df], want["interaction"], rtol=1e-6)
    robust = mmrm(vcov="sandwich", **options).lsmeans("arm", "visit")
    assert_allclose(robust.standard_error, case["sandwich"], rtol=1e-6)
    assert (robust.df == 120 - 5).all()


def test_a_saturated_fit_is_mlests_and_so_are_its_predictions():
    fit, want = mmrm("y ~ visit", long(table()), reml=False), mlest(table())
    assert distance((fit.lsmeans("visit").estimate, fit.sigmahat), want) < 1e-7
    assert_allclose([fit.deviance, fit.aic - fit.deviance], [-2 * want.loglik_full, 28])
    assert_allclose(fit.bic - fit.deviance, 14 * np.log(60))
    assert_allclose(fit.predict(long(table())), want.impute().ravel(), atol=1e-6)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_two_complete_visits_give_the_paired_t_test(df):
    x = table(12, 2, 0)
    fit, want = mmrm("y ~ visit", long(x), df=df), ttest_rel(x[:, 1], x[:, 0])
    for got in fit.compare("visit"), fit.contrast([0, 1]), fit.contrast({"visit[T.1]": 1}):
        assert_allclose([got.df[0], got.p_value[0], got.lower[0]], [11, want.pvalue, want.confidence_interval().low])


@pytest.mark.parametrize("covariance", ["us", "cs", "ar1", "toeph", "adh"])
def test_one_visit_is_an_analysis_of_covariance(covariance):
    last = TRIAL[TRIAL.visit == "Week 12"]
    fit = mmrm("change ~ baseline + C(site) * arm", last, covariance=covariance)
    want = anova_lm(ols("change ~ baseline + C(site, Sum) * C(arm, Sum)", last).fit(), typ=3)
    assert fit.converged and fit.aic == pytest.approx(fit.deviance + 2)
    assert_allclose(sorted(fit.anova().p_value), sorted(want["PR(>F)"].iloc[1:-1]))


@pytest.mark.parametrize("covariance", ["us", "ar1h", "cs"])
def test_units_change_nothing(covariance):
    want = mmrm(covariance=covariance)
    for unit, shift in (1e-9, 0), (1e9, 0), (1, 1e8):
        data = TRIAL.assign(change=TRIAL.change * unit + shift, baseline=TRIAL.baseline / unit + shift / 100)
        fit = mmrm(data=data, covariance=covariance)
        assert fit.converged and np.allclose(fit.sigmahat / unit**2, want.sigmahat, rtol=1e-6, atol=0)
        assert_allclose(fit.compare("arm", "visit").p_value, want.compare("arm", "visit").p_value, rtol=1e-5)
        assert_allclose(fit.anova().statistic, want.anova().statistic, rtol=1e-5)


def test_visits_on_very_different_scales_and_a_negative_correlation():
    x = table(80, 3, 0.1, rho=-0.45) * [1e-2, 1, 1e2]
    fit = mmrm("y ~ visit", long(x), reml=False)
    assert fit.converged and distance((fit.lsmeans("visit").estimate, fit.sigmahat), mlest(x)) < 1e-7
    for covariance in "cs", "ar1":
        assert mmrm("y ~ visit", long(table(80, 2, 0.1, rho=-0.8)), covariance=covariance).sigmahat[0, 1] < 0


def test_any_container_any_order_of_rows_and_absent_rows():
    want, shuffled = mmrm(), TRIAL.dropna().sample(frac=1, random_state=0)
    arrow = pa.Table.from_pandas(shuffled)
    coded = arrow.set_column(4, "visit", arrow["visit"].dictionary_encode())
    for data in shuffled, arrow, coded, pl.from_arrow(arrow).lazy(), pl.from_arrow(coded), shuffled.to_dict("list"):
        fit = mmrm(data=data)
        assert fit.visits == ("Week 2", "Week 4", "Week 8", "Week 12")
        assert_same(fit.compare("arm", "visit"), want.compare("arm", "visit"))
    backwards = TRIAL.assign(visit=pd.Categorical(TRIAL.visit, ["never", *want.visits[::-1]]))
    assert_allclose(mmrm(data=backwards).sigmahat, want.sigmahat[::-1, ::-1])


def test_formulas_with_calls_odd_names_and_wrapped_factors():
    data = TRIAL.assign(dose=(TRIAL.arm == "treatment") * 10).rename(columns={"baseline": "base line", "change": "y.1"})
    fit = mmrm("I(`y.1` + 0) ~ center(`base line`) + site + C(dose) * visit", data)
    assert_same(fit.lsmeans("dose", "visit"), mmrm().lsmeans("arm", "visit"))
    assert fit.compare("dose", "visit", reference=10).names[0] == "0 - 10, Week 2"
    assert_allclose(fit.anova().statistic, mmrm().anova().statistic)


def test_aliased_columns_and_empty_cells():
    with pytest.warns(MVNWarning, match="'twice' of the design"):
        fit = mmrm(FORMULA + " + twice", TRIAL.assign(twice=2 * TRIAL.baseline + 1))
    assert_same(fit.lsmeans("arm", "visit"), mmrm().lsmeans("arm", "visit"))
    assert np.isnan(fit.coefficients().to_frame().estimate.twice) and np.isnan(fit.contrast({"twice": 1}).estimate)
    assert_allclose(fit.anova().to_frame().drop("twice"), mmrm().anova().to_frame())
    with pytest.warns(MVNWarning, match=r"arm\[T.treatment\]:visit\[T.Week 12\]"):
        fit = mmrm(data=TRIAL[(TRIAL.arm == "placebo") | (TRIAL.visit != "Week 12")])
    assert np.isnan(fit.lsmeans("arm", "visit").estimate).tolist() == [False] * 7 + [True]
    tests = fit.anova().to_frame()
    assert (
        fit.converged
        and np.isnan(tests.statistic.arm)
        and tests.num_df["arm:visit"] == 2
        and "null" in json.dumps(fit.to_dict(), allow_nan=False)
    )


def test_missing_covariates_and_visits_never_together():
    with pytest.warns(MVNWarning, match="Dropped 3 rows .* 'baseline'"):
        assert (
            mmrm(data=TRIAL.assign(baseline=TRIAL.baseline.mask(TRIAL.change.notna().cumsum() <= 3))).n == mmrm().n - 3
        )
    x = table(80, 3, 0)
    x[:40, 0] = x[40:, 2] = NAN
    with pytest.warns(MVNWarning, match=r"together: \(0, 2\)"):
        fit = mmrm("y ~ visit", long(x))
    assert fit.converged and np.isnan(fit.sigmahat).sum() == 2 and np.isfinite(fit.anova().df).all()
    assert np.isfinite(mmrm("y ~ visit", long(x), covariance="ar1").sigmahat).all()


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("trouble", ["few subjects", "one at the last visit", "a constant visit"])
def test_no_maximum_is_reported(trouble, reml):
    x = table(4 if trouble == "few subjects" else 30, 5, 0)
    x[1:, 4] = {"few subjects": x[1:, 4], "one at the last visit": NAN, "a constant visit": x[0, 4]}[trouble]
    with pytest.warns(ConvergenceWarning, match="1 outcome at visit 4.*simpler" if "last" in trouble else "simpler"):
        fit = mmrm("y ~ visit", long(x), reml=reml)
    assert not fit.converged and "NOT converged" in fit.summary()
    with pytest.warns(MVNWarning, match="same for every") if trouble == "a constant visit" else nullcontext():
        assert mmrm("y ~ visit", long(x), covariance="cs", reml=reml).converged


def test_predictions_with_groups_and_weights():
    fit, rows = mmrm(group="arm", weights="weight"), TRIAL[TRIAL.id == TRIAL.id[TRIAL.change.isna()].iloc[0]]
    mean, roots = fit.predict(rows, conditional=False), rows.weight.to_numpy() ** 0.5
    cov = fit.sigmahat[fit.groups.index(rows.arm.iloc[0])] / np.outer(roots, roots)
    assert_allclose(fit.predict(TRIAL)[rows.index], conditional(mean, cov, rows.change.to_numpy())[0])
    assert_array_equal(fit.predict(rows.drop(columns="change")[::-1]), mean[::-1])
    with pytest.warns(MVNWarning, match="'site'"):
        assert np.isnan(fit.predict(rows.assign(site=["Z", None, *rows.site[2:]]))).tolist() == [
            True,
            True,
            False,
            False,
        ]


def test_a_pickle_is_plain_and_whole():
    fit = mmrm(df="kenward-roger", group="arm")
    content = pickle.dumps(fit)
    assert b"formulaic" not in content and not re.search(rb"mvnjax\.(?!released)", content)
    assert pickle.loads(content).to_dict() == fit.to_dict() and pickle.loads(content).summary() == fit.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mmrm(data=pd.concat([TRIAL, TRIAL[5:6]])), "'S002' has visit 'Week 4' more than once"),
        (lambda: mmrm("change ~ age"), "age"),
        (lambda: mmrm("score ~ arm"), "no column 'score'"),
        (lambda: mmrm("arm ~ visit"), "'arm' holds other"),
        (lambda: mmrm("change ~ arm + us(visit | id)"), "covariance="),
        (lambda: mmrm("change + arm"), "formula must"),
        (lambda: mmrm("np.log(change) ~ arm"), "not finite in the outcome"),
        (lambda: mmrm("baseline ~ baseline + arm"), "no variance"),
        (lambda: mmrm(subject="patient"), "no column 'patient'"),
        (lambda: mmrm(covariance="un"), "'un'"),
        (lambda: mmrm(df="kenward-roger", reml=False), "needs reml"),
        (lambda: mmrm(group="visit"), "more than one level"),
        (lambda: mmrm(weights="change"), "weight"),
        (lambda: mmrm(data=table()), "long table"),
        (lambda: mmrm().lsmeans("baseline"), r"C\(name\)"),
        (lambda: mmrm().compare("arm", reference="none"), "'none'.*'placebo'"),
        (lambda: mmrm().contrast([1, 2]), "11 finite numbers"),
        (lambda: mmrm().predict(TRIAL.drop(columns="site")), "no column 'site'"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValidationError, match=message):
        call()


def test_days_in_place_of_visits_are_refused_at_once():
    with pytest.raises(TooLargeError, match="GB of memory.*scheduled"):
        mmrm("y ~ visit", {"id": np.arange(9000) // 3, "visit": np.arange(9000), "y": np.sin(np.arange(9000))})
