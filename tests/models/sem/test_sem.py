"""`sem` beside what can be worked out by hand, and on tables and models that are at fault."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import ConvergenceWarning, MVNWarning, ValidationError

from helpers.oracles import deviance, run_python
from helpers.pupils import CASES, TABLE, THREE, by_name, fitted

pytestmark = pytest.mark.filterwarnings("ignore:The predictors' covariance is 0", "ignore:Dropped")
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
NUMBERS = list(TABLE.columns[:-2])


def figures(fit, **options):
    return np.array(list(by_name(fit.estimates(**options)).values()))


@every_case
def test_weights_are_repeated_rows(case):
    counts = np.r_[[1] * 20, np.random.default_rng(0).integers(0, 4, len(TABLE) - 20)]
    weighted, repeated = fitted(case, weights=counts), fitted(case, TABLE.loc[TABLE.index.repeat(counts)])
    for kind in "observed", "expected", "sandwich":
        assert_allclose(figures(weighted, kind=kind), figures(repeated, kind=kind), rtol=1e-5, atol=1e-7)
    assert weighted.fit_measures() == pytest.approx(repeated.fit_measures(), rel=1e-5, abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("name", ["three_factors", "second_order", "feedback", "sites_alike", "clusters"])
@pytest.mark.parametrize("origin", [0, 1e8])
def test_units_and_origins_change_nothing(name, origin):
    units = 10 ** np.random.default_rng(0).uniform(-30, 30, len(NUMBERS))
    moved = TABLE.assign(**((TABLE[NUMBERS] + origin) * units))
    got, want = fitted(CASES[name], moved), fitted(CASES[name])
    is_plain = ["~ 1" not in str(name) for name in want.estimates().names]
    assert_allclose(*(figures(fit, standardised=True)[is_plain] for fit in (got, want)), atol=1e-6)
    for key in "chisq", "chisq.scaled", "cfi", "srmr":
        assert got.fit_measures()[key] == pytest.approx(want.fit_measures()[key], rel=1e-5)
    assert_allclose(*(fit.modification_indices().statistic for fit in (got, want)), atol=1e-4, rtol=1e-5)


@every_case
def test_it_is_stored_whole(case):
    fit = fitted(case)
    opened = pickle.loads(stored := pickle.dumps(fit))
    assert b"mvnjax.paths" not in stored
    assert opened.summary() == fit.summary()
    assert json.dumps(opened.to_dict(), allow_nan=False) == json.dumps(fit.to_dict())
    assert pickle.loads(pickle.dumps(opened.modification_indices())).summary() == fit.modification_indices().summary()


def test_the_likelihood_and_scores_are_those_of_the_implied_moments():
    fit = fitted(CASES["latent_basis"])
    x = TABLE[list(fit.columns)].to_numpy()
    assert fit.loglik == pytest.approx(-deviance(fit.muhat, fit.sigmahat, x) / 2)
    # An observed cell is its expected common part plus its expected residual.
    rows = by_name(fit.estimates())
    loadings = np.array([[rows[f"{f} =~ t{j}", None][0] for f in "is"] for j in range(1, 5)])
    noise = np.array([rows[f"t{j} ~~ t{j}", None][0] for j in range(1, 5)])
    for row, score in zip(x[:20], fit.scores().to_numpy(), strict=False):
        seen = ~np.isnan(row)
        pulled = np.zeros(6)
        pulled[seen] = np.linalg.solve(fit.sigmahat[seen][:, seen], (row - fit.muhat)[seen])
        assert_allclose((loadings @ score + noise * pulled[:4])[seen[:4]], row[:4][seen[:4]])


def test_scores_of_new_rows():
    fit = fitted(CASES["sites_alike"])
    new = TABLE.iloc[::-7, ::-1]
    pd.testing.assert_frame_equal(fit.scores(new), fit.scores().loc[new.index])
    assert_allclose(fit.scores(dict(new.drop(columns="site")), group=new.site), fit.scores(new))
    assert fit.scores(new[:0]).shape == (0, 2)
    with pytest.raises(ValidationError, match="for new rows"):
        fit.scores(group=TABLE.site)
    with pytest.raises(ValidationError, match="no group 'south'"):
        fit.scores(new.assign(site="south"))
    with pytest.raises(ValidationError, match="no latent"):
        fitted(CASES["mediation"]).scores()


def test_definitions_have_the_errors_of_the_delta_method():
    fit = mvnjax.sem("b1 ~ k*a1; size := abs(k); root := sqrt(k); square := k^2; two := 2", TABLE)
    rows = {name: found for (name, _), found in by_name(fit.estimates()).items()}
    slope, error = rows["b1 ~ a1"]
    want = [(-slope, error), (np.nan, np.nan), (slope**2, -2 * slope * error), (2, 0)]
    assert_allclose([rows[name] for name in ("size", "root", "square", "two")], want)


@pytest.mark.parametrize("kind", ["observed", "expected", "sandwich", "survey", "cluster"])
@pytest.mark.parametrize("standardised", [False, True])
def test_auxiliary_columns_and_every_error_are_as_in_regress(kind, standardised):
    weights = 1.5 + np.sin(np.arange(len(TABLE)))
    cluster, kind = (TABLE["class"], "sandwich") if kind == "cluster" else (None, kind)
    fit = mvnjax.sem("a1 ~ x2 + c1", TABLE, auxiliary=["x1", "a2"], weights=weights, cluster=cluster)
    free = mvnjax.mlest(TABLE[list(fit.columns)], weights=weights)
    want = free.regress("a1", ["x2", "c1"], kind=kind, cluster=cluster, standardised=standardised)
    rows = by_name(fit.estimates(standardised, kind))
    got = [rows[f"a1 ~ {name}", None] for name in (1, "x2", "c1")]
    assert_allclose(got, np.c_[want.estimate, want.standard_error], rtol=1e-6)
    left, error = by_name(fit.estimates(True, kind))["a1 ~~ a1", None]
    assert_allclose([want.r_squared, want.r_squared_error], [1 - left, error], rtol=1e-6)


def test_auxiliary_columns_change_nothing_in_a_complete_table():
    complete = TABLE.dropna(subset=["a1", "a2", "a3", "a4", "x2", "t1"])
    text = "A =~ a1 + a2 + a3 + a4; A ~ x2"
    plain, helped = mvnjax.sem(text, complete), mvnjax.sem(text, complete, auxiliary=["t1", "x1"])
    for key in "df", "chisq", "cfi", "tli", "rmsea", "srmr":
        assert helped.fit_measures()[key] == pytest.approx(plain.fit_measures()[key])
    assert_allclose(helped.scores(), plain.scores(), atol=1e-6)
    assert_allclose(helped.scores(complete[list(helped.columns)].to_numpy()), plain.scores(), atol=1e-6)
    assert_allclose(helped.modification_indices().statistic, plain.modification_indices().statistic, atol=1e-6)


def test_clusters_may_cross_groups():
    """The two sites hold the same rows, so a difference between them has no error."""
    twice = pd.concat([TABLE.assign(site="one"), TABLE.assign(site="two")])
    text = "A =~ a1 + c(j, k)*a2 + a3; gap := j - k; half := (j + k) / 2"
    rows = by_name(mvnjax.sem(text, twice, "site", cluster="class").estimates())
    want = by_name(mvnjax.sem("A =~ a1 + a2 + a3", TABLE, cluster="class").estimates())
    assert_allclose([rows["gap", None], rows["half", None]], [(0, 0), want["A =~ a2", None]], atol=1e-7)


@pytest.mark.parametrize("other", ["a2", "x2", "a1"])
def test_an_auxiliary_column_may_never_meet_another(other):
    is_odd = TABLE.index % 2 == 1
    table = TABLE.assign(a3=TABLE.a3.mask(is_odd), **{other: TABLE[other].where(is_odd)})
    fit = mvnjax.sem("a1 ~ x2 + c1", table, auxiliary=["a2", "a3"])
    with pytest.warns(MVNWarning, match="No row observes"):
        want = mvnjax.mlest(table[list(fit.columns)]).regress("a1", ["x2", "c1"])
    assert_allclose(figures(fit)[:2], np.c_[want.estimate, want.standard_error][1:], rtol=1e-5)
    assert [fit.fit_measures()[key] for key in ("df", "chisq")] == [0, 0] and not fit.modification_indices().names


def test_a_value_that_is_fixed_in_one_group_is_fixed_in_all():
    fit = mvnjax.sem("A =~ a1 + c(NA, 0.5, NA)*a2 + c(0.7, 0.8, 0.9)*a3 + a4", TABLE, "site", "loadings")
    assert_array_equal(fit.estimates().estimate.reshape(3, -1)[:, 1:3], [[0.5, 0.7], [0.5, 0.8], [0.5, 0.9]])


def test_calendar_years_get_a_remedy_that_works():
    text = "i =~ 1*t1 + 1*t2 + 1*t3; s =~ {}*t1 + {}*t2 + {}*t3"
    with pytest.warns(ConvergenceWarning, match="factor 's'.*subtract the first"):
        mvnjax.sem(text.format(2020, 2021, 2022), TABLE, growth=True)
    assert mvnjax.sem(text.format(0, 1, 2), TABLE, growth=True).converged


@pytest.mark.parametrize("seed", range(12))
def test_one_factor_finds_the_better_of_two_sets_of_items(seed):
    """Five weak items and three strong ones give a maximum each."""
    rng = np.random.default_rng(seed)
    loadings = np.repeat([0.72, 0.8], [5, 3])
    x = (
        rng.standard_normal((400, 2)).repeat([5, 3], 1) * loadings
        + rng.standard_normal((400, 8)) * (1 - loadings**2) ** 0.5
    )
    x[:, 5:] = x[:, 5:] + 0.8 * x[:, 5:].mean(1, keepdims=True)
    fit = mvnjax.sem("f =~ NA*" + "+".join(f"`{j}`" for j in range(8)) + "; f ~~ 1*f", x)
    assert fit.loglik == pytest.approx(mvnjax.mlest_factors(x, 1, starts=20).loglik, abs=1e-5)


def test_a_tall_table_whose_patterns_are_summed():
    tall = fitted(CASES["sites_alike"], pd.concat([TABLE] * 30))
    want = fitted(CASES["sites_alike"], weights=np.full(len(TABLE), 30))
    assert tall._study.blocks.summed
    assert_allclose(figures(tall, kind="sandwich"), figures(want, kind="sandwich"), rtol=1e-6, atol=1e-8)
    assert tall.fit_measures() == pytest.approx(want.fit_measures())


def test_planned_holes_lower_the_df():
    is_odd = TABLE.index % 2 == 1
    fit = mvnjax.sem(THREE, TABLE.assign(a3=TABLE.a3.mask(is_odd), c3=TABLE.c3.where(is_odd)))
    whole = CASES["three_factors"]["measures"]
    assert [fit.fit_measures()[key] for key in ("df", "baseline.df")] == [whole["df"] - 1, whole["baseline.df"] - 1]
    assert np.isfinite(fit.estimates().standard_error).all()
    assert all(np.isnan(value) == name.endswith(".robust") for name, value in fit.fit_measures().items())
    assert "a3 ~~ c3" not in fit.modification_indices().names


def test_fewer_rows_than_columns_give_an_estimate_and_no_test():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((15, 1)) + rng.standard_normal((15, 20))
    with pytest.warns(MVNWarning, match="free covariance has no maximum"):
        fit = mvnjax.sem("f =~ " + "+".join(f"`{j}`" for j in range(20)), x)
    assert fit.converged and np.isnan([fit.fit_measures()[key] for key in ("chisq", "cfi", "tli", "rmsea")]).all()
    assert fit.loglik == pytest.approx(mvnjax.mlest_factors(x, 1).loglik)


@pytest.mark.parametrize(
    ("text", "named", "spared"),
    [
        (THREE.replace("C =~ c1", "C =~ NA*c1"), "C =~ c2", "a2"),
        ("A =~ a1 + a2", "6 free parameters for 5", "~ 1"),
        (THREE + "; A ~ 1", "A ~ 1", "=~"),
        ("A =~ a1 + a2 + a3; B =~ b1 + b2 + b3; B ~ A; A ~~ B", "B ~ A", "=~"),
        ("A =~ a1 + a2 + a3 + a4; C =~ c1 + c2; A ~~ 0*C", "C =~ c2", "a2"),
        ("a1 ~ c1; c1 ~ a1; t1 ~ a1", "a1 ~ c1", "t1"),
    ],
)
def test_a_model_that_is_not_identified(text, named, spared):
    with pytest.warns(ConvergenceWarning, match=f"not identified.*{named}"):
        fit = mvnjax.sem(text, TABLE)
    assert not fit.converged and spared not in fit.warnings[-1]
    assert np.isnan(fit.estimates(kind="sandwich").standard_error).all() and np.isnan(fit.fit_measures()["chisq"])
    assert "NOT converged" in fit.summary()
    for task in fit.bootstrap, fit.modification_indices, lambda: fit.compare(fit):
        with pytest.raises(ValidationError, match="not identified"):
            task()


def test_a_covariance_that_no_row_observes_is_not_identified():
    is_odd = TABLE.index % 2 == 1
    with pytest.warns(ConvergenceWarning, match=r"a3 ~~ c3.*\('a3', 'c3'\)"):
        assert not mvnjax.sem(
            THREE + "; a3 ~~ c3", TABLE.assign(a3=TABLE.a3.mask(is_odd), c3=TABLE.c3.where(is_odd))
        ).converged


def with_correlations(*rho):
    x = np.random.default_rng(0).standard_normal((300, p := round((2 * len(rho)) ** 0.5 + 0.5)))
    cov = np.eye(p)
    cov[np.tril_indices(p, -1)] = rho
    x = np.linalg.qr(x - x.mean(0))[0] * 300**0.5 @ np.linalg.cholesky(cov).T
    return dict(zip("abcd", x.T, strict=False))


def test_a_negative_variance_is_reported_as_it_is():
    with pytest.warns(MVNWarning, match="negative variance: a ~~ a"):
        fit = mvnjax.sem("f =~ a + b + c", with_correlations(0.7, 0.7, 0.3))
    assert by_name(fit.estimates())["a ~~ a", None][0] == pytest.approx(1 - 0.49 / 0.3)
    with pytest.warns(MVNWarning, match="negative variance: f ~~ f"):
        fit = mvnjax.sem("f =~ a + b + c", with_correlations(0.3, 0.3, -0.2))
    assert by_name(fit.estimates())["f ~~ f", None][0] == pytest.approx(-0.09 / 0.2)


def test_a_correlation_beyond_one_is_told_of():
    with pytest.warns(MVNWarning, match="'f' and 'g'.*not positive definite"):
        fit = mvnjax.sem("f =~ a + b; g =~ c + d", with_correlations(0.3, 0.4, 0.4, 0.4, 0.4, 0.3))
    assert by_name(fit.estimates(True))["f ~~ g", None][0] == pytest.approx(4 / 3)


def test_a_variance_that_runs_off_is_no_maximum():
    with pytest.warns(ConvergenceWarning, match="identif"):
        assert not mvnjax.sem("f =~ a + b + c", with_correlations(0.5, 0.5, 0)).converged


def test_a_repeated_column_is_no_maximum():
    with pytest.warns(ConvergenceWarning, match="singular"):
        assert not mvnjax.sem("copy ~ x1 + x2", TABLE.assign(copy=2 * TABLE.x1)).converged


def test_predictors_that_lose_their_covariance_are_named():
    with pytest.warns(MVNWarning, match="is 0 for x1 ~~ x2\\."):
        fitted(CASES["named_predictor"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equal": ["loadings"]}, "needs group"),
        ({"group": "site", "equal": ["loading"]}, "'loading'.*loadings"),
        ({"group": "school"}, "no column 'school'"),
        ({"group": [None] * 400}, "No row has a group"),
        ({"group": TABLE.site[::-1]}, "another order"),
        ({"group": TABLE.site.mask(TABLE.index == 3, "West")}, "'West' has 1 row.*Correct that label"),
        ({"group": range(400)}, "400 groups"),
        ({"cluster": [0] * 400}, "one cluster"),
        ({"group": TABLE.index < 8, "cluster": "class"}, "some group are in one cluster"),
        ({"cluster": [0, 1]}, "cluster must"),
        ({"weights": "site"}, "weights must"),
        ({"auxiliary": "a1"}, "out of auxiliary"),
        ({"auxiliary": ["age"]}, "no column 'age'"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValidationError, match=message):
        mvnjax.sem(THREE, TABLE, **options)


def test_estimates_can_be_pooled():
    fit = mvnjax.sem("A =~ a1 + a2 + a3", TABLE)
    tables = mvnjax.multiple_impute(TABLE[list(fit.columns)], 40)
    pooled = mvnjax.pool([mvnjax.sem("A =~ a1 + a2 + a3", table).estimates() for table in tables])
    assert (abs(pooled.estimate - fit.estimates().estimate) <= 0.4 * fit.estimates().standard_error).all()
    assert_allclose(pooled.standard_error, fit.estimates().standard_error, rtol=0.25)


def test_fits_that_cannot_be_compared():
    fit = mvnjax.sem(THREE, TABLE)
    others = {
        "equally many": fit,
        "different rows": mvnjax.sem(THREE + "; a1 ~~ a2", TABLE[1:]),
        "Only one of the fits has column 'x2'": mvnjax.sem(THREE + "; A ~ x2", TABLE),
        "fits better": mvnjax.sem("A =~ a1+a2+a3+a4+b1+b2+b3+c1+c2+c3; a1 ~~ b1 + b2 + c1 + c2", TABLE),
        "different clusters": mvnjax.sem(THREE + "; a1 ~~ a2", TABLE, cluster="class"),
    }
    for message, other in others.items():
        with pytest.raises(ValidationError, match=message):
            fit.compare(other)


def test_params_are_named_and_it_needs_no_jax():
    fit = fitted(CASES["effects_coding"])
    assert_array_equal(fit.params, fit.estimates().to_frame().estimate[list(fit.param_names)])
    assert_array_equal(fit.moments([1] * len(fit.params))[1], fit.moments(np.ones(len(fit.params)))[1])
    with pytest.raises(ValidationError, match="kind="):
        fit.estimates("sandwich")
    source = """if True:
        import sys, mvnjax
        fit = mvnjax.sem("f =~ `0` + `1` + `2` + `3`", mvnjax.datasets.airquality)
        fit.summary(), fit.bootstrap(5), fit.scores(), fit.modification_indices()
        assert "jax" not in sys.modules
    """
    run_python("-c", source)


@pytest.mark.parametrize("model", ["f =~ a + b + c + d", "a ~~ b + c + d; b ~~ c + d; c ~~ d"])
def test_collinear_columns_are_named(model):
    x = np.random.default_rng(0).standard_normal((100, 5))
    a, b, c = (x[:, :3] + x[:, 4:]).T
    with pytest.warns(mvnjax.MVNWarning, match="Found columns 'a', 'b' and 'd' collinear"):
        mvnjax.sem(model, {"a": a, "b": b, "c": c, "d": a + b})


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3))])
def test_groups_that_share_nothing_reach_their_own_maxima(seed):
    """One factor for two traits has two maxima in each group."""
    model, rng = "f =~ a + b + c + d + e + g", np.random.default_rng(seed)
    traits = rng.normal(size=(900, 2)) + 0.35 * rng.normal(size=(900, 1))
    x = traits.repeat(3, 1) + 0.8 * rng.normal(size=(900, 6))
    x, group = np.where(rng.random(x.shape) < 0.1, np.nan, x), np.arange(900) % 6
    apart = [mvnjax.sem(model, dict(zip("abcdeg", x[group == g].T, strict=True))).loglik for g in range(6)]
    fit = mvnjax.sem(model, dict(zip("abcdeg", x.T, strict=True)), group=group)
    assert fit.converged and abs(fit.loglik - sum(apart)) < 1e-6
