"""Typed files keep their meaning on the way in, and written files on the way out."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import mvnjax
from mvnjax.cli import main

from helpers.oracles import table, trial

FRAME = pd.DataFrame(table(40, 3, 0.1).round(2), columns=list("abc"))
VISITS = ["Screening", "Induction", "Maintenance", "Exit"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(words), *capsys.readouterr())


def mmrm(file, formula="chg ~ site + arm * visit"):
    return "mmrm", file, "--formula", formula, "--subject", "id", "--visit", "visit", "--covariance", "ar1", "--json"


@pytest.mark.parametrize("kind", ["parquet", "dta"])
def test_the_command_equals_the_function(run, kind):
    data = trial(arms=("Placebo", "Low", "High")).astype({"site": str})
    data["visit"] = pd.Categorical.from_codes(np.arange(len(data)) % 4, VISITS, ordered=True)
    data["arm"] = pd.Categorical(data.arm, ["Placebo", "Low", "High"])
    data.to_parquet("a.parquet") if kind == "parquet" else data.to_stata("a.dta", write_index=False)
    status, out, err = run(*mmrm(f"a.{kind}"))
    want = mvnjax.mmrm("chg ~ site + arm * visit", data, subject="id", visit="visit", covariance="ar1")
    assert (status, err) == (0, "") and json.loads(out)["visits"] == VISITS
    got, want = json.loads(out)["compare"], want.compare("arm", "visit")
    assert tuple(got["names"]) == want.names
    np.testing.assert_allclose(got["estimate"], want.estimate, rtol=1e-9)


def test_spaces_after_commas_beside_names_with_spaces(run):
    text = mvnjax.datasets.trial.to_csv(index=False)
    Path("plain.csv").write_text(text), Path("padded.csv").write_text(text.replace(",", ", "))
    plain, padded = (run(*mmrm(name, "change ~ arm * visit")) for name in ("plain.csv", "padded.csv"))
    assert plain == padded and plain[0] == 0


def test_arms_named_by_their_dose(run):
    trial(arms=("Placebo", "10", "20")).to_csv("a.csv", index=False)
    status, _, err = run(*mmrm("a.csv"))
    assert status == 2 and "C(arm)" in err and "exclude" not in err
    assert len(json.loads(run(*mmrm("a.csv", "chg ~ C(arm) * visit"))[1])["lsmeans"]["names"]) == 12


@pytest.mark.parametrize("names", [[2014, 2013, 2012], [4412, 3087, 9150]])
def test_numbers_in_a_header_are_not_data(run, names):
    FRAME.set_axis(names, axis=1).set_axis(pd.date_range("2021", periods=40, name="Date")).to_csv("a.csv")
    status, _, err = run("fit", "a.csv")
    assert status == 2 and "--header-line" in err


@pytest.mark.parametrize("fill", [9.96921e36, float(np.float32(9.96921e36)), 1e20, -32767, -3.4028235e38])
def test_fill_values_are_pointed_out_with_advice_that_works(run, fill):
    FRAME.fillna(fill).to_csv("a.csv", index=False)
    code = run("fit", "a.csv")[2].split("--na ")[1].split()[0].rstrip(".")
    np.testing.assert_allclose(
        json.loads(run("fit", "a.csv", "--json", "--na", code)[1])["muhat"], mvnjax.mlest(FRAME).muhat
    )


def test_long_names_are_kept_or_shortened_with_a_warning(run):
    names = ["systolic_blood_pressure_week_12", "systolic_blood_pressure_week_24", "ストレス" * 8]
    FRAME.set_axis(names, axis=1).to_csv("a.csv", index=False)
    assert "Shortened the name" in run("impute", "a.csv", "-o", "b.sav")[2]
    assert list(pyreadstat.read_sav("b.sav")[0]) == [*names[:2], names[2][:21]]


def test_a_long_label_is_shortened_with_a_warning(run):
    pyreadstat.write_sav(FRAME, "a.sav", column_labels={"a": "Вопрос " * 15})
    assert "Shortened the label" in run("impute", "a.sav", "-o", "b.dta")[2]
    assert pyreadstat.read_dta("b.dta")[1].column_labels[0] == ("Вопрос " * 15)[:80]


def test_durations_past_a_day(run):
    pyreadstat.write_sav(FRAME.assign(stay=[90_000.0, 3600.0] * 20), "a.sav", variable_format={"stay": "TIME8"})
    run("impute", "a.sav", "-o", "b.csv")
    assert pd.to_timedelta(pd.read_csv("b.csv").stay).dt.total_seconds()[:2].tolist() == [90_000, 3600]


def test_long_and_padded_text(run):
    FRAME.assign(note=[" =1+1"] * 39 + ["word " * 30_000 + "end"]).to_csv("a.csv", index=False)
    assert "32,767" in run("impute", "a.csv", "-o", "b.xlsx")[2]
    for target, mark in ("b.csv", ","), ("b.tsv", "\t"):
        run("impute", "a.csv", "-o", target)
        assert pd.read_csv(target, sep=mark).note.equals(pd.read_csv("a.csv").note)


def test_formats_within_a_cell(run):
    FRAME.to_excel("a.xlsx", index=False)
    book, text = (
        openpyxl.load_workbook("a.xlsx"),
        CellRichText("10", TextBlock(InlineFont(vertAlign="superscript"), "9")),
    )
    book.create_sheet("Notes")["A1"] = text
    book.save("a.xlsx")
    run("impute", "a.xlsx", "-o", "b.xlsx")
    assert openpyxl.load_workbook("b.xlsx", rich_text=True)["Notes"]["A1"].value == text


def test_running_out_of_memory_is_a_message(run, monkeypatch):
    monkeypatch.setattr("mvnjax.cli.commands.estimate", lambda *_, **__: np.empty(2**50))
    status, _, err = run("fit", "--example", "airquality")
    assert status == 2 and "out of memory" in err
