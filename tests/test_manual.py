"""The examples of the README, the manual, the tutorials and the docstrings run as they stand."""

import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import jax
import nbformat
import pytest
from matplotlib import pyplot

import mvnjax
from mvnjax.cli import main
from mvnjax.data.examples import example_path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMPILING = {"jax", "models", "factors", "sem", "repeated"}  # pages whose examples take long


VERBS = {
    f"{module.__name__}.{name}": member
    for module in (mvnjax, mvnjax.r, mvnjax.plot, mvnjax.sklearn, mvnjax.numpyro)
    for name in module.__all__
    if inspect.isfunction(member := getattr(module, name)) or module in (mvnjax.sklearn, mvnjax.numpyro)
}


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """With JAX as it starts. The examples call other libraries, which are not strict."""
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
    pyplot.close("all")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def code(path):
    if path.suffix == ".md":
        return blocks(path, "python")
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize(
    "path",
    [
        *(pytest.param(path, marks=[pytest.mark.slow] * (path.stem in COMPILING)) for path in PAGES if code(path)),
        *(pytest.param(path, marks=pytest.mark.slow) for path in sorted(ROOT.glob("notebooks/*.ipynb"))),
    ],
    ids=lambda p: p.name,
)
def test_python_examples(path, as_a_reader):
    names = {"__name__": "example"}
    for source in code(path):
        exec(compile(source, path.name, "exec"), names)


@pytest.mark.parametrize("name", VERBS)
def test_docstring_examples(name, as_a_reader):
    examples = doctest.DocTestParser().get_doctest(VERBS[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(example_path("airquality"), "air.csv")
    Path("air.txt").write_text(*blocks(ROOT / "docs/sem.md", "lavaan"))
    lines = [line for page in PAGES for block in blocks(page, "console") for line in block.splitlines()]
    assert lines and [main(shlex.split(line)[2:]) for line in lines] == [0] * len(lines)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: mvnjax\.(\w+)$", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted([*mvnjax.__all__, "numpyro", "plot", "sklearn"])


def test_troubleshooting_quotes_real_messages():
    source = " ".join(path.read_text(encoding="utf-8") for path in ROOT.glob("mvnjax/**/*.py"))
    source = re.sub(r'"\s+f?"', "", source)
    quoted = re.findall(r"^\| (.+?) \|", (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8"), re.M)
    assert [text for text in quoted if text not in source and text not in ("message", "---")] == []
