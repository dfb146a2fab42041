"""The options and syntax of lavaan's scripts, beside other ways to fit the same model."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import MVNWarning, SampleMoments, ValidationError

from helpers.oracles import deviance
from helpers.pupils import CASES, TABLE, THREE, by_name, fitted

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
ONE = "A =~ a1 + a2 + a3 + a4"
COMPLETE = TABLE.iloc[:, :10].dropna()
ALIKE = {"group": "site", "equal": ["loadings", "intercepts"]}


def test_unit_variances_change_no_test():
    found, want = (mvnjax.sem(THREE, TABLE, **ALIKE, std_lv=choice).fit_measures() for choice in (True, False))
    assert found == pytest.approx(want, rel=1e-5)


@pytest.mark.parametrize("units", [{"a1": 1e3}, {"a2": 1e-6}, {"c1": 1e6, "c2": 1e6, "c3": 1e6}])
def test_unit_variances_on_any_scale(units):
    scaled = TABLE.assign(**{name: TABLE[name] * unit for name, unit in units.items()})
    found, want = (fitted(CASES["standardised_in_groups"], table) for table in (scaled, TABLE))
    assert found.n_iter == want.n_iter
    assert found.fit_measures()["chisq"] == pytest.approx(want.fit_measures()["chisq"])


def test_a_level_of_one_row_is_pointed_out():
    with pytest.warns(MVNWarning, match="Only one row has level 'Wset' of 'site'"):
        mvnjax.sem("x1 ~ site", TABLE.assign(site=TABLE.site.mask(TABLE.index == 5, "Wset")))


def test_a_blank_predictor_is_missing():
    blank, absent = (TABLE.assign(site=TABLE.site.mask(TABLE.index % 9 == 0, cell)) for cell in (" ", None))
    assert_allclose(mvnjax.sem("a1 ~ site", blank).params, mvnjax.sem("a1 ~ site", absent).params)


def test_fits_in_other_groups_are_not_compared():
    with pytest.raises(ValidationError, match="different groups"):
        mvnjax.sem(ONE, TABLE, **ALIKE).compare(mvnjax.sem(ONE, TABLE, TABLE.index % 3))


def test_partial_is_a_label_for_each_group():
    labelled = mvnjax.sem("A =~ a1 + c(j, k, m)*a2 + a3 + a4", TABLE, **ALIKE)
    assert mvnjax.sem(ONE, TABLE, **ALIKE, partial="A=~a2").fit_measures() == pytest.approx(labelled.fit_measures())


@pytest.mark.parametrize("absent", [None, np.nan, pd.NA, ""])
def test_a_row_with_no_group_is_left_out(absent):
    table = TABLE.assign(site=[absent] * 9 + list(TABLE.site[9:]))
    with pytest.warns(MVNWarning, match="9 rows with no group"):
        fit = mvnjax.sem(ONE, table, **ALIKE, cluster="class")
    want = mvnjax.sem(ONE, TABLE[9:], **ALIKE, cluster="class")
    assert fit.fit_measures() == pytest.approx(want.fit_measures())
    assert fit.scores()[:9].isna().all(axis=None)
    assert_allclose(fit.scores()[9:], want.scores(), atol=1e-7)


def test_an_item_that_one_group_was_not_given():
    table = TABLE.assign(a4=TABLE.a4.mask(TABLE.site == "east"))
    fit = mvnjax.sem(ONE, table, "site", ["loadings", "intercepts", "residuals"])
    rows = [table.loc[table.site == site, list(fit.columns)].to_numpy() for site in fit.groups]

    def total(params):
        return sum(map(deviance, *fit.moments(params), rows))

    assert fit.converged and fit.loglik == pytest.approx(-total(fit.params) / 2)
    slopes = [total(fit.params + step) - total(fit.params - step) for step in 1e-5 * np.eye(len(fit.params))]
    assert_allclose(slopes, 0, atol=1e-8)
    assert fit.fit_measures()["df"] == 14 + 14 + 9 - len(fit.params)
    assert np.isnan(fit.residuals()).sum() == 7 and "every pair" in fit.summary()
    assert_allclose(fit.bootstrap(200).standard_error, fit.estimates(kind="sandwich").standard_error, rtol=0.3)
    assert np.isfinite(fit.equality_tests().statistic).all()
    with pytest.warns(mvnjax.ConvergenceWarning, match="a4.*'east'"):
        assert not mvnjax.sem(ONE, table, "site").converged


@pytest.mark.parametrize("door", [lambda table: table, dict, pl.from_pandas], ids=["pandas", "dict", "polars"])
def test_text_and_products_are_their_columns(door):
    table = TABLE.assign(site=TABLE.site.mask(TABLE.index % 17 == 3))
    north, west = ((table.site == site).mask(table.site.isna()).astype(float) for site in ("north", "west"))
    by_hand = table.assign(n=north, w=west, nx=north * table.x2, wx=west * table.x2)
    want = mvnjax.sem(f"{ONE}; A ~ n + w + x2 + nx + wx", by_hand)
    fit = pickle.loads(pickle.dumps(mvnjax.sem(f"{ONE}; A ~ site + x2 + site:x2", door(table))))
    assert_allclose(fit.params, want.params)
    assert "A ~ site[T.west]:x2" in fit.param_names
    assert_allclose(fit.scores(door(table[:7])), want.scores()[:7])
    with pytest.raises(ValidationError, match="no level 'south'"):
        fit.scores(table.assign(site="south"))


@pytest.mark.parametrize("wrap", ["model <- '{}'", 'my.model = "\n{}\n"', "# the model\nm <- '\n  {}  # one factor\n'"])
def test_a_model_pasted_with_its_assignment(wrap):
    assert_allclose(mvnjax.sem(wrap.format(ONE), TABLE).params, mvnjax.sem(ONE, TABLE).params)


def test_a_label_that_names_a_term_of_a_later_group():
    named = mvnjax.sem("A =~ a1 + a2 + c('', 'A=~a2.g2', '')*a3", TABLE, "site")
    labelled = mvnjax.sem("A =~ a1 + c(i, k, j)*a2 + c(l, k, m)*a3", TABLE, "site")
    assert_allclose(named.params, labelled.params, rtol=1e-6)


def test_a_matrix_gives_the_fit_of_its_rows():
    moved = (COMPLETE + 1000) * 10.0 ** np.arange(-15, 15, 3)
    model = "B =~ b1 + b2 + b3 + a4; C =~ c1 + c2 + c3"
    matrix = pickle.loads(pickle.dumps(SampleMoments(moved.cov().iloc[::-1], len(moved), moved.mean()[::-1])))
    fit, want = pickle.loads(pickle.dumps(mvnjax.sem(model, matrix))), mvnjax.sem(model, moved)
    assert_allclose(*(list(by_name(one.estimates(True)).values()) for one in (fit, want)), rtol=1e-5, atol=1e-7)
    for name, value in fit.fit_measures().items():
        is_of_rows = "scal" in name or "robust" in name
        assert np.isnan(value) if is_of_rows else value == pytest.approx(want.fit_measures()[name], rel=1e-5)
    assert_allclose(fit.modification_indices().statistic, want.modification_indices().statistic, atol=1e-4)
    for verb in fit.scores, fit.bootstrap, lambda: fit.estimates(kind="sandwich"):
        with pytest.raises(ValidationError, match="needs the rows"):
            verb()


def test_a_matrix_given_as_a_table_is_pointed_out():
    with pytest.warns(MVNWarning, match="SampleMoments"):
        mvnjax.sem("a1 ~ a2", COMPLETE.cov())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"x": [1, 0.5], "y": [0.4, 1]}, 50), "not symmetric: 'x' and 'y'"),
        (({"x": [1, 2], "y": [2, 1]}, 50), "not positive definite.*'x' and 'y'"),
        (({"x": [1, None], "y": [None, 1]}, 50), "finite covariance"),
        ((COMPLETE, 50), "square"),
        ((COMPLETE.cov(), 1), "at least 2"),
        ((COMPLETE.cov(), 50, [1, 2]), "10 columns"),
        ((COMPLETE.cov(), 50, COMPLETE.mean()[1:]), "no column 'a1'"),
    ],
)
def test_a_faulty_matrix(arguments, message):
    with pytest.raises(ValidationError, match=message):
        SampleMoments(*arguments)


MATRIX = SampleMoments(COMPLETE.cov(), 50)


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (ONE, TABLE, ALIKE | {"partial": ["A =~ c1"]}, "A =~ c1"),
        (ONE, TABLE, ALIKE | {"partial": ["a1"]}, "list of terms"),
        (ONE, TABLE, {"partial": ["A =~ a2"]}, "needs group"),
        (ONE, TABLE, {"std_lv": "no"}, "True or False"),
        ("a1 ~ id", TABLE.assign(id=[f"pupil {j}" for j in range(400)]), {}, "'id' has 400 levels"),
        ("a1 ~ x2", TABLE.assign(x2=TABLE.x2.astype(object).fillna("n.a.")), {}, "also the text 'n.a.'"),
        ("a1 ~ site", TABLE.assign(site=TABLE.site.mask(TABLE.index < 9, "west ")), {}, "both 'west ' and 'west'"),
        (
            "a1 ~ site",
            TABLE,
            {"group": (TABLE.site == "west") | (TABLE.index < 99) & (TABLE.site == "east")},
            "lacks a level",
        ),
        ("a1 ~ k*site", TABLE, {}, "2 terms equal"),
        ("a1 ~ site + site:x2", TABLE, {}, "no slope"),
        ("a1 ~ k*x1; .p1. == 0", TABLE, {}, "numbered labels"),
        ("a1 ~ prior('dnorm(0, 1)')*x1", TABLE, {}, "Priors"),
        ("a1 ~ rv('s')*x1", TABLE, {}, "Random slopes"),
        (ONE, MATRIX, {"growth": True}, "need the means"),
        (ONE, MATRIX, {"weights": [1] * 10}, "needs the rows"),
        (ONE, SampleMoments(COMPLETE.cov(), 4), {}, "Correct n"),
        (ONE, {"one": MATRIX, "other": COMPLETE}, {}, "each group a SampleMoments"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_bad_input(model, data, options, message):
    with pytest.raises(ValidationError, match=message):
        mvnjax.sem(model, data, **options)


@pytest.mark.parametrize(
    ("model", "options", "message", "remedy"),
    [
        (
            "A =~ NA*a1 + a2 + a3; A ~~ 1*A",
            {"group": "site", "equal": ["loadings"]},
            "spread alike.*std_lv",
            {"model": "A =~ NA*a1 + a2 + a3; A ~~ c(1, NA, NA)*A"},
        ),
        ("a1 ~ k*x1", {"group": "site"}, r"rep\(k, 3\)", {"model": "a1 ~ rep(k, 3)*x1"}),
        (ONE, ALIKE | {"partial": ["A =~ a1"]}, "frees nothing", {"std_lv": True}),
        (CASES["no_defaults"]["model"], {}, "auto=False", {"auto": False}),
    ],
)
@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
def test_a_trap_is_pointed_out_and_the_remedy_works(model, options, message, remedy):
    arguments = {"model": model, "data": TABLE} | options
    with pytest.warns(MVNWarning, match=message):
        mvnjax.sem(**arguments)
    assert all("Dropped" in note for note in mvnjax.sem(**arguments | remedy).warnings)


def test_modification_indices_point_to_the_equalities():
    assert "equality_tests" in str(fitted(CASES["sites_alike"]).modification_indices())
    assert "equality_tests" not in str(fitted(CASES["sites_apart"]).modification_indices())
