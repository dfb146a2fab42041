"""`mvnjax check`."""

import json

import jax
import pytest

from mvnjax.cli import check

from helpers.references import reference

STORED = json.loads(check.ANSWERS.read_text())


def test_its_answers_are_rs():
    for name in "airquality", "apple":
        assert STORED[name].items() <= reference("lavaan")["cases"][name].items()
    assert STORED["mvnmle"]["apple"] == reference("mvnmle")["cases"]["apple"]["value"]


@pytest.mark.slow
def test_it_holds_and_a_wrong_answer_fails_it(run, tmp_path, monkeypatch):
    report = run("check --backend cpu --json")
    assert report["holds"] and len(report["checks"]) == 9 and report["versions"]["jax"] == jax.__version__
    wrong = json.loads(json.dumps(STORED))
    wrong["apple"]["estimate"]["cov"][0][0] *= 1.001
    (tmp_path / "wrong.json").write_text(json.dumps(wrong))
    monkeypatch.setattr(check, "ANSWERS", tmp_path / "wrong.json")
    (missed,) = [line for line in run("check --backend cpu", 1).splitlines() if line.endswith("NO")]
    assert "closed form" in missed


def test_an_absent_device_is_an_error_that_says_how_to_install_it(run):
    run("check --backend tpu", 2)
    assert 'pip install "jax[tpu]"' in run.err
