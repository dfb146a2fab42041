"""Each table's estimate, as `mlest` finds it: in closed form where that holds, and else by EM."""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from mvnjax.batches.chunks import Task
from mvnjax.batches.fit import fit_task
from mvnjax.batches.sweep import sweep
from mvnjax.data.doubts import doubts_about, may_raise_doubts
from mvnjax.display.progress import Progress
from mvnjax.engines.backend import Backend
from mvnjax.engines.trees import concatenated, map_arrays
from mvnjax.errors import TooLargeError, ValidationError
from mvnjax.likelihood.moments import Distribution, Moments
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import Status, has_estimate
from mvnjax.models.normal.many.holes import Holes
from mvnjax.models.normal.many.tables import Tables
from mvnjax.models.normal.ridge import with_ridge
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.build import FLOAT64
from mvnjax.patterns.columns import standardise
from mvnjax.patterns.table import Table, is_frequency
from mvnjax.solvers.em import EM
from mvnjax.solvers.interface import Outcome
from mvnjax.solvers.monotone import chain_of_regressions

_OF_THE_DATA = Status.empty_column, Status.constant_column


class Found(NamedTuple):
    """A table with no estimate has NaN."""

    parameters: Distribution
    loglik: np.ndarray
    n_iter: np.ndarray  # 0 for the closed form
    status: Status
    holes: Holes

    @property
    def has_estimate(self) -> np.ndarray:
        return ~np.isnan(self.loglik)


def chosen_ridges(tables: Tables, model: NormalModel, progress: bool) -> np.ndarray:
    """NaN for a table that cannot be fitted, or has too few rows to hold some out."""
    ridges = np.full(len(tables.labels), np.nan)
    with Progress(0 if progress else None) as shown:
        for number in range(len(ridges)):
            try:
                ridges[number] = with_ridge(model, "auto", tables.sample(number)).ridge
            except TooLargeError:
                raise
            except ValidationError:
                continue
            shown.update(f"chose the ridge of {number + 1:,} of {len(ridges):,} tables")
    return ridges


def estimate_each(
    tables: Tables, model: NormalModel, solver: EM, backend: Backend, progress: bool
) -> tuple[Found, dict[int, list[str]]]:
    """The estimates, and any doubts about each table's cells. The model has an entry for each table."""
    batch = tables.batch
    everyone = np.arange(len(batch.lengths))
    doubts = {}

    def look(numbers: np.ndarray) -> tuple[Holes, np.ndarray, Outcome | None]:
        stack = batch.stacked(numbers)
        holes = Holes.of(stack, batch.lengths[numbers])
        for number in numbers[may_raise_doubts(stack.values, batch.lengths[numbers])].tolist():
            doubts[number] = list(map(str, doubts_about(batch.counted_rows(number).values, tables.columns)))
        chosen = np.flatnonzero(holes.is_monotone & model.has_closed_form)
        if not len(chosen):
            return holes, chosen, None
        monotone = stack._replace(values=stack.values[chosen], weights=np.asarray(stack.weights)[chosen])
        fits = _in_closed_form(monotone, np.asarray(model.ridge)[numbers[chosen]])
        has_ended = np.asarray(fits.status != Status.running)
        return holes, numbers[chosen[has_ended]], map_arrays(itemgetter(has_ended), fits)

    chunks, looks = zip(*sweep(look, batch, everyone, lambda n: (n + batch.p) * batch.p), strict=True)
    holes = concatenated([found[0] for found in looks], chunks)
    places = [numbers for _, numbers, fits in looks if fits is not None]
    parts = [fits for *_, fits in looks if fits is not None]
    if len(left := np.setdiff1d(everyone, np.concatenate([everyone[:0], *places]))):
        places.append(left)
        parts.append(_by_solver(batch.select(left), solver, model.select(left), backend, progress))
    fits = concatenated(parts, places)
    is_kept = has_estimate(fits.status)
    parameters, loglik = map_arrays(lambda part: np.where(is_kept, part.T, np.nan).T.copy(), fits[:2])
    return Found(parameters, loglik, fits.n_iter, fits.status, holes), doubts


def _in_closed_form(tables: Table, ridge: np.ndarray) -> Outcome:
    """A table that it does not settle has the status `running`."""
    rows, columns = standardise(tables, ~np.isnan(tables.values), 1, FLOAT64)
    chain = chain_of_regressions(rows, columns, ridge)
    is_sound = columns.valid & is_frequency(ridge) & (columns.variances > 0).all(-1)
    status = Status.where(is_sound & chain.is_regular, Status.converged, Status.running)
    moments = Moments(*columns.restore(*chain.moments))
    return Outcome(moments, chain.loglik - columns.log_jacobian(), np.zeros(len(ridge), int), status, chain.inflation)


def _by_solver(batch: Batch, solver: EM, model: NormalModel, backend: Backend, progress: bool) -> Outcome:
    """A table for which no ridge could be chosen gets the status of its fault, if it has one."""
    ridge = model.ridge
    fits = fit_task(Task(batch, solver, replace(model, ridge=np.nan_to_num(ridge, nan=1.0))), backend, progress)
    has_fault = np.isin(fits.status.code, [status.code for status in _OF_THE_DATA])
    return fits._replace(status=Status.where(np.isnan(ridge) & ~has_fault, Status.invalid_input, fits.status))
