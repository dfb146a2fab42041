import json

from mvnjax import datasets, mlest
from mvnjax.cli import main


def test_fit_an_example(capsys):
    assert main(["fit", "--example", "apple", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["muhat"] == mlest(datasets.apple).muhat.tolist()


def test_a_missing_file_is_bad_input(capsys):
    assert main(["fit", "absent.csv"]) == 2
    assert "absent.csv" in capsys.readouterr().err
