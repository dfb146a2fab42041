"""`fit_batch`: thousands of tables, or one table under thousands of weightings."""

from collections.abc import Sequence
from contextlib import nullcontext

from mvnjax.batches.arguments import as_batch, as_ridges, as_starts
from mvnjax.batches.chunks import NumPyWorker, Task, fit_all
from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.engines.backend import Backend, batch_backend, check_engine
from mvnjax.engines.types import ArrayLike, Mesh
from mvnjax.functional.result import Fit, as_fit
from mvnjax.likelihood.student import StudentT, as_model
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.solvers.interface import Outcome, Solver, check_dropping, check_solver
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
    start: tuple[ArrayLike, ArrayLike] | None = None,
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
        engine: `numpy` imports no JAX and compiles nothing. `auto` takes it unless the solver or a mesh calls
            for `xla`, or there is a GPU and enough work to repay compiling for it. A TPU is used only through a mesh.
        family: As in `fit`.
        drop_degenerate: As in `fit`, for each table by itself.
        start: A mean and covariance for all the tables, or a stack of each, such as an earlier batch's. A table
            whose own start is singular or has NaN starts afresh.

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
    check_engine(engine, needs_xla)
    batch, _ = as_batch(datasets, weights)
    count = len(batch.lengths)
    p = batch.p
    needed = 2 * count * p * (p + 1) + solver.floats_needed(p, 1)
    require_memory(needed, f"Fitting {count:,} tables of {p:,} columns", "Fit fewer at a time.")
    model = as_model(family, as_ridges(ridge, count), check_dropping(drop_degenerate, solver)).repeated(count)
    task = Task(batch, solver, model, None if start is None else as_starts(start, batch))
    backend = batch_backend(engine, needs_xla, nanoseconds=task.nanoseconds())
    return as_fit(model, fit_task(task, backend, progress, mesh), is_grouped=False)


def fit_task(task: Task, backend: Backend, progress: bool = False, mesh: Mesh | None = None) -> Outcome:
    """The fits of any model to checked tables."""
    if backend.engine == "numpy":
        return fit_all(task, NumPyWorker(task), progress)
    from mvnjax.batches.compiled import XLAWorker
    from mvnjax.engines.sharding import plain_mesh

    mesh = plain_mesh(mesh)
    with backend.running() if mesh is None else nullcontext():
        return fit_all(task, XLAWorker(task, mesh and mesh.local_mesh), progress)
