"""`fit_batch`: thousands of tables, or one table under thousands of weightings."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from mvnjax.batches.chunks import NumPyWorker, Task, fit_all
from mvnjax.data.checks import weight_numbers
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import check_row_order, is_pandas
from mvnjax.data.series import is_series
from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.engines.arrays import is_real, on_host, unmasked
from mvnjax.engines.backend import Backend, batch_backend
from mvnjax.engines.types import ArrayLike, Mesh
from mvnjax.errors import ValidationError
from mvnjax.functional.result import Fit, as_fit
from mvnjax.likelihood.student import StudentT, as_model
from mvnjax.patterns.batch import Batch, Stacked
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.solvers.interface import Outcome, Solver, as_ridge, check_dropping, check_solver
from mvnjax.system.memory import require_memory


def fit_batch(
    datasets: TableLike | Sequence[TableLike],
    solver: Solver = DEFAULT_SOLVER,
    *,
    weights: WeightsLike | Sequence[WeightsLike] | None = None,
    ridge: ArrayLike = 0.0,
    progress: bool = False,
    mesh: Mesh | None = None,
    engine: str = "auto",
    family: str | StudentT = "normal",
    drop_degenerate: bool = False,
) -> Fit:
    """Fit many tables in float64, in chunks of bounded memory and on every core.

    A table that cannot be fitted gets its own `status` and does not affect the others.

    Args:
        datasets: A (B, n, p) array, a list of tables with the same columns and any numbers of rows, or
            one table to fit under each row of `weights`.
        solver: As in `fit`.
        weights: (B, n) frequencies, or a list with one array for each table.
        ridge: As in `fit`: one number, or one for each table.
        progress: Show progress on standard error.
        mesh: Spread the tables over this process's devices in the mesh.
        engine: `numpy` imports no JAX and compiles nothing. `auto` takes it unless the solver, a mesh or a GPU
            calls for `xla`. A TPU is used only through a mesh.
        family: As in `fit`.
        drop_degenerate: As in `fit`, for each table by itself.

    Returns:
        A `Fit` of NumPy arrays whose first axis runs over the tables.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> resamples = np.random.default_rng(0).multinomial(153, [1 / 153] * 153, size=200)
        >>> fits = mvnjax.fit_batch(mvnjax.datasets.airquality, weights=resamples)
        >>> fits.mean.shape, bool(fits.converged.all())
        ((200, 6), True)
    """
    check_solver(solver)
    needs_xla = "A mesh" if mesh is not None else None if solver.runs_on_numpy else type(solver).__name__
    backend = batch_backend(engine, needs_xla)
    batch = _as_batch(datasets, weights)
    count = len(batch.lengths)
    p = batch.p
    needed = 2 * count * p * (p + 1) + solver.floats_needed(p, 1)
    require_memory(needed, f"Fitting {count:,} tables of {p:,} columns", "Fit fewer at a time.")
    model = as_model(family, _as_ridges(ridge, count), check_dropping(drop_degenerate, solver)).repeated(count)
    return as_fit(model, fit_task(Task(batch, solver, model), backend, progress, mesh), is_grouped=False)


def fit_task(task: Task, backend: Backend, progress: bool = False, mesh: Mesh | None = None) -> Outcome:
    """The fits of any model to checked tables."""
    if backend.engine == "numpy":
        return fit_all(task, NumPyWorker(task), progress)
    from mvnjax.batches.compiled import XLAWorker
    from mvnjax.engines.sharding import plain_mesh

    mesh = plain_mesh(mesh)
    with backend.running() if mesh is None else nullcontext():
        return fit_all(task, XLAWorker(task, mesh and mesh.local_mesh), progress)


def _as_ridges(ridge: Any, count: int) -> np.ndarray:
    if not np.ndim(ridge):
        return np.full(count, as_ridge(ridge))
    if np.shape(ridge) != (count,):
        raise ValidationError(
            f"ridge must be one number, or one for each of the {count:,} tables, but has shape {np.shape(ridge)}."
        )
    return np.array([as_ridge(one) for one in unmasked(ridge).tolist()])


def _as_batch(datasets: Any, weights: Any) -> Batch:
    if not on_host(datasets, weights):
        raise ValidationError("fit_batch runs on the host. Inside jit or grad, use jax.vmap(mvnjax.fit).")
    tables: Stacked
    if _is_one_table(datasets):
        if weights is None or np.ndim(weights) != 2:
            raise ValidationError("One table needs (B, n) weights. Otherwise give a (B, n, p) stack or a list.")
        values = table_of(datasets).values
        tables = np.broadcast_to(values, (len(weights), *values.shape))
        datasets = [datasets] * len(weights)
    elif hasattr(datasets, "shape"):
        tables = unmasked(datasets)
        if tables.ndim != 3 or not is_real(tables.dtype) or not tables.shape[2]:
            raise ValidationError(f"A stack must be a real (B, n, p) array, but is {tables.dtype} {tables.shape}.")
    else:
        datasets = list(datasets) if isinstance(datasets, Iterable) else datasets
        tables = _same_columns(datasets)
    if not len(tables):
        raise ValidationError("There are no tables to fit.")
    lengths = np.array([len(x) for x in tables]) if isinstance(tables, list) else np.full(len(tables), tables.shape[1])
    return Batch(tables, None if weights is None else _as_weights(weights, datasets, lengths), lengths)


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


def _is_one_table(datasets: Any) -> bool:
    if isinstance(datasets, list | tuple):
        return bool(datasets) and isinstance(datasets[0], list | tuple) and np.ndim(datasets[0][:1]) == 1
    return isinstance(datasets, MVNDesign | Mapping) or len(getattr(datasets, "shape", ())) == 2


def _same_columns(datasets: Any) -> list[np.ndarray]:
    """The tables' numbers, with named columns in the order of the first table's."""
    if not isinstance(datasets, Iterable):
        raise ValidationError("datasets must be a (B, n, p) stack, a list of tables, or one table with weights.")
    tables = [table_of(data) for data in datasets]
    for number, table in enumerate(tables):
        by_name = table.has_names and tables[0].has_names
        if len(table.columns) != len(tables[0].columns) or (by_name and {*table.columns} != {*tables[0].columns}):
            raise ValidationError(f"Table {number} does not have the columns of table 0. All need the same ones.")
        if by_name and table.columns != tables[0].columns:
            tables[number] = table_of(table.source, tables[0].columns)
    return [table.values for table in tables]
