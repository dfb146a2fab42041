"""`fit_batch`: thousands of tables, or one table under thousands of weightings."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from mvnjax.data.design import MVNDesign, table_of
from mvnjax.engines import NUMPY
from mvnjax.engines.arrays import on_host, unmasked
from mvnjax.engines.devices import on_every_core
from mvnjax.engines.modes import own_rules
from mvnjax.engines.sharding import plain_mesh
from mvnjax.engines.xla import is_real
from mvnjax.errors import ValidationError
from mvnjax.functional.chunks import Build, solve_many
from mvnjax.functional.fit import DEFAULT_SOLVER, fit
from mvnjax.functional.prepare import as_table, make_blocks
from mvnjax.functional.result import Fit, as_fit
from mvnjax.likelihood.forms import problem_of
from mvnjax.likelihood.problem import Problem
from mvnjax.likelihood.status import Status
from mvnjax.likelihood.summed import SummedLikelihood, is_worth_summing
from mvnjax.likelihood.sums import BlockLikelihood
from mvnjax.memory import require_memory
from mvnjax.patterns.columns import standardise
from mvnjax.patterns.layout import lane_cost, padded_count
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.table import Table
from mvnjax.progress import Progress
from mvnjax.solvers.drive import solve
from mvnjax.solvers.em import EM
from mvnjax.solvers.interface import Solver, as_ridge, check_solver

_ALONE = 2e6  # nanoseconds per pass, from which grouping a table's rows pays for a call of its own
_CHUNK_ENTRIES = 2**17  # of the packed matrices of one chunk, which then stay in the cache
_SUMMED_ENTRIES = 2**22  # the same for rows that are read only once
_LARGEST_CHUNK = 128
_FEW_DOUBTFUL = 200  # NumPy fits this many again in the time that a second program takes to compile


class _Batch(NamedTuple):
    tables: Any  # a (B, n, p) array, or a list of (n, p) arrays
    weights: Any  # None, or the same for (n,) arrays
    lengths: np.ndarray
    p: int

    def padded(self, numbers: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The tables and their weights, with empty rows to make n of each."""
        values, weights = np.full((len(numbers), n, self.p), np.nan), np.ones((len(numbers), n))
        for target, source in (values, self.tables), (weights, self.weights):
            if isinstance(source, np.ndarray):
                target[:, : source.shape[1]] = source[numbers]
            elif source is not None:
                for place, number in enumerate(numbers):
                    target[place, : self.lengths[number]] = source[number]
        return values, weights


@own_rules()
def fit_batch(
    datasets: Any,
    solver: Solver = DEFAULT_SOLVER,
    *,
    weights: Any = None,
    ridge: float = 0.0,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Fit:
    """Fit many tables in float64, in chunks of bounded memory and on every core.

    A table that cannot be fitted gets its own `status` and does not affect the others.

    Args:
        datasets: A (B, n, p) array, a list of tables with the same columns and any numbers of rows, or
            one table to fit under each row of `weights`.
        solver: As in `fit`.
        weights: (B, n) frequencies, or a list with one array for each table.
        ridge: As in `fit`.
        progress: Show progress on standard error.
        mesh: Spread the tables over this process's devices in the mesh.

    Returns:
        A `Fit` of NumPy arrays whose first axis runs over the tables.
    """
    check_solver(solver)
    batch, ridge, mesh = _as_batch(datasets, weights), as_ridge(ridge), plain_mesh(mesh)
    count, p = len(batch.lengths), batch.p
    needed = 2 * count * p * (p + 1) + solver.floats_needed(p, 1)
    require_memory(needed, f"Fitting {count:,} tables of {p:,} columns", "Fit fewer at a time.")
    numbers, parts, done = [], [], 0
    with Progress(0 if progress else None) as shown:
        for members, fits in _fit_all(batch, solver, ridge, mesh and mesh.local_mesh):
            numbers.append(members)
            parts.append(fits)
            done += len(members)
            shown.update(f"fitted {done:,} of {count:,} tables")
    order = np.argsort(np.concatenate(numbers))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[order], *parts)


def _fit_all(batch: _Batch, solver: Solver, ridge: float, mesh: Mesh | None) -> Iterator[tuple[np.ndarray, Fit]]:
    def alone(number: int) -> tuple[np.ndarray, Fit]:
        values, weights = batch.padded(np.array([number]), batch.lengths[number])
        with jax.default_device(None if mesh is None else mesh.devices.flat[number % mesh.size]):
            found = fit(values[0], solver, weights=weights[0], ridge=ridge)
        return _as_batch_of_one(number, found)

    large = (batch.lengths * lane_cost(batch.p, 1) > _ALONE) & (batch.lengths > 0)
    yield from on_every_core(alone, np.flatnonzero(large).tolist())

    # Tables within a factor of four in length share one compiled program.
    left = np.flatnonzero(~large)
    while len(left):
        longest = batch.lengths[left].max()
        similar = batch.lengths[left] >= (longest // 4 if longest > 128 else 0)
        n = 8 * padded_count(-(-int(longest) // 8)) if isinstance(batch.tables, list) else max(int(longest), 1)
        yield from _fit_together(batch, left[similar], n, solver, np.float64(ridge), mesh)
        left = left[~similar]


def _fit_together(
    batch: _Batch, members: np.ndarray, n: int, solver: Solver, ridge: np.float64, mesh: Mesh | None
) -> Iterator[tuple[np.ndarray, Fit]]:
    """Tables padded to n rows: by their patterns' sums where those serve, and else by their rows."""

    def in_chunks(build: Build, members: np.ndarray, entries: int) -> Iterator[tuple[np.ndarray, Fit]]:
        floats = max(n * batch.p * (batch.p + 3) // 2, solver.floats_needed(batch.p, 1) // 64)
        size = min(_LARGEST_CHUNK, 1 << max(0, (entries // floats).bit_length() - 1))
        return solve_many(solver, build, ridge, partial(batch.padded, n=n), members, size, mesh)

    if type(solver) is EM and is_worth_summing(n, batch.p):
        again = []
        for done, fits in in_chunks(_summed_problem, members, _SUMMED_ENTRIES):
            doubtful = (fits.status == Status.singular) | (fits.status == Status.stalled)
            again.append(done[doubtful])
            yield done[~doubtful], fits[~doubtful]
        members = np.concatenate(again)
        if len(members) <= _FEW_DOUBTFUL:
            yield from (_fit_on_host(batch, number, solver, ridge) for number in members)
            return
    yield from in_chunks(_problem, members, _CHUNK_ENTRIES)


def _fit_on_host(batch: _Batch, number: int, solver: Solver, ridge: np.float64) -> tuple[np.ndarray, Fit]:
    values, weights = (part[0] for part in batch.padded(np.array([number]), batch.lengths[number]))
    problem = problem_of(NUMPY, Sample(Table(values, weights).select(weights > 0), tuple(range(batch.p)), None), ridge)
    state = solve(solver, problem, None)
    return _as_batch_of_one(number, as_fit(problem, state, state.point.mean, state.point.cov, state.point.loglik))


def _as_batch_of_one(number: int, found: Fit) -> tuple[np.ndarray, Fit]:
    return np.array([number]), jax.tree.map(lambda array: np.asarray(array)[None], found)


def _problem(ridge: Any, table: tuple[Any, Any]) -> Problem:
    return Problem.of(BlockLikelihood(make_blocks(*table)), ridge)


def _summed_problem(ridge: Any, table: tuple[Any, Any]) -> Problem:
    rows, observed, dtype = as_table(*table)
    return Problem.of(SummedLikelihood.of(*standardise(rows, observed, 1, dtype)), ridge)


def _as_batch(datasets: Any, weights: Any) -> _Batch:
    if not on_host(datasets, weights):
        raise ValidationError("fit_batch runs on the host. Inside jit or grad, use jax.vmap(mvnjax.fit).")
    if _is_one_table(datasets):
        if weights is None or np.ndim(weights) != 2:
            raise ValidationError("One table needs (B, n) weights. Otherwise give a (B, n, p) stack or a list.")
        values = table_of(datasets).values
        tables: Any = np.broadcast_to(values, (len(weights), *values.shape))
    elif hasattr(datasets, "shape"):
        tables = unmasked(datasets)
        if tables.ndim != 3 or not is_real(tables.dtype) or not tables.shape[2]:
            raise ValidationError(f"A stack must be a real (B, n, p) array, but is {tables.dtype} {tables.shape}.")
    else:
        tables = _same_columns(datasets)
    if not len(tables):
        raise ValidationError("There are no tables to fit.")
    lengths = np.array([len(x) for x in tables] if isinstance(tables, list) else [tables.shape[1]] * len(tables))
    if weights is not None:
        try:
            weights = (
                [np.asarray(w, float) for w in weights] if isinstance(tables, list) else np.asarray(weights, float)
            )
            fits = [w.shape for w in weights] == [(n,) for n in lengths]
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise ValidationError(f"weights must hold {len(tables):,} arrays, each with one number per row.")
    return _Batch(tables, weights, lengths, tables[0].shape[1])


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
