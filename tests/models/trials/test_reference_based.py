"""Reference-based imputation against R's rbmi, against refitting by hand, and on awkward trials."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.formula.api import ols

import mvnjax
from mvnjax import ConvergenceWarning, MVNWarning, ValidationError

from helpers.oracles import trial
from helpers.references import reference

TRIAL, FORMULA = mvnjax.datasets.trial, "change ~ baseline + site + arm * visit"
SMALL = TRIAL[:160]
ROLES = {"subject": "id", "visit": "visit", "arm": "arm", "reference": "placebo"}


def analyse(data=TRIAL, formula=FORMULA, **options):
    return mvnjax.reference_based(formula, data, **ROLES | options)


def event(subject="S001", visit="Week 4", strategy="JR", **more):
    return pd.DataFrame({"id": np.atleast_1d(subject), "visit": visit, "strategy": strategy} | more)


def assert_same(got, want):
    assert_allclose(got.lsmeans().to_frame(), want.lsmeans().to_frame(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("case", reference("rbmi")["cases"], ids=lambda case: case["events"]["strategy"][-1])
def test_equal_to_rbmi(case):
    """rbmi's optimiser stops about 1e-4 standard errors short."""
    options = {"covariance": case["covariance"], "group": "arm" if case["grouped"] else None}
    strategy, *others = set(case["events"]["strategy"])
    found = analyse(**options, **{"events": case["events"]} if others else {"strategy": strategy.lower()})
    assert found.converged
    for name, delta in ("plain", None), ("shifted", {"treatment": 3, "placebo": -1}):
        for table, want in case[name].items():
            got = getattr(found, table)(delta)
            for figure, values in want.items():
                assert_allclose((getattr(got, figure) - values) / want["standard_error"], 0, atol=1e-3)


def by_hand(filled):
    last = filled[filled.visit == "Week 12"]
    fit = ols("change ~ arm + baseline + site", last.astype({"site": str})).fit()
    return fit.params.iloc[1], fit.bse.iloc[1] ** 2, fit.df_resid


@pytest.mark.parametrize("covariance", ["us", "ar1h"])
def test_the_jackknife_is_a_refit_without_each_subject(covariance):
    """One subject is alone at its site, so one resample has a smaller design."""
    data = SMALL.assign(site=SMALL.site.astype(str).mask(SMALL.id == "S001", "alone"))

    def estimate(rows):
        model = mvnjax.mmrm(FORMULA, rows, subject="id", visit="visit", covariance=covariance)
        return by_hand(rows.assign(change=model.predict(rows)))[0]

    found = analyse(data, strategy="MAR", covariance=covariance)
    each = [estimate(data[data.id != subject]) for subject in data.id.unique()]
    assert found.converged
    assert_allclose(found.compare().estimate[-1], estimate(data), rtol=1e-8)
    assert_allclose(found.compare().standard_error[-1], np.std(each) * (len(each) - 1) ** 0.5, rtol=1e-7)


def test_multiple_imputation_pools_the_filled_tables():
    found, jackknife = analyse(method="multiple", m=60, seed=1), analyse()
    has_left = TRIAL.change[::-1].notna().groupby(TRIAL.id).cumsum()[::-1] == 0
    shift = 2 * (has_left & (TRIAL.arm == "treatment"))
    estimates, variances, df = zip(*(by_hand(t.assign(change=t.change + shift)) for t in found.filled), strict=True)
    want = mvnjax.pool(estimates, variances, df[0]).to_frame().iloc[0, :6]
    assert_allclose(found.compare({"treatment": 2}).to_frame().iloc[-1], want, rtol=1e-9)
    assert abs(found.compare().estimate[-1] - jackknife.compare().estimate[-1]) < 0.2
    assert found.compare().standard_error[-1] > jackknife.compare().standard_error[-1]
    assert_array_equal(analyse(method="multiple", m=60, seed=1).filled.stacked().change, found.filled.stacked().change)


def test_draws_have_the_conditional_spread():
    found = analyse(strategy="MAR", method="multiple", m=400)
    cov = mvnjax.mmrm(FORMULA, TRIAL, subject="id", visit="visit").sigmahat
    lacks_last = (TRIAL.change.isna().to_numpy().reshape(-1, 4) == [0, 0, 0, 1]).all(1)
    draws = np.array([table.change.to_numpy().reshape(-1, 4)[lacks_last, 3] for table in found.filled])
    assert draws.var(0).mean() == pytest.approx(1 / np.linalg.inv(cov)[3, 3], rel=0.1)


@pytest.mark.parametrize("options", [{}, {"method": "multiple", "m": 5}])
def test_tipping_points_and_grids(options):
    found = analyse(**options)
    for arm, alpha, held in ("treatment", 0.05, {}), ("placebo", 0.01, {"treatment": 1}):
        points = found.tipping_point(arm, "Week 8", alpha, delta=held)
        assert len(points) == 2 and abs(points[0]) < abs(points[1])
        assert_allclose([found.compare(held | {arm: point}).p_value[2] for point in points], alpha, rtol=1e-9)
    assert not len(found.tipping_point("treatment", "Week 2")) + len(found.tipping_point("treatment", alpha=1e-40))
    grid = found.tipping_grid({"placebo": [-1, 0], "treatment": [0, 2, 4]})
    assert grid.p_value.shape == (2, 3)
    assert_allclose(grid.to_frame().iloc[1], found.compare({"placebo": -1, "treatment": 2}).to_frame().iloc[-1])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, lambda t: t.to_dict("list")])
def test_missed_visits_may_be_absent_rows(kind):
    whole = SMALL.astype({"visit": str}).assign(
        week=np.tile([2, 4, 8, 12], 40), age=np.arange(160) // 4, lab=range(160)
    )
    formula = "change ~ baseline + arm * week"
    found = analyse(kind(whole.dropna().sample(frac=1, random_state=0).reset_index(drop=True)), formula)
    assert_same(found, analyse(whole, formula))
    filled = found.filled.to_pandas() if hasattr(found.filled, "to_pandas") else pd.DataFrame(found.filled)
    assert type(found.filled) is type(kind(whole)) and list(filled) == list(whole)
    assert (filled.drop(columns=["change", "lab"]) == whole.drop(columns=["change", "lab"])).all(axis=None)
    assert filled.change.notna().all() and (filled.lab.isna() == whole.change.isna()).all()
    assert_array_equal(filled.change[whole.change.notna()], whole.change.dropna())


def test_a_subject_with_no_outcome_gets_the_reference_mean():
    subject = SMALL.id[SMALL.arm == "treatment"].iloc[0]
    data = SMALL.assign(change=SMALL.change.mask(SMALL.id == subject))
    model, rows = mvnjax.mmrm(FORMULA, data, subject="id", visit="visit"), data[data.id == subject]
    for strategy in "JR", "CIR", "CR":
        found = analyse(data, strategy=strategy)
        assert found.n_subjects == 40
        assert_allclose(found.filled.change[rows.index], model.predict(rows.assign(arm="placebo")))
    with pytest.raises(ValidationError, match=f"LMCF.*{subject}"):
        analyse(data, strategy="LMCF")


def test_one_visit_and_three_numbered_arms():
    data = trial(arms=(0, 10, 20)).query("visit == visit.max()")
    data = data.assign(chg=data.chg.mask(np.arange(len(data)) % 7 == 0))
    found = mvnjax.reference_based("chg ~ arm", data, subject="id", visit="visit", arm="arm", reference=10)
    filled = data.chg.fillna(data.chg[data.arm == 10].mean()).groupby(data.arm).mean()
    assert found.converged and [name.split(",")[0] for name in found.compare().names] == ["0 - 10", "20 - 10"]
    assert_allclose(found.compare().estimate, filled[[0, 20]] - filled[10])
    point = found.tipping_point(10, alpha=0.5, tested=20)[0]
    assert found.compare({10: point}).p_value[1] == pytest.approx(0.5)
    with pytest.raises(ValidationError, match="tested="):
        found.tipping_point(10)


@pytest.mark.filterwarnings("ignore:.*dose.visit.* as aliased")  # one of its spellings has a spare column
def test_one_model_in_other_words():
    want = analyse(SMALL, "change ~ baseline + arm * visit")
    data = SMALL.assign(post=SMALL.change + SMALL.baseline, dose=50.0 * (SMALL.arm == "treatment"))
    found = analyse(data, "post - baseline ~ center(baseline) + C(arm) + visit + dose:visit", covariates=["baseline"])
    assert_same(found, want)
    assert_allclose(found.filled["post - baseline"], want.filled.change)
    assert_same(analyse(SMALL, events=event()[:0]), analyse(SMALL, strategy="MAR"))


def test_a_structure_of_your_own():
    symmetric = mvnjax.Structure([20.0, 10.0], lambda theta: theta[0] * np.eye(4) + theta[1] * np.ones((4, 4)))
    assert_same(analyse(SMALL, covariance=symmetric), analyse(SMALL, covariance="cs"))


def test_a_resample_that_fails_is_named():
    """Five outcomes at the last visit leave its regression on the other three one df."""
    data = SMALL[SMALL.groupby("id").change.transform("count") == 4]
    kept = data.id.unique()[:6]
    data = data.assign(change=data.change.mask((data.visit == "Week 12") & ~data.id.isin(kept)))
    with pytest.warns(ConvergenceWarning, match=f"did not converge in .* without subjects '{kept[0]}'"):
        found = analyse(data, "change ~ arm * visit")
    assert not found.converged and "NOT converged" in found.summary()


def test_a_resample_that_lacks_a_level_is_named():
    data = SMALL.assign(site=SMALL.site.astype(str).mask(SMALL.id.isin(["S001", "S002"]), "rare"))
    data = data.assign(change=data.change.mask(data.id == "S002"))
    with pytest.warns(ConvergenceWarning, match="no outcome in the resample without subject 'S001'"):
        assert not analyse(data).converged
    with pytest.warns(MVNWarning, match="no outcome in the bootstrap sample for tables"):
        assert np.isfinite(analyse(data, method="multiple", m=20, covariance="cs").compare().p_value).all()


def changed(column, row, value):
    return {"data": TRIAL.assign(**{column: TRIAL[column].mask(TRIAL.index == row, value)})}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": event(["S001", "S999"])}, "Row 1 of the events.*unknown subject 'S999'"),
        ({"events": event(visit="Week 5")}, "Row 0 of the events.*unknown visit 'Week 5'"),
        ({"events": event(visit=None)}, "Row 0 of the events.*no visit"),
        ({"events": event(strategy="J2R")}, "Row 0 of the events.*unknown strategy 'J2R'"),
        ({"events": event(arm="active")}, "Row 0 of the events.*unknown arm 'active'"),
        ({"events": event(arm="treatment")}, "'S001' in another arm"),
        ({"events": event(["S002", "S001", "S002"])}, "'S002' has more than one event, in rows 0 and 2"),
        ({"events": event(visit="Week 2", strategy="lmcf")}, "LMCF.*'S001'"),
        ({"events": event()[["id", "visit"]]}, "lacks column 'strategy'"),
        (changed("arm", 1, "treatment"), "'S001' is in arms"),
        (changed("baseline", 1, np.nan), "'S001' has no value of column 'baseline' at visit 'Week 4'"),
        (changed("id", 1, None), "Row 1 .* nothing in column 'id'"),
        (changed("change", 1, np.inf), "not finite in the outcome"),
        ({"data": TRIAL.assign(baseline=np.arange(480.0)).dropna()}, "no value of column 'baseline'"),
        ({"data": TRIAL.query("arm == 'treatment' or visit != 'Week 12'")}, "cannot estimate the mean"),
        ({"data": TRIAL.query("arm == 'placebo'")}, "one arm"),
        ({"formula": "change ~ baseline + visit"}, "must hold the column of arms"),
        ({"reference": "Placebo"}, "no level 'Placebo'"),
        ({"strategy": "BOCF"}, "Unknown strategy"),
        ({"covariates": ["age"]}, "age"),
        ({"covariates": ["id"]}, "too few subjects"),
        ({"m": 20}, "method='multiple'"),
        ({"method": "multiple", "m": 1}, "from 2 up"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValidationError, match=message):
        analyse(**options)


def test_the_result_is_stored_and_shown(capsys):
    found = analyse(SMALL, verbose=True)
    assert "40 of 40 resamples" in capsys.readouterr().err
    opened = pickle.loads(pickle.dumps(found))
    assert opened.summary() == found.summary() and opened.filled.equals(found.filled)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["compare"] == found.compare().to_dict()
    for bad in {"active": 1}, {"treatment": np.nan}, {"treatment": [1, 2]}, 2:
        with pytest.raises(ValidationError, match="no level|maps arms"):
            found.compare(bad)
