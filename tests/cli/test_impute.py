"""Filled files: categories, stacks, and every other cell as it was."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from mvnjax import MVNDesign, mlest, mlest_grouped, multiple_impute

from helpers.commands import FRAME, X

LONG = [1234567890123456789 + 7919**3 * i * i for i in range(60)]
READERS = {
    "csv": lambda name, **options: pd.read_csv(name, keep_default_na=False, na_values="", **options),
    "tsv": lambda name, **options: READERS["csv"](name, sep="\t", **options),
    "xlsx": lambda name, **options: pd.read_excel(name, keep_default_na=False, na_values="", **options),
    "parquet": lambda name, **_: pd.read_parquet(name),
    "sav": lambda name, **_: pyreadstat.read_sav(name)[0],
    "dta": lambda name, **_: pyreadstat.read_dta(name)[0],
}


def save(frame, kind):
    if kind in ("sav", "dta"):
        getattr(pyreadstat, f"write_{kind}")(frame, f"in.{kind}")
    else:
        getattr(frame, f"to_{kind.replace('xlsx', 'excel')}")(f"in.{kind}", index=False)


@pytest.mark.parametrize("target", READERS)
@pytest.mark.parametrize("source", ["csv", "parquet"])
def test_codes_and_text_survive_another_format(run, source, target):
    given = FRAME.assign(zip=[f"{i * 7919 % 997:05}" for i in range(60)], land=["NA", "DE"] * 30)
    save(given.assign(parent=pd.array([*LONG[:-1], None], "Int64")), source)
    run(f"impute in.{source} -o out.{target} --exclude parent")
    back = READERS[target](f"out.{target}", dtype={"zip": str, "parent": str})
    assert list(back.zip) == list(given.zip) and list(back.land) == list(given.land)
    if (source, target) != ("parquet", "parquet"):
        assert [int(cell) for cell in back.parent[:-1]] == LONG[:-1]
    assert_allclose(back[list("abcd")], mlest(given.iloc[:, :5].astype(float)).impute().iloc[:, :4], rtol=1e-9)


@pytest.mark.parametrize("target", ["csv", "tsv", "xlsx"])
def test_units_and_footers_stay_and_are_not_filled(run, target):
    frame = FRAME.round(2).assign(a=FRAME.a.round(2).map("{}%".format, na_action="ignore"))
    Path("in.csv").write_text(frame.to_csv(index=False, sep=";").replace(".", ",") + "Source: us;;;\n")
    assert run(f"impute in.csv -o out.{target} --json")["n_filled"] == np.isnan(X).sum()
    with pytest.warns(UserWarning, match="Source: us"):
        assert_allclose(MVNDesign.from_datasource(f"out.{target}").data, mlest(X.round(2)).impute(), rtol=1e-12)
    assert target == "xlsx" or Path(f"out.{target}").read_text().startswith("a;b" if target == "csv" else "a\tb")


@pytest.mark.parametrize("target", ["sav", "dta"])
@pytest.mark.parametrize("source", ["sav", "dta"])
def test_labels_and_missing_codes_come_back(run, source, target):
    code, days = (9.0, 86400.0 * 150_000) if source == "sav" else ("r", 20_000.0)
    frame = FRAME.assign(sex=pd.Series([1.0, 2.0, code, np.nan] * 15, dtype=object), seen=days, town="Bern")
    declared = {"missing_ranges" if source == "sav" else "missing_user_values": {"sex": [code]}}
    getattr(pyreadstat, f"write_{source}")(
        frame,
        f"in.{source}",
        column_labels={"a": "Weight in kg"},
        variable_value_labels={"sex": {1: "M", 2: "F", code: "Refused"}},
        variable_format={"seen": "EDATE10" if source == "sav" else "%tdDD/NN/CCYY"},
        **declared,
    )
    run(f"impute in.{source} -o out.{target} --exclude sex")
    read = getattr(pyreadstat, f"read_{target}")
    back, about = read(f"out.{target}", user_missing=True)
    assert about.column_names_to_labels["a"] == "Weight in kg" and list(back.town) == ["Bern"] * 60
    assert [about.variable_value_labels["sex"].get(cell) for cell in back.sex[:4]] == ["M", "F", "Refused", None]
    assert read(f"out.{target}")[0].sex.isna().sum() == 30
    original = getattr(pyreadstat, f"read_{source}")(
        f"in.{source}", extra_date_formats=["%tdDD/NN/CCYY"] * (source != target)
    )
    assert back.seen[0] == original[0].seen[0]
    assert_allclose(back[list("abcd")], mlest(X).impute())


def test_names_that_spss_refuses_become_labels(run):
    save(FRAME.set_axis(["body weight", "2nd", "to", "Body_weight"], axis=1), "csv")
    run("impute in.csv -o out.sav")
    assert pyreadstat.read_sav("out.sav")[1].column_labels == ["body weight", "2nd", "to", "Body_weight"]


def test_formulas_keep_their_text_and_their_stored_values(run):
    save(FRAME, "xlsx")
    book = openpyxl.load_workbook("in.xlsx")
    book.create_sheet("Notes").append(["=1+1", "=2+2"])
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("in.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name,
                old.read(name)
                .replace(b"1+1</f><v />", b"1+1</f><v>2</v>")
                .replace(b"1+1</f><v></v>", b"1+1</f><v>2</v>"),
            )
    run("impute in.xlsx -o out.xlsx")
    found = [next(openpyxl.load_workbook("out.xlsx", data_only=only)["Notes"].values) for only in (False, True)]
    assert found == [("=1+1", "=2+2"), (2, None)]


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "sav"])
def test_kinds_bounds_and_groups_give_the_librarys_draws(run, kind):
    frame = FRAME.assign(a=np.exp(FRAME.a), b=FRAME.b.round().clip(0, 2), c=FRAME.c.clip(0), arm=["x", "y"] * 30)
    frame["region"] = pd.Series(["north", "south, east", None, "west", "north"] * 12, dtype=object)
    save(frame.fillna({"region": ""}) if kind == "sav" else frame, kind)
    flags = "--draws 2 --log a --ordinal b --nominal region --bounds c=0: --group arm"
    run(f"impute in.{kind} -o out.{kind} {flags}"), run(f"impute in.{kind} -o all.{kind} {flags} --stacked")
    options = {"kinds": {"a": "log", "b": "ordinal"}, "bounds": {"c": (0, None)}, "groups": "arm"}
    want = multiple_impute(frame[["a", "c", "d", "b", "region", "arm"]], 2, **options)
    for name, table in (f"out_2.{kind}", want[1]), (f"all.{kind}", want.stacked()):
        pd.testing.assert_frame_equal(READERS[kind](name), table, check_like=True, check_dtype=False)


def test_a_group_without_draws_and_text_that_was_not_named(run):
    frame = FRAME.assign(arm=["EU", "NA"] * 30, note=["x", None] * 30)
    save(frame, "csv")
    run("impute in.csv -o out.csv --group arm")
    back = READERS["csv"]("out.csv")
    assert "'NA' for a class" in run.err and back.note.isna().sum() == 30
    assert_allclose(back[list("abcd")], mlest_grouped(X, frame.arm).impute())
    assert run("fit in.csv --group arm --json")["classes"] == ["EU", "NA"]
    assert run("patterns in.csv --columns a,note --json")["variable_missing_rates"]["note"] == 0.5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--log z", "no column 'z'"),
        ("--log a", "logarithm"),
        ("--bounds a", "COLUMN=LOW"),
        ("--log a --nominal a", "'a'"),
    ],
)
def test_a_bad_flag_is_named(run, flags, message):
    run(f"impute t.csv -o f.csv --draws 2 {flags}", 2)
    assert message in run.err
