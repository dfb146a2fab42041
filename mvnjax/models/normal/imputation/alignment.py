"""The results of several analyses, lined up by name."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.frames import column_labels, is_pandas, labelled
from mvnjax.data.series import is_series
from mvnjax.display.wording import named
from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Estimates


class Analyses(NamedTuple):
    names: tuple[Hashable, ...]  # empty if none were given
    estimates: np.ndarray  # (m, …)
    variances: np.ndarray  # the same, or (m, k, k)
    df: np.ndarray | float


def align(estimates: Any, variances: Any) -> Analyses:
    """In the order of the first analysis. Variances without names follow their own analysis's order."""
    estimates = estimates._by_table() if isinstance(estimates, Estimates) and estimates._tables else _each(estimates)
    variances = _each(variances)
    dfs: list[Any] = []
    if isinstance(estimates, list) and estimates and all(isinstance(one, Estimates) for one in estimates):
        if any(one._tables for one in estimates):
            raise ValidationError(
                "A batch's table holds all the analyses already. Give pool that one table, not a list."
            )
        reported = [one.standard_error**2 if one._cov is None else one._cov for one in estimates]
        dfs = [one.df for one in estimates]
        if all(one._least_squares for one in estimates):
            dfs = [np.full(len(one.names), one._least_squares[0]) for one in estimates]
            reported = [cov * one._least_squares[1] for cov, one in zip(reported, estimates, strict=True)]
        variances = reported if variances is None else variances
        estimates = [dict(zip(one.names, np.ravel(one.estimate), strict=True)) for one in estimates]
    if variances is None:
        raise ValidationError("pool needs the variances too, unless each analysis is a table of Estimates.")
    names: tuple[Hashable, ...] = ()
    lists = [part for part in (estimates, variances) if isinstance(part, list)]
    if len(lists) == 2 and len(estimates) == len(variances):
        names = next(filter(None, map(_names, [*estimates, *variances])), ())
    if names:
        orders = [_names(one) or _names(other) or names for one, other in zip(estimates, variances, strict=True)]
        estimates, variances, dfs = (
            [_in_order(one, order, names) for one, order in zip(part, orders, strict=False)]
            for part in (estimates, variances, dfs)
        )
    return Analyses(names, *_checked(estimates, variances), np.mean(dfs, 0) if dfs else np.inf)


def _each(results: Any) -> Any:
    """A list with one entry for each analysis. A frame has a row for each."""
    if column_labels(results) is not None:
        table = labelled(results)
        return [dict(zip(table.columns, row, strict=True)) for row in table.values]
    return list(results) if np.iterable(results) else results


def _names(result: Any) -> tuple[Hashable, ...]:
    return tuple(result.keys()) if is_series(result) or is_pandas(result) or isinstance(result, Mapping) else ()


def _in_order(result: Any, default: tuple[Hashable, ...], names: tuple[Hashable, ...]) -> np.ndarray:
    columns = _names(result) or default
    rows = tuple(result.index) if is_pandas(result) and set(result.index) & set(names) else columns
    values = _numbers(list(result.values()) if isinstance(result, Mapping) else result)
    for axis in rows, columns:
        if odd := [name for name in (*names, *axis) if names.count(name) != 1 or axis.count(name) != 1]:
            raise ValidationError(
                f"Not every analysis has {named(dict.fromkeys(odd), 'estimate')} exactly once. "
                "Fit the same model to each table."
            )
    if values.shape not in ((len(names),), (len(names),) * 2):
        raise ValidationError(f"An analysis with {len(names)} names has shape {values.shape}. They must match.")
    first, second = ([axis.index(name) for name in names] for axis in (rows, columns))
    return values[second] if values.ndim == 1 else values[np.ix_(first, second)]


def _numbers(values: Any) -> np.ndarray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise ValidationError("estimates and variances must be arrays of numbers, one entry per imputation.") from error


def _checked(estimates: Any, variances: Any) -> tuple[np.ndarray, np.ndarray]:
    estimates = _numbers(estimates)
    variances = _numbers(variances)
    whole = estimates.ndim == 2 and variances.shape == estimates.shape + estimates.shape[1:]
    diagonals = np.diagonal(variances, axis1=1, axis2=2) if whole else variances
    if estimates.shape != diagonals.shape:
        raise ValidationError(
            f"estimates has shape {estimates.shape} but variances {diagonals.shape}. They must match."
        )
    if not estimates.ndim or len(estimates) < 2:
        raise ValidationError("Pooling needs the results of at least 2 imputations, along the first axis.")
    if not (np.isfinite(estimates).all() and np.isfinite(diagonals).all() and (diagonals >= 0).all()):
        raise ValidationError("The estimates must be finite, and the variances finite and not negative.")
    return estimates, variances
