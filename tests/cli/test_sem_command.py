"""The `sem` command, and the scores that it and `factors` write."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax.cli import main

from helpers.pupils import TABLE, THREE

SEM = "sem", "t.csv", "--model", "m.txt"
READERS = {
    ".csv": pd.read_csv,
    ".xlsx": pd.read_excel,
    ".parquet": pd.read_parquet,
    ".sav": lambda path: pyreadstat.read_sav(path)[0],
    ".dta": pd.read_stata,
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.rename(columns={"class": "room"}).to_csv("t.csv", index=False)
    Path("m.txt").write_text(THREE)
    return lambda *words: (main(words), *capsys.readouterr())


@pytest.mark.slow
def test_the_report_is_the_functions(run):
    fit = mvnjax.sem(THREE, TABLE, "site", ["loadings"], cluster="class")
    status, out, err = run(*SEM, "--group", "site", "--equal", "loadings", "--cluster", "room", "--plot", "p.svg")
    assert (status, out, err) == (0, fit.summary() + "\n", "")
    assert Path("p.svg").read_text().count("<!-- a4 -->") == 3


def test_json_with_a_bootstrap_and_modifications(run):
    fit = mvnjax.sem(THREE, TABLE)
    status, out, _ = run(*SEM, "--json", "--se", "sandwich", "--bootstrap", "20", "--seed", "4", "--modifications")
    more = {"bootstrap": fit.bootstrap(20, 4).to_dict(), "modification_indices": fit.modification_indices().to_dict()}
    assert (status, json.loads(out)) == (0, fit.to_dict("sandwich") | more)


def test_sampling_weights_of_any_scale(run):
    weights = 1 + np.sin(np.arange(400)) / 2
    TABLE.assign(w=1000 * weights).to_csv("t.csv", index=False)
    want = mvnjax.sem(THREE, TABLE, weights=weights / weights.mean(), cluster=range(400)).fit_measures()
    assert json.loads(run(*SEM, "--weights=w", "--se=survey", "--json")[1])["fit_measures"] == pytest.approx(want)
    assert "give --se survey" in run(*SEM, "--weights=w", "--bootstrap=9")[2]
    assert "for frequencies" in mvnjax.sem(THREE, TABLE, weights=weights).summary("survey")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_models_encoding(run, encoding):
    Path("m.txt").write_text("größe =~ a1 + a2 + a3 + a4\r\n", encoding)
    assert json.loads(run(*SEM, "--json")[1])["latent"] == ["größe"]


@pytest.mark.parametrize("suffix", READERS)
def test_scores_are_written_beside_the_table(run, suffix):
    items = list(TABLE.columns[:10])
    jobs = {
        SEM: mvnjax.sem(THREE, TABLE),
        ("factors", "t.csv", "-k3", "--rotation=oblimin", f"--columns={','.join(items)}"): mvnjax.mlest_factors(
            TABLE[items], 3, rotation="oblimin"
        ),
    }
    for command, fit in jobs.items():
        assert run(*command, "--scores", f"s{suffix}")[0] == 0
        written = READERS[suffix](f"s{suffix}")
        assert_allclose(written.iloc[:, -3:], fit.scores(), atol=1e-9)
        assert list(written.site) == list(TABLE.site) and np.array_equal(written.a1, TABLE.a1, equal_nan=True)


def test_the_test_of_a_factor_model(run):
    want = mvnjax.mlest_factors(TABLE.iloc[:, :10], 2).fit_measures()
    command = "factors", "t.csv", "-k2", "--test", f"--columns={','.join(TABLE.columns[:10])}"
    assert json.loads(run(*command, "--json")[1])["fit_measures"] == pytest.approx(want)
    assert f"{want['chisq']:.3f} on 26 df" in run(*command)[1]


@pytest.mark.parametrize(
    ("model", "flags", "status", "message"),
    [
        ("A =~ a1 + a2\nt1 ~ site", [], 2, "line 2, column 'site'"),
        ("A =~ a1 + a2 + aa3", [], 2, "Did you mean 'a3'"),
        ("A =~ NA*a1 + a2 + a3 + a4", ["--bootstrap", "9"], 3, "not identified"),
        (THREE, ["--model", "A =~ a1 + a2"], 2, "--model takes a text file"),
        (THREE, ["--equal", "loadings"], 2, "needs --group"),
        (THREE, ["--cluster", "a1"], 2, "cannot also give"),
        (THREE, ["--group", "t1"], 2, "group label on line 7 is missing"),
        (THREE, ["--exclude", "a1"], 2, "its own columns"),
        (THREE, ["--scores", "m.txt"], 2, "never overwritten"),
        (THREE, ["--scores", "t.csv"], 2, "never overwritten"),
        (THREE, ["--seed", "1"], 2, "--bootstrap"),
        ("t1 ~ x1", ["--scores", "s.csv"], 2, "no latent"),
    ],
)
def test_faults(run, model, flags, status, message):
    Path("m.txt").write_text(model)
    found, _, err = run(*SEM, *flags)
    assert found == status and message in err
