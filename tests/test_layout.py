"""Imports run one way through the folders, and in no circle within them."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "mvnjax"
STEPS = [
    "errors released",
    "display stored system",
    "data",
    "engines",
    "patterns",
    "likelihood",
    "solvers",
    "inference",
    "functional r",
    "batches",
    "models models.structured",
    "models.normal models.factors models.sem models.trials",
    "cli sklearn numpyro plot datasets __main__",
]
LEVELS = {name: level for level, names in enumerate(STEPS) for name in names.split()}
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
# The package hands out each public name from the module that its stub gives.
HOMES = {
    f"mvnjax.{node.names[0].name}": f"mvnjax.{node.module or node.names[0].name}"
    for node in ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8")).body
    if isinstance(node, ast.ImportFrom)
}


def names_in(node, package):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        base = resolve_name("." * node.level + (node.module or ""), package)
        return [f"{base}.{alias.name}" for alias in node.names]
    if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "mvnjax":
        return [ast.unparse(node)]
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
        return [resolve_name(node.args[0].value, package)] if isinstance(node.args[0], ast.Constant) else []
    return []


def imported_by(source, package):
    names = [HOMES.get(name, name) for node in ast.walk(ast.parse(source)) for name in names_in(node, package)]
    modules = {name if name in FILES else name.rpartition(".")[0] for name in names}
    return {module for module in modules if module.startswith("mvnjax.")}


@pytest.fixture(scope="module")
def imports():
    return {
        name: imported_by(path.read_text(encoding="utf-8"), ".".join(path.relative_to(PACKAGE.parent).parts[:-1]))
        for name, path in FILES.items()
        if name != "mvnjax"
    }


def folder(module):
    parts = module.split(".")
    return ".".join(parts[1 : 3 if parts[1] == "models" else 2])


def level(module):
    return LEVELS[folder(module)]


@pytest.mark.parametrize(
    "source",
    [
        "import mvnjax.models.normal.mlest",
        "import os, mvnjax.models.normal.mlest as module",
        "from mvnjax.models.normal.mlest import mlest",
        "from mvnjax.models.normal import mlest",
        "from mvnjax import mlest",
        "from ..models.normal import mlest",
        "from .. import mlest",
        "import mvnjax; mvnjax.mlest",
        "def late(): from mvnjax.models.normal.mlest import *",
        "importlib.import_module('mvnjax.models.normal.mlest')",
        "__import__('mvnjax.models.normal.mlest')",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imported_by(source, "mvnjax.data") == {"mvnjax.models.normal.mlest"}


def test_no_module_imports_a_later_step(imports):
    assert set(map(folder, imports)) == set(LEVELS)
    assert [(name, other) for name, others in imports.items() for other in others if level(other) > level(name)] == []


def test_no_subject_imports_another(imports):
    subjects = STEPS[-2].split()
    folders = {(folder(name), folder(other)) for name, others in imports.items() for other in others}
    assert {(one, other) for one, other in folders if one != other and {one, other} <= {*subjects}} == set()


def test_there_is_no_circle(imports):
    graph = {name: others for name, others in imports.items() if name != "mvnjax.engines"}  # it lists the engines
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)
