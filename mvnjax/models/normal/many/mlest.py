"""`mlest_batch`: many tables' estimates, checked and explained."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from mvnjax.batches.arguments import as_ridges
from mvnjax.batches.chunks import Task
from mvnjax.data.types import GroupsLike, TableLike, WeightsLike
from mvnjax.display.wording import issue
from mvnjax.engines.backend import batch_backend
from mvnjax.engines.types import ArrayLike
from mvnjax.likelihood.student import StudentT, as_model
from mvnjax.models.normal.many.doubts import about_batch
from mvnjax.models.normal.many.estimation import chosen_ridges, estimate_each
from mvnjax.models.normal.many.solution import BatchSolution
from mvnjax.models.normal.many.tables import Tables, in_order_of
from mvnjax.models.normal.options import resolve
from mvnjax.models.normal.ridge import Ridge
from mvnjax.solvers.interface import is_auto
from mvnjax.system.memory import require_memory


def mlest_batch(
    datasets: TableLike | Sequence[TableLike],
    by: Hashable | GroupsLike | None = None,
    *,
    weights: Hashable | WeightsLike | Sequence[WeightsLike] | None = None,
    ridge: Ridge | ArrayLike = 0.0,
    family: str | StudentT = "normal",
    tol: float | None = None,
    max_iter: int | None = None,
    engine: str = "auto",
    backend: str | None = None,
    progress: bool = False,
) -> BatchSolution:
    """What a loop over `mlest` gives, for many tables at once: estimates, errors, tests and filled cells.

    A table that cannot be fitted gets its own `status` and does not affect the others. Each kind of warning comes
    once, with a count.

    Args:
        datasets: A (B, n, p) array; a list or dict of tables with the same columns and any numbers of rows; one table
            to fit under each row of `weights`; or one long table to split `by`.
        by: A column of the long table, a list of such, or a label for each row. The tables are in order of appearance.
        weights: (B, n) frequencies, or a list with one array for each table. With `by`, a column or one for each row.
        ridge: As in `mlest`: one number; one for each table, in their order or by label; or `auto` to choose for each.
        family: As in `mlest`.
        tol: As in `mlest`.
        max_iter: As in `mlest`.
        engine: As in `fit_batch`. It runs EM. The closed form and all that follows the estimates run on the host.
        backend: Where XLA computes: `cpu`, `gpu` or `tpu`. By default a GPU, if there is one and the work repays it.
        progress: Show progress on standard error.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> rng = np.random.default_rng(0)
        >>> x = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size=(500, 100))
        >>> x[..., 1][x[..., 0] > 0.5] = np.nan
        >>> fits = mvnjax.mlest_batch(x)
        >>> lower, upper = fits.standard_errors().confidence_intervals().mean
        >>> fits.muhat.shape, ((lower < 0) & (0 < upper)).mean(0).round(2).tolist()
        ((500, 2), [0.93, 0.94])
    """
    solver = resolve("em", tol=tol, max_iter=max_iter).solver
    model = as_model(family)
    if len(shape := getattr(datasets, "shape", ())) == 3:
        _require_memory(*shape)
    tables = Tables.of(datasets, by, weights)
    count = len(tables.labels)
    _require_memory(count, 0, tables.batch.p, solver.floats_needed(tables.batch.p, 1))
    where = batch_backend(engine, None, backend, Task(tables.batch, solver, model).nanoseconds())
    ridge = in_order_of(tables.labels, ridge, "ridge")
    ridges = chosen_ridges(tables, model, progress) if is_auto(ridge) else as_ridges(ridge, count)
    model = replace(model.repeated(count), ridge=np.asarray(ridges))
    found, doubts = estimate_each(tables, model, solver, where, progress)
    notes = about_batch(tables, model, found, doubts)
    issue(notes)
    return BatchSolution(tables, model, solver, where, found, notes)


def _require_memory(count: int, copied_rows: int, p: int, of_solver: int = 0) -> None:
    floats = count * p * (copied_rows + 3 * (p + 1)) + of_solver
    require_memory(floats, f"Fitting {count:,} tables of {p:,} columns", "Fit fewer at a time.")
