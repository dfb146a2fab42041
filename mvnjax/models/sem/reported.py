"""The rows that a path model reports: its terms and definitions, plain or standardised, with their errors."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from mvnjax.engines.arrays import diagonal
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Estimates, t_figures
from mvnjax.models.sem.expressions import with_definitions
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.table import ParameterTable

_STEP = 1e-20  # standard errors; a complex step subtracts nothing, so it can be tiny (Squire and Trapp 1998)
_CONSTANT = 1e-11  # a standardised value with a smaller error is fixed, as an exogenous variance is at 1


def title_for(standardised: bool) -> str:
    if not isinstance(standardised, bool | np.bool_):
        raise ValidationError(f"standardised must be True or False, but got {standardised!r}. Name a kind as kind=.")
    return "Standardised estimates" if standardised else "Estimates"


def rows_at(table: ParameterTable, thetas: Float[np.ndarray, "k q"], standardised: bool) -> Float[np.ndarray, "k rows"]:
    form = table.form()
    values = np.asarray(form.values(thetas))
    return _rows(table, _standardised(form, values, diagonal(form.solved(values).cov)) if standardised else values)


def delta_errors(table: ParameterTable, theta: np.ndarray, root: np.ndarray, standardised: bool) -> np.ndarray:
    """`root` times its transpose is the covariance of θ."""
    form = table.form()
    values = form.values(theta)
    moves = (table.weights @ root).mT
    stepped = values[:, None] + 1j * _STEP * moves
    if standardised:
        solved = form.solved(values)
        u, w, _ = solved.changes(form.cells)
        stepped = _standardised(form, stepped, diagonal(solved.cov)[:, None] + 2j * _STEP * moves @ (u * w))
    errors = np.hypot.reduce(_rows(table, stepped).imag / _STEP, initial=0.0)
    return np.where(standardised & (errors < _CONSTANT), 0, errors)


def as_estimates(
    title: str, table: ParameterTable, levels: Sequence[Hashable], values: np.ndarray, errors: np.ndarray, level: float
) -> Estimates:
    """A row that is fixed has no df, and so no test."""
    errors = np.where(np.isfinite(values), errors, np.nan)
    *_, lower, upper, p_value = t_figures(values, errors, np.inf, level)
    df, p_value = np.where(errors == 0, np.nan, np.broadcast_arrays(np.inf, p_value))
    names = (*table.names(levels), *table.definitions)
    return Estimates(values, errors, df, lower, upper, p_value, names=names, level=level, _title=title)


def percentile_estimates(
    title: str,
    table: ParameterTable,
    levels: Sequence[Hashable],
    values: np.ndarray,
    draws: Float[np.ndarray, "k rows"],
    level: float,
) -> Estimates:
    """The p-value is the level at which the interval reaches 0."""
    if len(draws) < 2:
        return as_estimates(title, table, levels, values, np.nan * values, level)
    errors = (draws - values).std(0, ddof=1)
    found = as_estimates(title, table, levels, values, np.where(errors <= _CONSTANT * abs(values), 0, errors), level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
    beyond = np.minimum((draws <= 0).sum(0), (draws >= 0).sum(0))
    p_value = np.minimum(2 * (beyond + 1) / (len(draws) + 1), 1) + 0 * found.p_value
    return replace(found, lower=lower, upper=upper, p_value=p_value)


def _standardised(form: PathForm, values: np.ndarray, variances: Array) -> np.ndarray:
    """A covariance is over the deviations of the two residuals, and all else over the variables' own."""
    cells = form.cells
    residuals = values[..., form.variances]
    of_residuals = cells.units(np.sqrt(residuals * np.sign(residuals.real)))
    units = np.where(cells.is_covariance, of_residuals, cells.units(np.sqrt(variances)))
    return np.where(values == 0, 0, values / np.where(cells.is_variance, variances[..., cells.target], units))


def _rows(table: ParameterTable, values: Float[np.ndarray, "G k terms"]) -> np.ndarray:
    terms = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    known = with_definitions({label: terms[:, rows[0]] for label, rows in table.labels.items()}, table.definitions)
    return np.column_stack([terms, *(np.broadcast_to(known[name], len(terms)) for name in table.definitions)])
