"""One model gives one set of means, however it and its columns are spelled."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import MVNWarning, ValidationError

from helpers.oracles import trial

DATA = trial()
MODEL = "chg ~ base + arm * visit"


def fit(formula, data=DATA, **options):
    return mvnjax.mmrm(formula, data, subject="id", visit="visit", **options)


def means(formula, data=DATA, arm="arm"):
    return fit(formula, data).lsmeans(arm, "visit").estimate


AWKWARD = ["a b", "a b c", "Site (pooled)", "x", "e", "class", "center", "C", "log", "np", "1st", "a.b", "a~b", "a|b"]
AWKWARD += ["it's", 'say "x"', "a:b", "größe", "µg/l", "a+b", "[0]", "_column_0_", "100%"]


@pytest.mark.slow
@given(st.lists(st.sampled_from(AWKWARD), min_size=4, max_size=4, unique=True))
def test_renaming_columns_changes_no_mean(names):
    data, old = DATA.assign(post=DATA.chg + DATA.base), ["post", "base", "site", "arm"]
    formula = "`{0}` - `{1}` ~ center(np.exp(`{1}` / 30)) + log(`{1}`) + C(`{2}`) + `{3}` * visit"
    want = means(formula.format(*old).replace("`", ""), data)
    renamed = data.rename(columns=dict(zip(old, names, strict=True)))
    assert_allclose(means(formula.format(*names), renamed, names[3]), want, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("I(base - base.mean())", "base"),
        ("I(base / np.max(base))", "base"),
        ("{(base - base.mean()) / base.std()}", "scale(base)"),
        ("log(base.line)", "log(base)"),
        ("Q('base.line')", "base"),
        ("C(site + 0)", "C(site)"),
        ("C(site, contr.sum)", "C(site)"),
        ("C(base > 25)", "is_high"),
    ],
)
def test_two_spellings_of_one_model(formula, plain):
    data = DATA.assign(**{"base.line": DATA.base, "is_high": DATA.base > 25})
    one, other = (fit(f"chg ~ {terms} + arm * visit", data) for terms in (formula, plain))
    assert_allclose(one.lsmeans("arm", "visit").estimate, other.lsmeans("arm", "visit").estimate, atol=1e-7)
    assert_allclose(one.predict(data[:4], conditional=False), other.predict(data[:4], conditional=False), atol=1e-7)
    assert_allclose(one.anova().statistic[-1], other.anova().statistic[-1], rtol=1e-6)


def test_coefficients_are_named_as_the_formula_is_written():
    names = fit("chg ~ C(`the site`) + `base line`", DATA.rename(columns={"site": "the site", "base": "base line"}))
    assert names.coefficients().names[1::3] == ("C(`the site`)[T.102.0]", "base line")


def test_a_term_that_depends_on_other_rows_gives_no_means():
    with pytest.raises(ValidationError, match=r"base.rank\(\).*other rows"):
        means("chg ~ I(base.rank()) + arm * visit")


def test_levels_outside_the_fit():
    with pytest.raises(ValidationError, match="level 'Active'"):
        fit("chg ~ C(arm, levels=['Placebo']) + visit")
    with pytest.warns(MVNWarning, match="'site' that the fit did not have"):
        found = fit("chg ~ C(site) + arm * visit").predict(DATA[:2].assign(site=[999, 101]), conditional=False)
    assert np.isnan(found[0]) and np.isfinite(found[1])


def test_a_scaled_outcome_keeps_its_scale_in_predictions():
    assert_allclose(fit("scale(chg) ~ arm * visit").predict(DATA[:1]), (DATA.chg[0] - DATA.chg.mean()) / DATA.chg.std())


def test_time_follows_the_visit_in_means():
    found = fit("chg ~ arm * week")
    slope = found.coefficients().to_frame().estimate
    want = slope["arm[T.Placebo]"] + slope["arm[T.Placebo]:week"] * np.array([2, 4, 8, 12])
    assert_allclose(found.compare("arm", "visit").estimate, want)


@pytest.mark.parametrize("coding", ["levels=['Placebo', 'Active']", "Treatment('Placebo')"])
def test_the_formulas_reference_is_that_of_comparisons(coding):
    found = fit(f"chg ~ base + C(arm, {coding}) * visit").compare("arm", "visit")
    assert_allclose(found.estimate, -fit(MODEL).compare("arm", "visit").estimate)


def test_named_contrasts_go_by_name():
    found, row = fit(MODEL), {"base": 2.0, "arm[T.Placebo]": 1.0}
    for same in pd.Series(row), pd.DataFrame([row]), [pd.Series(row)], [row]:
        assert found.contrast(same).estimate == found.contrast(row).estimate


def relabelled(labels):
    return DATA.assign(visit=DATA.week.map(dict(zip([2, 4, 8, 12], labels, strict=True))))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (relabelled(["Day 1", "Day 15", "Week 4", "Month 3"]), "order of the visits"),
        (relabelled(["Screening", "Induction", "Maintenance", "Exit"]), "order of the visits"),
        (relabelled(["30/01/2024", "13/02/2024", "12/03/2024", "09/04/2024"]), "order of the visits"),
        (DATA.astype({"visit": "category"}), "'Week 12', 'Week 2'"),
        (DATA.assign(arm=DATA.arm.where(DATA.site > 101, DATA.arm.str.upper())), "only in case or spaces"),
        (DATA.assign(arm=DATA.arm.where(DATA.site > 101, " ")), "Blank text is a level of column 'arm'"),
        (DATA.assign(chg=DATA.chg.where(DATA.week > 2, 0)), "same for every subject at visit 'Week 2'"),
    ],
)
def test_doubts(data, message):
    with pytest.warns(MVNWarning, match=message):
        fit(MODEL, data, covariance="ar1")


@pytest.mark.parametrize(
    "visits",
    [
        ["Baseline", "Week 2", "Week 4", "Week 12"],
        ["Day 1", "Day 15", "Week 4", "Week 12"],
        list(pd.to_timedelta([2, 9, 10, 100], "D")),
    ],
)
def test_an_evident_order_draws_no_warning(visits):
    found = fit(MODEL, relabelled(visits), covariance="ar1")
    assert_allclose(
        found.lsmeans("arm", "visit").estimate, fit(MODEL, covariance="ar1").lsmeans("arm", "visit").estimate
    )


def test_a_missed_visit_may_have_weight_zero():
    assert fit(MODEL, DATA.assign(w=DATA.chg.notna() * 1.0), weights="w").deviance == fit(MODEL).deviance
