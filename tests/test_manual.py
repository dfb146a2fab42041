"""The examples of the README and the manual, and the notebooks, run as they stand."""

import re
import shlex
import shutil
from pathlib import Path

import jax
import matplotlib
import nbformat
import pytest

import mvnjax
from mvnjax.cli import main
from mvnjax.data.examples import example_path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def code(path):
    if path.suffix == ".md":
        return blocks(path, "python")
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize(
    "path", [path for path in [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))] if code(path)], ids=lambda p: p.name
)
def test_python_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "example"}
    # As a reader's JAX starts. The examples call other libraries, which are not strict.
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for source in code(path):
            exec(compile(source, path.name, "exec"), names)


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(example_path("airquality"), "air.csv")
    lines = [line for page in PAGES for block in blocks(page, "console") for line in block.splitlines()]
    assert lines and [main(shlex.split(line)[2:]) for line in lines] == [0] * len(lines)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: mvnjax\.(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted([*mvnjax.__all__, "plot", "sklearn"])


def test_troubleshooting_quotes_real_messages():
    source = " ".join(path.read_text(encoding="utf-8") for path in ROOT.glob("mvnjax/**/*.py"))
    source = re.sub(r'"\s+f?"', "", source)
    quoted = re.findall(r"^\| (.+?) \|", (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8"), re.M)
    assert [text for text in quoted if text not in source and text not in ("message", "---")] == []
