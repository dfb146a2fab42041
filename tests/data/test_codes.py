"""Codes such as -999 are pointed out at every door on the host, and so are other cells that are no data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mvnjax
from mvnjax import MVNWarning
from mvnjax.sklearn import GaussianImputer

from helpers.oracles import table

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:Some draws are negative")
RATINGS = pd.DataFrame((table(200) / np.linspace(1, 3, 4) + 2).round().clip(1, 5), columns=list("abcd"))
HALVES = np.arange(200) % 2 + 1
DOORS = {
    "mlest": mvnjax.mlest,
    "an array": lambda x: mvnjax.mlest(x.to_numpy()),
    "grouped": lambda x: mvnjax.mlest_grouped(x, HALVES),
    "batch": lambda x: mvnjax.mlest_batch(x, HALVES),
    "factors": lambda x: mvnjax.mlest_factors(x, 1),
    "draws": lambda x: mvnjax.multiple_impute(x, m=2),
    "Little": mvnjax.little_mcar_test,
    "predictors": mvnjax.missingness_predictors,
    "sem": lambda x: mvnjax.sem("a ~ b + c", x),
    "estimator": lambda x: GaussianImputer().fit(x),
}
LABELLED = {
    "grouped": lambda labels: mvnjax.mlest_grouped(RATINGS, labels),
    "batch": lambda labels: mvnjax.mlest_batch(RATINGS, labels),
    "draws": lambda labels: mvnjax.multiple_impute(RATINGS, m=2, groups=labels),
    "sem": lambda labels: mvnjax.sem("a ~ b", RATINGS, group=labels),
    "clusters": lambda labels: mvnjax.mlest(RATINGS).standard_errors(
        cluster=np.where(labels > 0, np.arange(200) // 4, labels)
    ),
}


@pytest.mark.parametrize("door", DOORS)
def test_a_code_is_pointed_out_and_a_level_is_not(door):
    spoilt = RATINGS.assign(b=RATINGS.b.fillna(-999))
    with pytest.warns(MVNWarning, match=r"Found -999 far from the rest of column ('b'|1)") as caught:
        DOORS[door](spoilt)
    assert sum("-999" in str(one.message) for one in caught) == 1
    DOORS[door](RATINGS * 333 - 1332)


@pytest.mark.parametrize("code", [99, -9, 9999.99, 32767, 9.96921e36])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_single_code_in_a_long_table(code, order):
    x = np.array(np.tile(RATINGS, (30, 1))[:-1], order=order)
    x[-1, 2] = code
    with pytest.warns(MVNWarning, match="far from the rest of column 2"):
        mvnjax.mlest(x)


@pytest.mark.parametrize("door", LABELLED)
def test_a_code_is_no_group(door):
    with pytest.warns(MVNWarning, match="Found -999 far from the other labels"):
        LABELLED[door](np.where(np.arange(200) % 5 == 0, -999, HALVES))
    LABELLED[door](HALVES)


def test_a_code_in_a_trial():
    trial = mvnjax.datasets.trial
    with pytest.warns(MVNWarning, match="Found -999 far from the rest of column 'change'"):
        mvnjax.mmrm("change ~ arm * visit", trial.assign(change=trial.change.fillna(-999)), subject="id", visit="visit")


MATRIX = pd.DataFrame(table(300, 9, 0)).add_prefix("x").corr().round(2)


def test_a_matrix_of_which_a_model_names_a_few_columns(run, tmp_path):
    with pytest.warns(MVNWarning, match="matrix"):
        mvnjax.sem("x0 ~ x3 + x6", MATRIX.reset_index())
    MATRIX.to_csv(tmp_path / "t.csv")
    (tmp_path / "m.txt").write_text("x0 ~ x3 + x6")
    run("sem t.csv --model m.txt")
    assert run.err.count("square and symmetric") == 1


def fitted(run, lines, flags="", status=0):
    Path("t.csv").write_text("\n".join(lines) + "\n")
    return run(f"fit t.csv --json {flags}", status), run.err


ROWS = RATINGS.to_csv(index=False, header=False, float_format="%g").split()


def test_a_command_tells_of_a_code_once(run):
    err = fitted(run, ["a,b,c,d", "1,-999,2,3", *ROWS])[1]
    assert err.count("Found -999") == 1 and "--na" in err


@pytest.mark.parametrize(
    ("cells", "is_doubted"),
    [
        ("1 2 1,3 4 2 2,5 3", True),
        ("10 2 2,11 4 9 3,4", True),
        ("1 2 1,5 4 2 2,5 3", False),
        ("1 2 1,3 4 3,1 3", False),
    ],
)
def test_ticked_boxes_are_no_decimals(run, cells, is_doubted):
    ticks = np.resize(cells.split(), 200)
    err = fitted(run, ["a,b,c,d,e", *(f'{row},"{tick}"' for row, tick in zip(ROWS, ticks, strict=True))])[1]
    assert ("ticked boxes" in err) == is_doubted


def test_a_surveys_three_lines_of_header(run):
    ids = ",".join(f'"{{""ImportId"":""QID{j}""}}"' for j in range(4))
    top = ["Q1,Q2,Q3,Q4", "I am calm,I am safe,I sleep,I eat"]
    fit, err = fitted(run, [*top, ids, *ROWS])
    assert fit["columns"] == ["Q1", "Q2", "Q3", "Q4"] and fit["n"] == 200 and "Skipped 2 lines" in err
    lines = [*top, "item,scale,level,answer", *ROWS]
    assert "Lines 1, 2 and 3 all look like the header" in fitted(run, lines, status=2)[1]
    assert fitted(run, lines, "--header-line 1")[0]["n"] == 200


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y"])
@pytest.mark.parametrize("at", [0, 1, 120])
def test_a_row_with_a_word_where_the_rest_have_dates(run, style, at):
    days = pd.date_range("2021-01-01", periods=200).strftime(style)
    lines = [f"{day},{row}" for day, row in zip(days, ROWS, strict=True)]
    assert "a date" not in fitted(run, ["day,a,b,c,d", *lines])[1]
    lines.insert(at, "depth,2.5,2.5,3.5,1")
    assert f"'depth' on line {at + 2}" in fitted(run, ["day,a,b,c,d", *lines])[1]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_latent_name_is_no_formula_in_a_file(run, tmp_path, suffix):
    RATINGS.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "m.txt").write_text("`=1+1` =~ a + b + c")
    target = tmp_path / f"scores{suffix}"
    run(f"sem t.csv --model m.txt --scores {target.name}")
    assert (
        (pd.read_csv(target).columns[-1] == "'=1+1")
        if suffix == ".csv"
        else pd.read_excel(target).columns[-1] == "=1+1"
    )
