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


def test_lavaans_options_and_a_papers_tables(run):
    model = THREE + "; B ~ c(j, k, m)*x1"
    Path("m.txt").write_text(model)
    options = {"equal": ["loadings", "intercepts"], "partial": ["A =~ a2", "a3 ~ 1"], "std_lv": True}
    fit = mvnjax.sem(model, TABLE, "site", orthogonal=True, **options)
    flags = "--group=site", "--equal=loadings,intercepts", "--partial=A=~a2, a3~1", "--std-lv", "--orthogonal"
    flags += "--wald=j == k", "--wald=k == m", "--residuals", "--reliability", "--modifications", "--se=sandwich"
    found = json.loads(run(*SEM, *flags, "--json")[1])
    assert found["fit_measures"] == fit.to_dict()["fit_measures"]
    assert found["wald"] == fit.wald("j == k; k == m", "sandwich").to_dict()
    assert found["equality_tests"] == fit.equality_tests().to_dict()
    assert found["reliability"] == fit.reliability("sandwich").to_dict()
    assert_allclose(found["residuals"], fit.residuals())
    text = run(*SEM, *flags)[1]
    assert all(part in text for part in ("Wald test", "equalities", "omega", "Residual correlations in group 'north'"))


def test_no_defaults(run):
    Path("m.txt").write_text("A =~ 1*a1 + a2 + a3; C =~ 1*c1; A ~~ A; C ~~ C; a1 ~~ a1; a2 ~~ a2; a3 ~~ a3")
    assert json.loads(run(*SEM, "--no-auto", "--json")[1])["fit_measures"]["npar"] == 11


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_predictors_of_text_and_rows_with_no_group(run, suffix):
    table = TABLE.assign(site=TABLE.site.mask(TABLE.index < 5), flag=TABLE.x1 > 40)
    if suffix == ".parquet":
        table = table.astype({"site": pd.CategoricalDtype(["west", "north", "east"])})
    getattr(table, f"to_{suffix[1:]}")(f"u{suffix}", index=False)
    Path("m.txt").write_text(model := "t1 ~ site + x2 + site:x2 + flag")
    with pytest.warns(mvnjax.MVNWarning, match=f"{TABLE.x3.isna().sum()} rows with no group") as caught:
        want = mvnjax.sem(model, table), mvnjax.sem("t1 ~ x2 + x1", table, "x3")
    found = json.loads(run("sem", f"u{suffix}", "--model=m.txt", "--json")[1])
    assert found["estimates"]["estimate"] == want[0].to_dict()["estimates"]["estimate"]
    Path("m.txt").write_text("t1 ~ x2 + x1")
    found = json.loads(run("sem", f"u{suffix}", "--model=m.txt", "--group=x3", "--json")[1])
    assert found["fit_measures"] == want[1].to_dict()["fit_measures"]
    assert found["warnings"] == [str(caught[0].message)]


@pytest.mark.parametrize("layout", ["bare", "named", "names last", "triangle", "correlations"])
def test_a_published_matrix(run, layout):
    rows = TABLE.iloc[:, :10].dropna()
    cov, mean = rows.cov(), None
    if layout == "correlations":
        mean = rows.mean()
        pd.concat([rows.corr()[::-1], rows.agg(["mean", "std"]).set_axis(["M", "SD"])]).to_csv("t.csv")
    elif layout == "names last":
        cov.assign(name=cov.index)[::-1].to_csv("t.csv", index=False)
    else:
        kept = cov.where(np.tri(10, dtype=bool)) if layout == "triangle" else cov
        kept.to_csv("t.csv", index=layout != "bare")
    want = mvnjax.sem(THREE, mvnjax.SampleMoments(cov, len(rows), mean))
    status, out, err = run(*SEM, f"--matrix={len(rows)}", "--json")
    assert (status, err) == (0, "")
    assert_allclose(json.loads(out)["estimates"]["estimate"], want.estimates().estimate, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",x,y\nx,2,1\ny,1,2\nN,9,9", "remove 'N'"),
        (",x,y\nx,2,1\nx,1,2", "remove 'x'"),
        (",x,y\nx,2\ny,1,2", "a cell for each column"),
        (",x,y\nx,2,1\ny,1,2\nsd,1,1", "1 on the diagonal"),
        (",x,y\nx,2,1\ny,0.5,2", "not symmetric"),
        (",x,y\nx,2,.3*\ny,.3*,2", r".3*"),
    ],
)
def test_a_faulty_matrix(run, text, message):
    Path("m.txt").write_text("y ~ x")
    Path("t.csv").write_text(text)
    status, _, err = run(*SEM, "--matrix=50")
    assert status == 2 and message in err


def test_sampling_weights_of_any_scale(run):
    weights = 1 + np.sin(np.arange(400)) / 2
    TABLE.assign(w=1000 * weights).to_csv("t.csv", index=False)
    want = mvnjax.sem(THREE, TABLE, weights=weights / weights.mean(), cluster=range(400)).fit_measures()
    assert json.loads(run(*SEM, "--weights=w", "--se=survey", "--json")[1])["fit_measures"] == pytest.approx(want)
    assert "give --se survey" in run(*SEM, "--weights=w", "--bootstrap=9")[2]
    assert "for frequencies" in mvnjax.sem(THREE, TABLE, weights=weights).summary("survey")


def test_rows_that_are_left_out_do_not_scale_the_weights(run):
    table = TABLE.assign(w=np.where(TABLE.index < 40, 50, 1 + TABLE.index % 3), site=TABLE.site.mask(TABLE.index < 20))
    table.iloc[20:40, :10] = np.nan
    found = []
    for rows in table, table[40:]:
        rows.to_csv("t.csv", index=False)
        found.append(json.loads(run(*SEM, "--weights=w", "--se=survey", "--group=site", "--json")[1])["fit_measures"])
    assert found[0] == pytest.approx(found[1]) and found[0]["ntotal"] == pytest.approx(360)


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
        ("A =~ a1 + a2\nsite ~ t1", [], 2, "line 2, column 'site'"),
        ("t1 ~ x1:x9", [], 2, "no column 'x1:x9'"),
        (THREE, ["--wald", "a == b"], 2, "no labels 'a' and 'b'"),
        (THREE, ["--partial", "a1 ~ 1"], 2, "needs --group and --equal"),
        (THREE, ["--matrix", "400", "--group", "site"], 2, "no rows for --group"),
        (THREE, ["--matrix", "400"], 2, "must be square"),
        ("A =~ a1 + a2 + aa3", [], 2, "Did you mean 'a3'"),
        ("A =~ NA*a1 + a2 + a3 + a4", ["--bootstrap", "9"], 3, "not identified"),
        (THREE, ["--model", "A =~ a1 + a2"], 2, "--model takes a text file"),
        (THREE, ["--equal", "loadings"], 2, "needs --group"),
        (THREE, ["--cluster", "a1"], 2, "cannot also give"),
        (THREE, ["--cluster", "t1"], 2, "cluster label on line 7 is missing"),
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
