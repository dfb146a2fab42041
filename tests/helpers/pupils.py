"""A simulated table of 400 pupils with holes, and the models that lavaan has fitted to it."""

import pandas as pd

import mvnjax

from helpers.references import HERE, reference

TABLE = pd.read_csv(HERE / "reference" / "sem.csv")
CASES = reference("sem")["cases"]
OPTIONS = "group", "equal", "growth", "cluster", "std_lv", "orthogonal", "partial", "auto"
THREE = CASES["three_factors"]["model"]


def fitted(case, table=TABLE, **more):
    options = {name: case[name] for name in OPTIONS if name in case}
    return mvnjax.sem(case["model"], table, **options | more)


def key(name):
    """A covariance may name its variables in either order. R's names have the group after a bar."""
    name, level = name if isinstance(name, tuple) else (*name.split("|"), None)[:2]
    return " ~~ ".join(sorted(name.split(" ~~ "))), level


def by_name(table):
    """Each row's estimate and error."""
    return dict(zip(map(key, table.names), zip(table.estimate, table.standard_error, strict=True), strict=True))
