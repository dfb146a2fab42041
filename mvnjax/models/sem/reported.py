"""The rows that a path model reports: its terms and definitions, plain or standardised, with their errors."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from mvnjax.engines.arrays import diagonal
from mvnjax.engines.sparse import sparse_dot
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Estimates, t_figures
from mvnjax.models.sem.expressions import with_definitions
from mvnjax.models.sem.form import Changes
from mvnjax.models.sem.table import ParameterTable

if TYPE_CHECKING:
    from pandas import DataFrame

STEP = 1e-20  # standard errors; a complex step subtracts nothing, so it can be tiny (Squire and Trapp 1998)
_CONSTANT = 1e-11  # a standardised value with a smaller error is fixed, as an exogenous variance is at 1

Standardised = bool | Literal["latent", "outcomes"]
_TITLES = {
    False: "Estimates",
    True: "Standardised estimates",
    "latent": "Estimates with standardised latent variables",
    "outcomes": "Estimates with standardised outcomes",
}


def title_for(standardised: Standardised) -> str:
    if not isinstance(standardised, bool | np.bool_ | str) or standardised not in _TITLES:
        raise ValidationError(
            f"standardised must be True or False, 'latent' or 'outcomes', but got {standardised!r}. "
            "Name a kind as kind=."
        )
    return _TITLES[standardised]


class Stepped(NamedTuple):
    """The model at θ, with a complex step along each column of a root of its covariance."""

    values: np.ndarray  # (G, k, terms)
    cov: np.ndarray  # (G, v, v), with no step
    changes: Changes

    @classmethod
    def of(cls, table: ParameterTable, theta: np.ndarray, root: np.ndarray) -> "Stepped":
        form = table.form()
        values = form.values(theta)
        solved = form.solved(values)
        stepped = values[:, None] + 1j * STEP * sparse_dot(table.weights, root).mT
        return cls(np.asarray(stepped), np.asarray(solved.cov), solved.changes(form.cells))

    def variances(self, sums: np.ndarray | None = None) -> np.ndarray:
        """(G, k, m): of the variables, or of the m weighted sums of them in (G, v, m)."""
        u, w, _ = self.changes
        cov = self.cov
        if sums is not None:
            u, w, cov = u @ sums, w @ sums, sums.mT @ cov @ sums
        return np.asarray(diagonal(cov)[:, None] + 2j * (self.values.imag @ (u * w)))


def errors_of(rows: np.ndarray, unit: np.ndarray | float) -> np.ndarray:
    """From figures at each step. An error that is mere rounding beside its `unit` is 0."""
    errors = np.hypot.reduce(rows.imag / STEP, initial=0.0)
    return np.where(errors < _CONSTANT * unit, 0, errors)


def rows_at(
    table: ParameterTable, thetas: Float[np.ndarray, "k q"], standardised: Standardised
) -> Float[np.ndarray, "k rows"]:
    form = table.form()
    values = np.asarray(form.values(thetas))
    if standardised:
        values = _standardised(table, values, diagonal(form.solved(values).cov), standardised)
    return _rows(table, values)


def delta_errors(table: ParameterTable, theta: np.ndarray, root: np.ndarray, standardised: Standardised) -> np.ndarray:
    """`root` times its transpose is the covariance of θ."""
    stepped = Stepped.of(table, theta, root)
    if not standardised:
        return errors_of(_rows(table, stepped.values), 0.0)
    rows = _rows(table, _standardised(table, stepped.values, stepped.variances(), standardised))
    return errors_of(rows, abs(rows[0].real) if isinstance(standardised, str) else 1.0)


def row_names(table: ParameterTable, levels: Sequence[Hashable]) -> list[Hashable]:
    return [*table.names(levels), *table.definitions]


def as_estimates(
    title: str, names: Sequence[Hashable], values: np.ndarray, errors: np.ndarray, level: float
) -> Estimates:
    """A row that is fixed has no df, and so no test."""
    errors = np.where(np.isfinite(values), errors, np.nan)
    *_, lower, upper, p_value = t_figures(values, errors, np.inf, level)
    df, p_value = np.where(errors == 0, np.nan, np.broadcast_arrays(np.inf, p_value))
    return Estimates(values, errors, df, lower, upper, p_value, names=tuple(names), level=level, _title=title)


def as_frame(table: ParameterTable, levels: Sequence[Hashable], plain: Estimates, scaled: Estimates) -> "DataFrame":
    """With a row for each term and definition."""
    import pandas as pd

    labels = table.row_labels
    terms = product(levels or [None], table.terms)
    rows = [(*term[:3], level, labels.get(row, "")) for row, (level, term) in enumerate(terms)]
    rows += [(name, ":=", "", None, name) for name in table.definitions]
    frame = pd.DataFrame(rows, columns=["lhs", "op", "rhs", "group", "label"], dtype=object).assign(
        estimate=plain.estimate,
        standard_error=plain.standard_error,
        z=plain.estimate / np.where(plain.standard_error > 0, plain.standard_error, np.nan),
        p_value=plain.p_value,
        lower=plain.lower,
        upper=plain.upper,
        standardised=scaled.estimate,
    )
    return frame.iloc[table.reported].reset_index(drop=True)


def percentile_estimates(
    title: str,
    names: Sequence[Hashable],
    values: np.ndarray,
    draws: Float[np.ndarray, "k rows"],
    level: float,
) -> Estimates:
    """The p-value is the level at which the interval reaches 0."""
    if len(draws) < 2:
        return as_estimates(title, names, values, np.nan * values, level)
    errors = (draws - values).std(0, ddof=1)
    found = as_estimates(title, names, values, np.where(errors <= _CONSTANT * abs(values), 0, errors), level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
    beyond = np.minimum((draws <= 0).sum(0), (draws >= 0).sum(0))
    p_value = np.minimum(2 * (beyond + 1) / (len(draws) + 1), 1) + 0 * found.p_value
    return replace(found, lower=lower, upper=upper, p_value=p_value)


def _standardised(table: ParameterTable, values: np.ndarray, variances: Array, way: Standardised) -> np.ndarray:
    """A covariance is over the deviations of the two residuals, and all else over the variables' own."""
    form, roles = table.form(), table.roles
    cells = form.cells
    kept = roles.columns if way == "latent" else roles.givens + roles.auxiliary if way == "outcomes" else []
    is_kept = np.isin(roles.variables, kept)  # in their own units
    variances, residuals = (np.where(is_kept, 1, part) for part in (variances, values[..., form.variances]))
    of_residuals = cells.units(np.sqrt(residuals * np.sign(residuals.real)))
    units = np.where(cells.is_covariance, of_residuals, cells.units(np.sqrt(variances)))
    return np.where(values == 0, 0, values / np.where(cells.is_variance, variances[..., cells.target], units))


def _rows(table: ParameterTable, values: Float[np.ndarray, "G k terms"]) -> np.ndarray:
    terms = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    known = with_definitions({label: terms[:, rows[0]] for label, rows in table.labels.items()}, table.definitions)
    return np.column_stack([terms, *(np.broadcast_to(known[name], len(terms)) for name in table.definitions)])
