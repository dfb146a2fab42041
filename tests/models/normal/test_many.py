"""`mlest_batch` gives what a loop over `mlest` gives."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import ConvergenceWarning, MVNWarning, ValidationError, mlest, mlest_batch

from helpers.oracles import NAN, distance, run_python, staircase, table

RNG = np.random.default_rng(0)
STACK = np.stack([table(seed=seed) for seed in range(12)])


def ragged(count, p=4, least=40, missing=0.2):
    """Tables of many lengths, each in units of its own."""
    rng = np.random.default_rng(p)
    tables = [table(rng.integers(least, 5 * least), p, missing, seed) for seed in range(count)]
    return [(x + rng.uniform(-1e4, 1e4, p)) * 10 ** rng.uniform(-4, 4, p) for x in tables]


def nearly_collinear(noise):
    x = table(80, missing=0)
    x[:, 3] = x[:, 0] + x[:, 1] + noise * x[:, 3]
    return np.where(np.isnan(table(80, missing=0.1)), NAN, x)


def unseen_pair(x):
    x = x.copy()
    x[::2, 0] = x[1::2, 3] = NAN
    return x[~np.isnan(x).all(1)]


def assert_near(got, want, scale):
    assert_array_equal(np.isnan(got), np.isnan(want))
    assert not (abs(np.asarray(got) - want) > 1e-5 * scale).any()


FEW = ragged(5)
BATCHES = {
    "a stack": (STACK[:4], {}),
    "one table": (STACK[:1], {}),
    "many lengths": (ragged(8), {}),
    "tall": ([table(3000, seed=seed) for seed in range(3)], {}),
    "many columns": (ragged(3, 14, 150), {}),
    "more columns than bits": (ragged(2, 36, 300, 0.02), {}),
    "monotone and not": ([staircase(seed=1), table(), staircase(200, seed=2), table(missing=0)], {}),
    "monotone with a ridge": ([staircase(seed=1), staircase(8, seed=2)], {"ridge": 2}),
    "a careful form for some": ([nearly_collinear(1e-4), table(80), nearly_collinear(1)], {}),
    "a ridge for each": (ragged(3, 6, 5), {"ridge": [1, 2, 30]}),
    "the automatic ridge": (ragged(2, 5, 10), {"ridge": "auto"}),
    "weights": (FEW, {"weights": [RNG.integers(0, 4, len(x)) / 2 for x in FEW]}),
    "t": ([x / np.sqrt(RNG.chisquare(6, (len(x), 1)) / 6) for x in STACK[:3] - np.arange(4)], {"family": "t"}),
    "t, held, ridge, weights": (
        FEW,
        {"family": mvnjax.StudentT(5), "ridge": 3, "weights": [1 + np.isnan(x[:, 0]) for x in FEW]},
    ),
}


@pytest.mark.filterwarnings("ignore:The ridge has shrunk")
@pytest.mark.parametrize(("tables", "options"), BATCHES.values(), ids=BATCHES)
def test_it_gives_what_a_loop_gives(tables, options):
    fits = mlest_batch(tables, **options)
    errors = {kind: fits.standard_errors(kind) for kind in ("observed", "expected", "sandwich", "survey")}
    joint, filled = errors["sandwich"].covariance_matrix(), fits.impute()
    slopes, pairs = fits.regress(0, [3, 1], kind="sandwich", standardised=True), fits.correlations()
    assert len(fits) == len(tables) and fits.converged.all()
    for at, x in enumerate(tables):
        one = mlest(x, **{name: value[at] if isinstance(value, list) else value for name, value in options.items()})
        assert distance((fits.muhat[at], fits.sigmahat[at]), one) < 1e-6
        assert_allclose(
            [fits.loglik[at], fits.n[at], fits.ridge[at], fits.nu[at]], [one.loglik, one.n, one.ridge, one.nu], 1e-5
        )
        assert (fits.n_iter[at] == 0) == (one.n_iter == 0)
        assert_near(filled[at], one.impute(), one.standard_deviations)
        for kind, found in errors.items():
            want = one.standard_errors(kind)
            for name in "mean", "cov", "correlation", "scatter", "nu":
                assert_near(getattr(found, name)[at], getattr(want, name), getattr(want, name))
        want = one.standard_errors("sandwich").covariance_matrix()
        assert_near(joint[at], want, np.sqrt(np.outer(np.diag(want), np.diag(want))))
        regressed = one.regress(0, [3, 1], kind="sandwich", standardised=True)
        assert_near(slopes.r_squared_error[at], regressed.r_squared_error, 1)
        for got, want in (slopes, regressed), (pairs, one.correlations()):
            for name in "estimate", "standard_error", "lower", "upper":
                assert_near(getattr(got, name)[at], getattr(want, name), 10 * want.standard_error)
        assert_near(fits[at].standard_errors().cov, errors["observed"].cov[at], errors["observed"].cov[at])
        assert fits[at].info["algorithm"] == one.info["algorithm"] and fits[at].n_iter == fits.n_iter[at]


@pytest.mark.parametrize(
    "name", ["a stack", "many lengths", "tall", "many columns", "more columns than bits", "monotone and not", "t"]
)
@pytest.mark.filterwarnings("ignore:.*has no power")
def test_littles_test_is_that_of_each_table(name):
    tables, options = BATCHES[name]
    found = mlest_batch(tables, **options).little_mcar_test(0.3)
    for at, want in enumerate(mvnjax.little_mcar_test(x, 0.3) for x in tables):
        for figure in "statistic", "df", "p_value", "rejected", "effect_size", "n_patterns":
            assert_allclose(getattr(found, figure)[at], getattr(want, figure), 1e-6, 1e-9)


def test_littles_test_takes_weights_for_repeats():
    counts = RNG.integers(0, 3, (3, 60))
    found = mlest_batch(STACK[0], weights=counts).little_mcar_test()
    want = [mvnjax.little_mcar_test(STACK[0].repeat(each, 0)) for each in counts]
    assert_allclose([found.statistic, found.df], [[one.statistic for one in want], [one.df for one in want]], 1e-6)


def test_tables_with_many_holes_in_a_row_are_taken_by_their_patterns(monkeypatch):
    together = mlest_batch(STACK)
    monkeypatch.setattr("mvnjax.models.normal.many.holes._DEAR_ROWS", 0)
    apart = mlest_batch(STACK)
    assert apart._found.holes.is_dear.all() and not together._found.holes.is_dear.any()
    assert_allclose(apart.impute(), together.impute(), atol=1e-10)
    assert_allclose(apart.standard_errors().cov, together.standard_errors().cov)
    assert_allclose(apart.little_mcar_test().statistic, together.little_mcar_test().statistic)


def test_a_table_that_fails_spoils_no_other_and_is_counted_once():
    tables = list(STACK.copy())
    tables[1][:, 1] = NAN
    tables[2][:, 3] = 2 * tables[2][:, 0]
    tables[2] = tables[2][~np.isnan(tables[2]).all(1)]
    tables[3] = tables[3][:0]
    tables[4][5, 2] = np.inf
    tables[5][:, 2] = 1.5
    tables[6] = table(3, missing=0)
    with pytest.warns(ConvergenceWarning, match=r"6 of 12 tables \(1, 2, 3, 4, 5 and 1 more\)") as caught:
        fits = mlest_batch(tables)
    assert len(caught) == 1 and "For 2 of 12 tables (2 and 6): The covariance tends" in fits.warnings[0]
    statuses = "empty_column singular empty_column invalid_input constant_column singular"
    assert fits.to_frame().status.tolist()[1:7] == statuses.split()
    clean, good = mlest_batch(STACK), fits.converged

    def figures(found):
        tests = found.little_mcar_test().p_value, found.regress(0).estimate, found.correlations().lower
        return found.muhat, found.correlation_matrix, found.loglik, found.standard_errors().cov, *tests

    for got, want in zip(figures(fits), figures(clean), strict=True):
        assert np.isnan(got[~good]).all()
        assert_allclose(got[good], want[good], 1e-9)
    assert_array_equal(fits.impute()[2], tables[2])
    with pytest.raises(ValidationError, match="column 1"):
        fits[1]
    with pytest.warns(ConvergenceWarning, match="columns 0 and 3"):
        assert not fits[2].converged


def test_a_fit_that_is_cut_short_keeps_its_estimate_and_has_no_errors():
    with pytest.warns(ConvergenceWarning, match="12 of 12 tables.*Raise max_iter"):
        fits = mlest_batch(STACK, max_iter=2)
    assert np.isfinite(fits.sigmahat).all() and np.isnan(fits.standard_errors().mean).all()
    assert "12 max_iter" in fits.summary() and "iteration limit" in fits[0].warnings[0]


def test_a_pair_that_no_row_observes_has_no_error():
    tables = [STACK[0], unseen_pair(STACK[1]), STACK[2]]
    with pytest.warns(MVNWarning, match=r"1 of 3 tables \(1\) no row observes"):
        fits = mlest_batch(tables)
    with pytest.warns(MVNWarning):
        one = mlest(tables[1])
    assert_near(fits.standard_errors().cov[1], want := one.standard_errors().cov, want)
    assert np.isnan(want).sum() == 2 and np.isnan(fits.correlations().estimate).sum() == 1
    assert np.isnan(fits.regress(0, [3]).estimate).any(1).tolist() == [False, True, False]


def with_far_zeros(x):
    x = x + 100
    x[:3, 1] = 0
    return x


def with_an_open_regression(x):
    x = table(missing=0)
    x[30:, 3], x[:30, 1] = NAN, x[:30, 0]
    return x


@pytest.mark.parametrize(
    ("spoilt", "options", "message"),
    [
        (lambda x: np.r_[x, np.full((2, 4), NAN)], {}, "Dropped 4 rows"),
        (with_far_zeros, {}, "Found 0 far from the rest of column 1"),
        (with_an_open_regression, {}, "not unique"),
        (lambda x: x / RNG.standard_normal((60, 1)) ** 2, {"family": "t"}, "has no covariance"),
        (lambda x: table(4, missing=0)[:3], {"ridge": "auto"}, "No ridge could be chosen"),
    ],
)
def test_each_kind_of_warning_comes_once(spoilt, options, message):
    with pytest.warns(MVNWarning, match=message) as caught:
        fits = mlest_batch([STACK[0], spoilt(STACK[1]), spoilt(STACK[2])], **options)
    assert len(caught) == 1 and "2 of 3 tables (1 and 2)" in fits.warnings[0]


LONG = pd.DataFrame(STACK[:3].reshape(-1, 4), columns=list("abcd")).assign(site=np.repeat(["w", "u", "v"], 60))
LONG = LONG.sample(frac=1, random_state=0)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda frame: frame.to_dict("list")])
def test_a_long_table_is_split_in_order_of_appearance(kind):
    weights = np.arange(180) % 3 + 1
    fits = mlest_batch(kind(LONG), "site", weights=weights)
    filled = pickle.loads(pickle.dumps(fits)).impute()
    assert fits.labels == tuple(LONG.site.unique()) and fits.columns == tuple("abcd")
    assert type(filled) is type(kind(LONG)) and list(filled["site"]) == list(LONG.site)
    for at, site in enumerate(fits.labels):
        rows = (LONG.site == site).to_numpy()
        one = mlest(LONG[rows].drop(columns="site"), weights=weights[rows])
        assert_allclose(np.array(filled["b"])[rows], one.impute().b, atol=1e-6)
        assert_allclose(np.array(fits[at].impute()["b"]), one.impute().b, atol=1e-6)
        assert_allclose(fits.regress("a").to_frame().loc[site].estimate, one.regress("a").estimate, atol=1e-6)


def test_a_long_array_keeps_its_column_of_labels():
    long = np.c_[STACK[:2].reshape(-1, 4)[:, :2], np.repeat([7, 3], 60), STACK[:2].reshape(-1, 4)[:, 2:]]
    fits = mlest_batch(long, 2)
    assert fits.labels == (7, 3) and fits.columns == (0, 1, 3, 4)
    assert_allclose(fits.impute(), np.insert(mlest_batch(STACK[:2]).impute().reshape(-1, 4), 2, long[:, 2], 1))


def test_frames_in_a_list_come_back_as_they_were_given():
    frames = [pd.DataFrame(x, range(5, 65), list("abcd")) for x in STACK[:2]]
    first, second = mlest_batch([frames[0], frames[1][list("dcba")]]).impute()
    pd.testing.assert_frame_equal(first, mlest(frames[0]).impute(), atol=1e-6)
    pd.testing.assert_frame_equal(second, mlest(frames[1]).impute()[list("dcba")], atol=1e-6)


@pytest.mark.parametrize(
    "given",
    [{"datasets": STACK}, {"datasets": ragged(3), "family": "t"}, {"datasets": STACK[0], "weights": 1 + np.eye(3, 60)}],
)
def test_it_is_stored_whole_and_is_json(given):
    fits = mlest_batch(**given)
    results = fits, fits.regress(0), fits.correlations().test(adjust="holm"), fits.little_mcar_test()
    for result, opened in zip(results, pickle.loads(pickle.dumps(results)), strict=True):
        assert opened.summary() == result.summary()
        assert json.loads(json.dumps(opened.to_dict(), allow_nan=False)) == result.to_dict()
        pd.testing.assert_frame_equal(opened.to_frame(), result.to_frame())
    errors = fits.standard_errors()
    assert_array_equal(pickle.loads(pickle.dumps(errors)).covariance_matrix(), errors.covariance_matrix())


def test_p_values_are_adjusted_within_each_table():
    fits = mlest_batch(STACK[:3])
    assert_allclose(
        fits.regress(0).test(adjust="holm").p_value[2], fits[2].regress(0).test(adjust="holm").p_value, 1e-6
    )


def test_the_caller_may_reuse_its_arrays():
    stack, weights = STACK.copy(), np.ones((12, 60))
    fits = mlest_batch(stack, weights=weights)
    before = fits.standard_errors().mean
    stack[:], weights[:], fits.muhat[:] = 0, 5, 0
    assert_array_equal(fits.standard_errors().mean, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mlest_batch([LONG[["a", "b"]], LONG[["a", "c"]]]), "Table 1 does not have the columns"),
        (lambda: mlest_batch(LONG, "sight"), "'sight'"),
        (lambda: mlest_batch(STACK, np.zeros(12)), "several already"),
        (lambda: mlest_batch(STACK[0]), "by="),
        (lambda: mlest_batch(LONG.assign(site=[None, *LONG.site[1:]]), "site"), "label is missing in row 0"),
        (lambda: mlest_batch(STACK, backend="abacus"), "backend must be"),
        (lambda: mlest_batch(STACK, ridge=[1, 2]), "one for each of the 12"),
        (lambda: mlest_batch(np.broadcast_to(0.0, (10**7, 10, 1000))), "GB of memory"),
        (lambda: mlest_batch(STACK).standard_errors("robust"), "Unknown kind"),
        (lambda: mlest_batch(STACK)["a"], "labels.index"),
        (lambda: mvnjax.little_mcar_test(STACK), "mlest_batch"),
        (lambda: mvnjax.little_mcar_test(list(STACK)), "mlest_batch"),
        (lambda: mvnjax.standard_errors(mvnjax.fit_batch(STACK), STACK), "mlest_batch"),
    ],
)
def test_bad_calls_are_refused_with_their_cause(call, message):
    with pytest.raises(ValidationError, match=message):
        call()


def test_it_imports_no_jax_and_shows_progress():
    source = """
import sys, mvnjax
x = mvnjax.datasets.airquality
fits = mvnjax.mlest_batch([x, x[:99]], progress=True)
fits.standard_errors(), fits.little_mcar_test(), fits.impute(), fits.regress(0), fits[0], print(fits)
assert "jax" not in sys.modules
"""
    assert "2 of 2 tables" in run_python("-c", source).stderr


def test_a_ridge_is_matched_to_the_tables_by_label():
    ridges = pd.Series({"u": 0.0, "v": 50, "w": 1})
    for given in ridges, ridges.to_dict():
        fits = mlest_batch(LONG, "site", ridge=given)
        assert fits.ridge.tolist() == ridges[list(fits.labels)].tolist()
    with pytest.raises(ValidationError, match="none for table 'w'"):
        mlest_batch(LONG, "site", ridge=ridges[:2])


def test_several_columns_of_labels_a_column_of_weights_and_columns_left_out():
    frame = LONG.assign(day=pd.to_datetime(LONG.index % 2, unit="D").as_unit("ns"), w=1 + LONG.index % 3, id="text")
    frame = frame.dropna(how="all", subset=list("abc"))
    fits = mlest_batch(mvnjax.MVNDesign.from_datasource(frame, columns=list("abc")), ["site", "day"], weights="w")
    assert len(fits) == 6 and fits.columns == tuple("abc") and fits.to_dict()["labels"][0][1].startswith("1970-01-0")
    rows = frame[(frame.site == fits.labels[4][0]) & (frame.day == fits.labels[4][1])]
    assert distance((fits.muhat[4], fits.sigmahat[4]), mlest(rows[list("abc")], weights=rows.w)) < 1e-6
    pd.testing.assert_frame_equal(fits.impute().drop(columns=list("abc")), frame.drop(columns=list("abc")))
    with pytest.raises(ValidationError, match="by="):
        mlest_batch(frame.groupby("site"))


def test_a_dict_of_tables_gives_its_keys_for_labels():
    fits = mlest_batch({"x": STACK[0], "y": STACK[1]}, weights={"y": np.full(60, 2), "x": np.ones(60)})
    assert fits.labels == ("x", "y") and fits.n.tolist() == [60, 120] and list(fits.impute()) == ["x", "y"]
    assert [*fits.status] == [fits.status[1], mvnjax.Status.converged]


def test_a_batch_of_imputed_tables_is_pooled():
    tables = list(mvnjax.multiple_impute(STACK[0], m=4, seed=0))
    got, want = mvnjax.pool(mlest_batch(tables).regress(0)), mvnjax.pool([mlest(x).regress(0) for x in tables])
    pd.testing.assert_frame_equal(got.to_frame(), want.to_frame(), rtol=1e-6)
