"""Multiple imputation of categories, bounded and skewed amounts, totals, groups and new rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest, truncnorm

from mvnjax import MVNWarning, ValidationError, analyze_patterns, mlest, multiple_impute
from mvnjax.engines import NUMPY
from mvnjax.inference import logistic
from mvnjax.models.normal.imputation.draws import Drawer

from helpers.oracles import NAN, table

KINDS = {"amount": "log", "rating": "ordinal"}


def survey(n=300, seed=0):
    """Cells go missing where the score is high. Also gives the whole table."""
    rng = np.random.default_rng(seed)
    score = rng.standard_normal(n)
    amount, rating, region, member = 0.7 * score + 0.7 * rng.standard_normal((4, n))
    whole = pd.DataFrame(
        {"score": score, "amount": np.exp(amount), "rating": np.digitize(rating, [-1, -0.3, 0.6]) + 1.0}
    )
    whole["region"] = np.array(["west", "east", "north"])[np.digitize(region, [-0.4, 0.6])]
    whole["member"] = pd.array(member > 0, "boolean")
    return whole.mask(np.c_[np.zeros(n, bool), rng.random((n, 4)) < 1 / (1 + np.exp(1 - 1.5 * score[:, None]))]), whole


FRAME = survey()[0]
TYPED = (
    FRAME.assign(
        grade=pd.Categorical(
            FRAME.rating.map(dict(enumerate("zyxw", 1))).to_numpy()[::-1], list("zyxwv"), ordered=True
        ),
        code=pd.Categorical(np.resize([11, 250, 999, NAN, 11], 300)),
    )
    .astype({"rating": "Int8"})
    .set_index(np.arange(300) // 2)
)
ARROW = pa.Table.from_pandas(TYPED, preserve_index=False)
POLARS = pl.from_arrow(ARROW.drop("code")).cast({"grade": pl.Enum(list("zyxwv")), "region": pl.Categorical})


def columns(frame):
    table = pa.table(frame.reset_index(drop=True) if isinstance(frame, pd.DataFrame) else frame)
    return table.schema.remove_metadata(), table.to_pydict()


def test_the_bias_of_complete_cases_is_removed():
    frame, whole = survey(5000)
    filled = pd.concat(multiple_impute(frame, 10, kinds=KINDS))

    def figures(t):
        return np.array([t.amount.mean(), t.rating.mean(), (t.region.dropna() == "north").mean(), t.member.mean()])

    assert (abs(figures(filled) - figures(whole)) < 0.2 * abs(figures(frame) - figures(whole))).all()


@pytest.mark.parametrize("new", [False, True])
@pytest.mark.parametrize("frame", [TYPED, ARROW, POLARS, ARROW.to_pandas(types_mapper=pd.ArrowDtype)], ids=range(4))
def test_columns_keep_their_type_and_their_observed_cells(frame, new):
    given = frame[:20] if new else frame
    tables = multiple_impute(frame, 2, kinds=KINDS, new=given if new else None)
    (schema, before), (new_schema, after) = columns(given), columns(tables[1])
    assert type(tables[1]) is type(frame) and new_schema == schema
    for name, cells in before.items():
        assert None not in after[name] and all(a is None or a == b for a, b in zip(cells, after[name], strict=True))
        assert name in ("score", "amount") or set(after[name]) <= set(columns(frame)[1][name])
    long, n = columns(tables.stacked())[1], len(given)
    assert long["draw"] == [1] * n + [2] * n and long["row"] == [*range(1, n + 1)] * 2
    assert long["region"][n:] == after["region"]
    assert sum(one.n_cases * one.n_missing for one in analyze_patterns(given)) == sum(
        c.count(None) for c in before.values()
    )


def test_arrays_and_mappings():
    x = FRAME[["score", "rating"]].to_numpy()
    tables = multiple_impute(x, 2, kinds={1: "nominal"})
    assert set(tables.stacked()[:, 3]) == {1, 2, 3, 4}
    mapping = {"row": list(x[:, 0]), "region": [None if pd.isna(cell) else cell for cell in FRAME.region]}
    long = multiple_impute(mapping, 2).stacked()
    assert list(long) == ["draw", "_row", "row", "region"] and set(long["region"]) == {"west", "east", "north"}


def test_names_dates_and_constants_pass_through():
    more = {
        "name": [None, *map(str, range(299))],
        "day": pd.Timestamp(2020, 1, 1) + pd.to_timedelta(np.arange(300) % 3, "D"),
    }
    frame = FRAME[["score", "region"]].assign(**more, year=[NAN, 1973] * 150)
    with pytest.warns(MVNWarning, match="in column 'year'|Left columns 'name' and 'day'") as caught:
        (filled,) = multiple_impute(frame, 1)
    assert len(caught) == 2 and (filled.year == 1973).all() and filled[list(more)].equals(frame[list(more)])
    assert filled.region.equals(multiple_impute(FRAME[["score", "region"]], 1)[0].region)


def test_a_rare_level_draws_no_warning():
    frame = FRAME[["score", "region"]].copy()
    frame.loc[0, "region"] = "island"
    assert not multiple_impute(frame, 20).warnings


@pytest.mark.parametrize("lower", [0.5, 6.0], ids=["drawn again", "one cell at a time"])
def test_bounded_draws_follow_the_truncated_normal(lower):
    x, cov = np.tile([NAN, 0.0, NAN], (3000, 1)), np.array([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
    bounds = np.array([[lower, -np.inf, -np.inf], [9, np.inf, np.inf]])
    drawer = Drawer(NUMPY, x, np.zeros(3000, int), bounds, [], False)
    filled = drawer.draw(np.zeros((1, 3)), cov, np.ones(3000), np.random.default_rng(0))[0]
    assert kstest(filled[:, 0], truncnorm(lower, 9).cdf).pvalue > 0.01
    assert kstest((filled[:, 2] - 0.6 * filled[:, 0]) / 0.8, "norm").pvalue > 0.01


def test_negative_draws_are_pointed_out_until_they_are_ruled_out():
    frame = FRAME[["score", "amount"]]
    with pytest.warns(MVNWarning, match="negative in column 'amount'"):
        multiple_impute(frame, 2)
    for options in {"bounds": {"amount": (0, None)}}, {"kinds": {"amount": "log"}, "bounds": {"amount": (0, 25)}}:
        assert multiple_impute(frame, 5, **options).stacked().amount.min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("ordinal", [False, True])
def test_a_total_stays_the_sum_of_its_items(ordinal, engine):
    whole, holes = table(300, missing=0), np.isnan(table(300, 5, 0.15, seed=1))
    whole[:, 0] = whole[:, 0].round().clip(-1, 1) if ordinal else whole[:, 0]
    x = np.where(holes, NAN, np.c_[whole, whole.sum(1)])
    with pytest.warns(MVNWarning, match="0, 1, 2, 3 and 4 collinear"):
        tables = np.array(multiple_impute(x, 3, kinds={0: "ordinal"} if ordinal else None))
    assert_allclose(tables[..., :4].sum(-1), tables[..., 4], atol=1e-5)
    assert not ordinal or np.isin(tables[..., 0], [-1, 0, 1]).all()


def test_groups_and_new_rows():
    frame = pd.DataFrame(table(400, 2, 0.3), columns=["a", "b"]).assign(arm=["x", "y"] * 200)
    frame.a += 50 * (frame.arm == "y")
    by_name, by_row = multiple_impute(frame, 2, groups="arm"), multiple_impute(frame[["a", "b"]], 2, groups=frame.arm)
    assert_array_equal(by_name[1][["a", "b"]], by_row[1])
    new = pd.DataFrame({"arm": ["y", "x"], "b": NAN, "a": NAN, "note": "kept"})
    drawn = multiple_impute(frame, 50, groups="arm", new=new).stacked()
    assert_allclose(drawn.groupby("row").a.mean(), [50, 0], atol=0.5)
    assert (drawn.note == "kept").all()


def test_a_pair_never_together_and_a_categorical_in_mlest():
    x = table(200, missing=0)
    x[:100, 2] = x[100:, 3] = NAN
    with pytest.warns(MVNWarning, match=r"together: \(2, 3\)"):
        multiple_impute(x, 2)
    for frame in TYPED[["score", "code"]], ARROW.select(["score", "code"]):
        with pytest.warns(MVNWarning, match="categories of column 'code'"), pytest.warns(MVNWarning, match="Found 999"):
            assert mlest(frame).missing_rate == pytest.approx(0.1)


@pytest.mark.parametrize("most", [0, 300], ids=["L-BFGS", "Newton"])
def test_the_logistic_fit_is_scikit_learns(most, monkeypatch):
    from sklearn.linear_model import LogisticRegression

    monkeypatch.setattr(logistic, "_MOST_FOR_NEWTON", most)
    x, weights = np.c_[np.ones(60), table(missing=0)[:, :2]], 1.0 + np.arange(60) % 3
    codes = np.digitize(table(missing=0)[:, 2], [1, 3])
    want = LogisticRegression(fit_intercept=False, tol=1e-10).fit(x, codes, 10 * weights).coef_  # a ridge of 0.1
    assert_allclose(logistic.fit_logistic(x.T, codes, weights, np.zeros((3, 3))), want, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {"wage": "log"}}, "no column 'wage'"),
        ({"kinds": {"score": "log"}}, "'score', which has no logarithm"),
        ({"kinds": {"score": "count"}}, "'count'"),
        ({"kinds": {"region": "log"}}, "'region' holds categories"),
        ({"kinds": ["score"]}, "kinds must"),
        ({"bounds": {"score": (0, None)}}, "'score', outside its bounds"),
        ({"bounds": {"amount": (2, 1)}}, "bounds of column 'amount'"),
        ({"groups": "region"}, "label is missing"),
        ({"groups": np.arange(300) % 2, "new": FRAME}, "must name a column"),
        ({"new": FRAME.assign(region="south")}, "'south'"),
        ({"new": FRAME.assign(score="high")}, "'score'"),
        ({"new": FRAME.drop(columns="amount")}, "no column 'amount'"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValidationError, match=message):
        multiple_impute(FRAME, 2, **options)
