"""Every way in reads the same input alike, and our classes behave as Python's do."""

import inspect
import pickle
import typing
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import Status
from mvnjax.sklearn import GaussianImputer, MissingCovariance

from helpers.oracles import table

X = (100 * table()).round()
FRAME = pd.DataFrame(X, columns=list("abcd"))
MASKED = np.ma.masked_values(np.nan_to_num(X, nan=-9999), -9999)
pytestmark = pytest.mark.filterwarnings("ignore:.*fewer cells than")
WEIGHTS = pd.Series(np.arange(1.0, 61))

DOORS = {
    "mlest": lambda x, w: mvnjax.mlest(x, weights=w).muhat,
    "mlest_grouped": lambda x, w: mvnjax.mlest_grouped(x, np.zeros(60), weights=w).muhat[0],
    "fit": lambda x, w: converged(mvnjax.fit(x, weights=w)).mean,
    "fit_batch": lambda x, w: converged(mvnjax.fit_batch([x], weights=None if w is None else [w])[0]).mean,
    "mlest_batch": lambda x, w: first_of_batch([x], weights=None if w is None else [w]),
    "mlest_batch by": lambda x, w: first_of_batch(x, np.zeros(60), weights=w),
    "mlest with the t": lambda x, w: mvnjax.mlest(x, weights=w, family=mvnjax.StudentT(np.inf)).muhat,
    "sem": lambda x, w: saturated(x, w).muhat,
    "MissingCovariance": lambda x, w: MissingCovariance().fit(x, sample_weight=w).location_,
    "GaussianImputer": lambda x, w: GaussianImputer().fit(x, sample_weight=w).location_,
}
TABLES = {
    "masked": MASKED,
    "masked integers": MASKED.astype(int),
    "masked rows": list(MASKED),
    "nullable": FRAME.astype("Int64"),
    "objects": FRAME.astype(object).where(FRAME.notna(), None),
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.Table.from_pandas(FRAME),
    "long integers": pl.from_pandas(FRAME).cast(pl.Int128),
}


FACTOR_DOORS = {
    "mlest_factors": lambda x, w: mvnjax.mlest_factors(x, 3, "equal", weights=w).muhat,
    "fit_factors": lambda x, w: converged(mvnjax.fit_factors(x, 3, "equal", weights=w)).mean,
}
DOORS |= FACTOR_DOORS  # with p − 1 factors the model is the unrestricted one


def first_of_batch(*arguments, **options):
    """A batch warns of a bad table, and raises when that table is taken."""
    with warnings.catch_warnings(action="ignore", category=mvnjax.ConvergenceWarning):
        fits = mvnjax.mlest_batch(*arguments, **options)
    assert fits[0].converged
    return fits.muhat[0]


def saturated(x, w):
    names = " + ".join(f"`{name}`" for name in mvnjax.MVNDesign.from_array(x).columns)
    return mvnjax.sem(f"{names} ~~ {names}", x, weights=w)


def converged(fit):
    if not fit.converged:
        raise ValueError(f"weights: {fit.status}")
    return fit


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("name", TABLES)
def test_tables(door, name):
    assert_allclose(DOORS[door](TABLES[name], None), mvnjax.mlest(X).muhat, atol=1e-4)


@pytest.mark.parametrize("door", DOORS)
def test_weights(door):
    assert_allclose(DOORS[door](FRAME, WEIGHTS), mvnjax.mlest(X, weights=WEIGHTS.to_numpy()).muhat, atol=1e-4)
    for bad in WEIGHTS[::-1], np.ma.masked_greater(WEIGHTS.to_numpy(), 50), -WEIGHTS:
        with pytest.raises(ValueError, match="weight"):
            DOORS[door](FRAME, bad)


@pytest.mark.parametrize("name", [name for name in mvnjax.__all__ if callable(getattr(mvnjax, name))])
def test_source_and_type_hints(name):
    thing = getattr(mvnjax, name)
    assert name in inspect.getsource(thing)
    assert isinstance(typing.get_type_hints(thing), dict)


def test_a_status_is_a_value():
    status = mvnjax.fit_batch(X[None])[0].status
    assert {Status.converged: 1}[status] and status == "converged" and status not in [None, "running", 0]


class Patient(mvnjax.EM):
    patience: int = 3


def test_a_solver_may_be_subclassed_and_stored():
    solver = pickle.loads(pickle.dumps(Patient(patience=5)))
    assert solver == Patient(patience=5)
    assert mvnjax.mlest(X, solver=solver, engine="numpy").loglik == mvnjax.mlest(X).loglik
