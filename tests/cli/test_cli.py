import io
import json
import os

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import datasets, mlest
from mvnjax.data.files import parquet, text

from helpers.commands import FRAME, X
from helpers.files import FORMS
from helpers.oracles import distance, run_python, table

NOTES = ["=1+1", "007", "NA", "a,b", " padded ", "\x1b[31mred"] * 10


def test_fit(run):
    assert run("fit t.csv --json") == mlest(FRAME).to_dict() and run.err == ""
    assert run("fit t.csv") == mlest(FRAME).summary() + "\n"
    assert run("fit --example apple --json")["muhat"] == mlest(datasets.apple).muhat.tolist()
    found = run("fit t.csv --json --se sandwich --ridge 2 --algorithm direct --columns d,a,b --na -9,-99")
    want = mlest(FRAME[["d", "a", "b"]], ridge=2, algorithm="direct").standard_errors("sandwich")
    assert_allclose(found["standard_errors"]["cov"], want.cov)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("streamed", [False, True])
def test_groups_and_weights_whole_or_streamed(run, monkeypatch, suffix, streamed):
    frame = pd.DataFrame(table(3000), columns=list("abcd")).assign(w=np.arange(3000) % 4, g=10 - np.arange(3000) % 3)
    getattr(frame, f"to_{suffix}")(f"big.{suffix}", index=False)
    if streamed:
        monkeypatch.setattr(text, "_CHARACTERS_AT_ONCE", 20_000)
        monkeypatch.setattr(parquet, "CELLS_AT_ONCE", 2000)
        monkeypatch.setattr("mvnjax.data.files.reader.TableFile.join", None)
    found = run(f"fit big.{suffix} --weights w --group g --json")
    want = mvnjax.mlest_grouped(frame.drop(columns="w"), "g", weights=frame["w"])
    assert found["classes"] == [8, 9, 10] and found["n"] == want.n
    assert distance((found["muhat"], found["sigmahat"]), want) < 1e-7


def test_mcar_and_patterns(run):
    assert round(run("mcar --example airquality --json")["statistic"], 3) == 35.106
    assert "35.106 on 14 df" in run("mcar --example airquality") and "Month where Ozone is missing" in run.out
    assert run("patterns --example airquality --json")["patterns"][1]["missing_columns"] == ["Ozone"]


def test_no_convergence_has_its_own_status(run):
    FRAME.assign(d=FRAME["a"]).to_csv("twin.csv", index=False)
    assert run("fit twin.csv --json --se", 3)["standard_errors"]["mean"] == [None] * 4
    assert "--ridge auto" in run.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit .", "Cannot read"),
        ("fit t.csv --group z", "no column 'z'"),
        ("fit t.csv --weights a", "weight on line"),
        ("fit t.csv --group a", "class label on line"),
        ("fit t.csv --ridge -1", "ridge"),
        ("fit t.csv --algorithm monotone", "--algorithm em"),
        ("fit t.csv --encoding klingon", "--encoding"),
        ("fit t.csv --plot p.bmp", ".png"),
        ("mcar t.csv --alpha 2", "alpha"),
        ("impute t.csv -o t.csv", "never overwritten"),
        ("impute t.csv -o link.csv", "never overwritten"),
        ("impute t.csv -o nowhere/f.csv", "folder that exists"),
        ("impute t.csv -o f.rds", "Cannot write .rds"),
        ("impute t.csv --draws 3", "need -o"),
        ("impute t.csv --draws 0 -o f.csv", "from 1 up"),
    ],
)
def test_a_users_mistake(run, line, message):
    os.symlink("t.csv", "link.csv")
    assert run(line, 2) == "" and message in run.err and run.err.count("\n") == 1


def test_names_cannot_steer_the_terminal(run):
    FRAME.set_axis(["[bold]a", "\x1b[2Jb", "c", "d"], axis=1).to_csv("t.csv", index=False)
    for command in "fit", "patterns":
        assert "[bold]a" in run(f"{command} t.csv") and "\x1b" not in run.out + run.err


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
@pytest.mark.parametrize("form", FORMS)
def test_impute_changes_only_the_missing_cells(run, tmp_path, form):
    content = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    (tmp_path / "in.txt").write_bytes(content)
    run("impute in.txt -o out.txt --ridge 1")
    before, after = (mvnjax.MVNDesign.from_datasource(name) for name in ("in.txt", "out.txt"))
    assert after.columns == before.columns
    assert_allclose(after.data, mlest(before, ridge=1).impute(before.data), rtol=1e-14)
    old, new = (raw.replace(b"\0", b"").splitlines(True) for raw in (content, (tmp_path / "out.txt").read_bytes()))
    assert sum(a != b for a, b in zip(old, new, strict=True)) == 3


@pytest.mark.parametrize("target", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.parametrize("source", ["csv", "xlsx", "parquet"])
def test_impute_between_formats_keeps_text_as_text(run, source, target):
    notes = [note.strip().replace("\x1b", "") + "x" * (i > 1) for i, note in enumerate(NOTES)]
    frame = FRAME.assign(note=notes)
    if source == "xlsx":
        with pd.ExcelWriter("in.xlsx") as book:
            frame.to_excel(book, index=False)
            for (cell,) in book.sheets["Sheet1"]["E1:E61"]:
                cell.data_type = "s"
    else:
        getattr(frame, f"to_{source}")(f"in.{source}", index=False)
    assert run(f"impute in.{source} -o out.{target} --exclude note --json")["n_filled"] == np.isnan(X).sum()
    readers = {"csv": pd.read_csv, "tsv": pd.read_table, "xlsx": pd.read_excel, "parquet": pd.read_parquet}
    result = readers[target](f"out.{target}")
    assert_allclose(result[list("abcd")], mlest(X).impute(), rtol=1e-9)
    guarded = source != "csv" and target in ("csv", "tsv")
    assert list(result["note"]) == ["'" * (guarded and note[0] == "=") + note for note in notes]
    if target == "xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook("out.xlsx").active["E"]} == {"s"}


def test_impute_to_standard_output_and_with_draws(run):
    assert_allclose(pd.read_csv(io.StringIO(run("impute t.csv"))), mlest(X).impute(), rtol=1e-14)
    assert run("impute t.csv -o f.csv --draws 2 --seed 5 --json")["files"] == ["f_1.csv", "f_2.csv"]
    assert_allclose(pd.read_csv("f_2.csv"), mvnjax.multiple_impute(X, 2, seed=5)[1], rtol=1e-14)


def test_a_failed_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    def fail(table, numbers, fills, file, suffix):
        file.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "f.csv").write_text("old")
    monkeypatch.setattr("mvnjax.cli.impute.write_filled", fail)
    run("impute t.csv -o f.csv", 2)
    assert (tmp_path / "f.csv").read_text() == "old" and sorted(os.listdir()) == ["f.csv", "t.csv"]


@pytest.mark.parametrize("command", ["fit", "mcar", "patterns", "impute"])
def test_plot(run, tmp_path, command):
    run(f"{command} t.csv --plot p.svg")
    assert "<!-- a -->" in (tmp_path / "p.svg").read_text() or "<!-- d -->" in (tmp_path / "p.svg").read_text()


def test_help_does_not_import_jax():
    done = run_python("-X", "importtime", "-m", "mvnjax", "fit", "--help")
    assert "--ridge" in done.stdout
    assert not {"jax", "numpy", "pandas"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.slow
@pytest.mark.parametrize("writable", [True, False])
def test_the_compilation_cache(tmp_path, writable):
    home = tmp_path / "cache"
    home.mkdir() if writable else home.write_text("a file where the folder should be")
    env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": str(home), "HOME": str(home)}
    arguments = "fit", "-", "--json", "--algorithm", "direct"  # EM would compile nothing on so small a table
    done = run_python("-m", "mvnjax", *arguments, input=FRAME.to_csv(index=False), env=env)
    assert_array_equal(json.loads(done.stdout)["muhat"], mlest(X, algorithm="direct").muhat)
    assert "arning" not in done.stderr and any(home.rglob("*-cache")) == writable


@pytest.mark.parametrize("suffix", ["csv", "xpt"])
def test_mmrm(run, tmp_path, suffix):
    trial, roles = datasets.trial, "--subject id --visit visit --formula change~baseline+site+arm*visit"
    trial.to_csv("trial.csv", index=False), pyreadstat.write_xport(trial, "trial.xpt")
    found = run(f"mmrm trial.{suffix} {roles} --df kenward-roger --reference treatment --json --plot p.svg")
    want = mvnjax.mmrm(found["formula"], trial, subject="id", visit="visit", df="kenward-roger")
    assert found["visits"] == list(want.visits) and run.err == "" and "Week 12" in (tmp_path / "p.svg").read_text()
    assert_allclose(found["compare"]["p_value"], want.compare("arm", "visit", reference="treatment").p_value)
    assert "treatment - placebo, Week 12" in run(f"mmrm --example trial {roles} --covariance ar1 --group arm --ml")
    run(f"mmrm trial.{suffix} {roles}+age", 2)
    assert "age" in run.err
