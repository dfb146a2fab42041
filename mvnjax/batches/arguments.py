"""A batch's tables, weights, ridges and starts, read and checked."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mvnjax.data.checks import weight_numbers
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import Labelled, check_row_order, is_pandas
from mvnjax.data.series import is_series
from mvnjax.display.wording import named
from mvnjax.engines.arrays import correlation, diagonal, is_real, on_host, unmasked
from mvnjax.errors import ValidationError
from mvnjax.likelihood.moments import Moments
from mvnjax.patterns.batch import Batch, Stacked
from mvnjax.solvers.interface import as_ridge

_NEARLY_SINGULAR = 1e-8  # the smallest eigenvalue of a start's correlations


def as_ridges(ridge: Any, count: int) -> np.ndarray:
    if not np.ndim(ridge):
        return np.full(count, as_ridge(ridge))
    if np.shape(ridge) != (count,):
        raise ValidationError(
            f"ridge must be one number, or one for each of the {count:,} tables, but has shape {np.shape(ridge)}."
        )
    return np.array([as_ridge(one) for one in unmasked(ridge).tolist()])


def as_starts(start: Any, batch: Batch) -> Moments:
    """One start for all the tables, or one for each. Where one of those is unusable, the table starts afresh."""
    count = len(batch.lengths)
    p = batch.p
    wanted = (
        f"start must be a pair (mean, cov) with shapes ({p},) and ({p}, {p}), "
        f"or with a first axis for the {count:,} tables."
    )
    try:
        mean, cov = (np.array(unmasked(part), float) for part in start)
    except (TypeError, ValueError) as error:
        raise ValidationError(wanted) from error
    if (mean.shape, cov.shape) not in (((p,), (p, p)), ((count, p), (count, p, p))):
        raise ValidationError(wanted)
    is_usable = _is_usable(mean, cov)
    if mean.ndim == 1 and not is_usable:
        raise ValidationError("The start must be finite, and its covariance positive definite. Try its diagonal.")
    for number in np.flatnonzero(~is_usable).tolist():
        values = np.ma.masked_invalid(batch.table(number).values)
        mean[number], cov[number] = values.mean(0).filled(0), np.diag(values.var(0).filled(0))
    return Moments(np.broadcast_to(mean[..., None, :], (count, 1, p)), np.broadcast_to(cov, (count, p, p)))


@np.errstate(all="ignore")
def _is_usable(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """A column that an earlier fit dropped has no variance, and does not count."""
    rho = np.nan_to_num(correlation(cov))
    is_finite = np.isfinite(mean).all(-1) & np.isfinite(cov).all((-2, -1))
    is_symmetric = np.isclose(rho, rho.mT).all((-2, -1))
    return (
        is_finite & is_symmetric & (diagonal(cov) >= 0).all(-1) & (np.linalg.eigvalsh(rho)[..., 0] > _NEARLY_SINGULAR)
    )


def as_batch(datasets: Any, weights: Any) -> tuple[Batch, list[Labelled]]:
    """The tables; and how they were labelled: not at all for a stack, once for one table, and else each."""
    if not on_host(datasets, weights):
        raise ValidationError("A batch is fitted on the host. Inside jit or grad, use jax.vmap(mvnjax.fit).")
    tables: Stacked
    given = []
    if _is_one_table(datasets):
        if weights is None or np.ndim(weights) != 2:
            raise ValidationError(
                "One table needs (B, n) weights, or in mlest_batch by= to split it. "
                "Otherwise give a (B, n, p) stack or a list."
            )
        given = [table_of(datasets)]
        if np.shape(weights)[1] != (n := len(given[0].values)):
            raise ValidationError(
                f"The table has {n:,} rows, so weights must be (B, {n}), but are {np.shape(weights)}."
            )
        tables = np.broadcast_to(given[0].values, (len(weights), *given[0].values.shape))
        datasets = [datasets] * len(weights)
    elif hasattr(datasets, "shape"):
        tables = unmasked(datasets)
        if tables.ndim != 3 or not is_real(tables.dtype) or not tables.shape[2]:
            raise ValidationError(f"A stack must be a real (B, n, p) array, but is {tables.dtype} {tables.shape}.")
    else:
        datasets = list(datasets) if isinstance(datasets, Iterable) else datasets
        given = _same_columns(datasets)
        tables = [table.values for table in given]
    if not len(tables):
        raise ValidationError("There are no tables to fit.")
    lengths = np.array([len(x) for x in tables]) if isinstance(tables, list) else np.full(len(tables), tables.shape[1])
    return Batch(tables, None if weights is None else _as_weights(weights, datasets, lengths), lengths), given


def _as_weights(weights: Any, datasets: Any, lengths: np.ndarray) -> Stacked:
    """Each table's, read as `mlest` reads them. A value that is no frequency is left for that table's status."""
    if np.ma.is_masked(weights) or (isinstance(weights, list | tuple) and any(map(np.ma.is_masked, weights))):
        raise ValidationError("Some weights are masked. Give a row weight 0 to leave it out.")
    if type(weights) is np.ndarray and weights.dtype.kind in "biuf" and weights.ndim == 2:
        each: Any = weights
    elif is_pandas(weights):
        each = [row for _, row in weights.iterrows()]
    else:
        each = list(unmasked(weights) if hasattr(weights, "shape") else weights) if np.iterable(weights) else []
    if len(each) != len(lengths) or [np.shape(one) for one in each] != [(n,) for n in lengths.tolist()]:
        raise ValidationError(f"weights must hold {len(lengths):,} arrays, each with one number per row.")
    if isinstance(each, np.ndarray):
        return each
    for number, one in enumerate(each):
        if is_series(one):
            check_row_order(datasets[number], one, f"weights[{number}]")
    return [weight_numbers(one, n) for one, n in zip(each, lengths.tolist(), strict=True)]


def is_many_tables(data: Any) -> bool:
    """Whether this is a stack or a list of tables."""
    first = data[0] if isinstance(data, list | tuple) and data else None
    is_list = isinstance(first, MVNDesign) or len(getattr(first, "shape", ())) == 2
    return is_list or len(getattr(data, "shape", ())) == 3


def _is_one_table(datasets: Any) -> bool:
    if isinstance(datasets, list | tuple):
        return bool(datasets) and isinstance(datasets[0], list | tuple) and np.ndim(datasets[0][:1]) == 1
    return isinstance(datasets, MVNDesign | Mapping) or len(getattr(datasets, "shape", ())) == 2


def _same_columns(datasets: Any) -> list[Labelled]:
    """The tables, with named columns in the order of the first table's."""
    if not isinstance(datasets, Iterable):
        raise ValidationError("datasets must be a (B, n, p) stack, a list of tables, or one table with weights.")
    tables = []
    for number, data in enumerate(datasets):
        try:
            tables.append(table_of(data))
        except ValidationError as error:
            raise type(error)(f"In table {number}: {error}") from None
    for number, table in enumerate(tables):
        by_name = table.has_names and tables[0].has_names
        if len(table.columns) != len(tables[0].columns) or (by_name and {*table.columns} != {*tables[0].columns}):
            odd = named(
                name
                for name in (*tables[0].columns, *table.columns)
                if (name in table.columns) != (name in tables[0].columns)
            )
            raise ValidationError(
                f"Table {number} does not have the columns of table 0: they differ in {odd}. All need the same ones."
            )
        if by_name and table.columns != tables[0].columns:
            tables[number] = table_of(table.source, tables[0].columns)
    return tables
