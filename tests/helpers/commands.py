"""A fixture that runs the command line in a folder with the table t.csv."""

import json

import pandas as pd
import pytest

from mvnjax.cli import main

from helpers.oracles import table

X = table()
FRAME = pd.DataFrame(X, columns=list("abcd"))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)

    def run(line, status=0):
        assert main(line.split()) == status
        run.out, run.err = capsys.readouterr()
        return json.loads(run.out, parse_constant=pytest.fail) if "--json" in line and run.out else run.out

    return run
