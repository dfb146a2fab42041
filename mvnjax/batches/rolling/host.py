"""A table's windows on NumPy. Neighbours with the same live columns are one batch."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from mvnjax.batches.chunks import Finished, NumPyWorker, Task, as_they_finish, fit_all, on_the_cores
from mvnjax.batches.fit import fit_task
from mvnjax.batches.rolling.sums import PatternSums, is_monotone
from mvnjax.batches.rolling.windows import Windows, between
from mvnjax.display.progress import Progress
from mvnjax.engines.backend import batch_backend
from mvnjax.engines.trees import map_arrays
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import Status
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.runs import find_runs
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.solvers.interface import Outcome

_CHUNK_ROWS = 256  # that the ends of a chunk's windows span
_CHUNK_FLOATS = 2**19  # of one pattern's sums in a chunk
_WORTH_A_CALL = 16  # windows with one set of patterns, if their chunk has more such sets than this
_MOST_PATTERNS = 32  # in a chunk that is fitted from its patterns' sums


def fit_windows(values: np.ndarray, windows: Windows, model: NormalModel, progress: bool) -> Outcome:
    """A dropped column has 0 for its covariances. A window that is not fitted has NaN in the others."""
    count, p = windows.is_live.shape
    is_live = windows.is_live
    mean = np.where(is_live, np.nan, windows.constants)[:, None]
    cov = np.where(is_live[:, None] & is_live[..., None], np.nan, 0)
    parameters = model.estimate_type(mean, cov, *np.full((model.tails_size, count), np.nan))
    unfitted = Status.where(
        windows.is_valid, Status.where(is_live.any(1), Status.singular, Status.empty_column), Status.invalid_input
    )
    whole = Outcome(
        parameters, np.full(count, np.nan), np.zeros(count, np.int32), unfitted, np.full(count, np.inf), ~is_live
    )

    done = 0
    with Progress(0 if progress else None) as shown:
        for numbers, fits in _as_they_finish(values, windows, model):
            if len(numbers):
                _place(whole, numbers, np.flatnonzero(is_live[numbers[0]]), fits)
            done += len(numbers)
            shown.update(f"fitted {done:,} of {count:,} windows")
    return whole


def _as_they_finish(values: np.ndarray, windows: Windows, model: NormalModel) -> Iterator[Finished]:
    """First all that the patterns' sums can settle, and then the rest from their rows."""

    def from_sums(numbers: np.ndarray) -> tuple[list[Finished], np.ndarray]:
        return _Chunk.of(values, windows, numbers, model).from_sums()

    is_left = np.zeros(len(windows.ends), bool)
    runs = list(_runs(values, windows, model))
    if model.reading.needs_rows:
        is_left[:] = True
    else:
        for parts, left in on_the_cores(from_sums, [chunk for run in runs for chunk in _chunks(windows, run)]):
            is_left[left] = True
            yield from parts
    for run in (run[is_left[run]] for run in runs):
        if len(run):
            task = _task(_Chunk.of(values, windows, run, model).as_views(), model)
            backend = batch_backend("auto", None, nanoseconds=task.nanoseconds())
            if backend.engine == "xla":
                yield run, fit_task(task, backend)
            else:
                yield from ((run[places], fits) for places, fits in as_they_finish(task, NumPyWorker(task)))


def _runs(values: np.ndarray, windows: Windows, model: NormalModel) -> Iterator[np.ndarray]:
    """Neighbouring windows with the same live columns, less those that have too few rows for a maximum."""
    is_live = windows.is_live & windows.is_valid[:, None]
    for run in np.split(np.arange(len(is_live)), np.flatnonzero((is_live[1:] != is_live[:-1]).any(1)) + 1):
        chunk = _Chunk.of(values, windows, run, model)
        n_rows = between(
            ~np.isnan(chunk.values).all(1), windows.starts[run] - chunk.first, windows.ends[run] - chunk.first
        )
        run = run[(n_rows > chunk.values.shape[1]) | (model.ridge > 0)]
        if len(run) and is_live[run[0]].any():
            yield run


def _chunks(windows: Windows, run: np.ndarray) -> list[np.ndarray]:
    step = int(windows.ends[1]) if len(windows.ends) > 1 else 1
    size = min(max(_CHUNK_ROWS // step, 32), _CHUNK_FLOATS // int(windows.is_live[run[0]].sum()) ** 2)
    return np.array_split(run, -(-len(run) // max(size, 1)))


def _task(batch: Batch, model: NormalModel) -> Task:
    return Task(batch, DEFAULT_SOLVER, model.repeated(len(batch.lengths)))


def _place(whole: Outcome, numbers: np.ndarray, columns: np.ndarray, fits: Outcome) -> None:
    mean, cov, *of_tails = whole.parameters
    mean[numbers[:, None], 0, columns] = fits.parameters[0][:, 0]
    cov[np.ix_(numbers, columns, columns) if len(columns) < cov.shape[1] else numbers] = fits.parameters[1]
    for target, part in zip(
        (*of_tails, *whole[1:3], whole.status.code), (*fits.parameters[2:], *fits[1:3], fits.status.code), strict=True
    ):
        target[numbers] = part


class _Chunk(NamedTuple):
    values: np.ndarray  # the live columns of the rows that its windows reach
    first: int  # the row of the table where those begin
    windows: Windows
    numbers: np.ndarray
    model: NormalModel

    @classmethod
    def of(cls, values: np.ndarray, windows: Windows, numbers: np.ndarray, model: NormalModel) -> "_Chunk":
        first = windows.starts[numbers[0]]
        return cls(
            values[first : windows.ends[numbers[-1]] + 1, windows.is_live[numbers[0]]], first, windows, numbers, model
        )

    def from_sums(self) -> tuple[list[Finished], np.ndarray]:
        """The fits that need only the patterns' sums, and the windows that are left. Any other is singular."""
        if (sums := self._sums()) is None:
            return [], self.numbers
        found = []
        is_open = sums.columns()[2]
        rough = self.numbers[~is_open]
        is_present = sums.weights > 0
        sets, sizes = np.unique(is_present[is_open], axis=0, return_counts=True)
        for patterns in sets[(sizes >= _WORTH_A_CALL) | (len(sets) <= _WORTH_A_CALL)]:
            if is_monotone(sums.observed[patterns]):
                is_alike = is_open & (is_present == patterns).all(1)
                is_open &= ~is_alike
                chain = sums.select(is_alike, patterns).closed_form(float(self.model.ridge))
                n_iter = np.zeros(len(chain.loglik), np.int32)
                fits = Outcome(
                    chain.moments, chain.loglik, n_iter, Status(n_iter + Status.converged.code), chain.inflation
                )
                found.append((self.numbers[is_alike][chain.is_regular], map_arrays(itemgetter(chain.is_regular), fits)))
        rest, patterns = self.numbers[is_open], is_present[is_open].any(0)
        if not len(rest) or 2 * patterns.sum() * (self.values.shape[1] + 1) > self._lengths(rest).min():
            return found, np.r_[rough, rest]
        task = _task(sums.select(is_open, patterns).as_tables(), self.model)
        return [*found, (rest, fit_all(task, NumPyWorker(task), progress=False))], rough

    def _sums(self) -> PatternSums | None:
        """None if the patterns are too many."""
        runs = find_runs(np.isnan(self.values))
        has_value = ~runs.missing.all(1)
        n_edges = 2 * (self.windows.ends[self.numbers[-1]] - self.windows.ends[self.numbers[0]])
        if has_value.sum() > _MOST_PATTERNS or n_edges * self.values.shape[1] ** 2 > 32 * _CHUNK_FLOATS:
            return None
        kinds = np.empty(len(self.values), int)
        kinds[runs.order] = np.where(has_value, has_value.cumsum() - 1, -1).repeat(runs.sizes)
        return PatternSums.of(self.values, kinds, ~runs.missing[has_value], self.windows, self.numbers)

    def _lengths(self, numbers: np.ndarray) -> np.ndarray:
        return self.windows.ends[numbers] + 1 - self.windows.starts[numbers]

    def as_views(self) -> Batch:
        """A window's rows are copied only while it is being fitted."""
        lengths = self._lengths(self.numbers)
        starts = self.windows.starts[self.numbers] - self.first
        tables = [self.values[start : start + n] for start, n in zip(starts.tolist(), lengths.tolist(), strict=True)]
        by_age = self.windows.decay ** np.arange(lengths.max())[::-1]
        return Batch(tables, None if self.windows.decay == 1 else [by_age[-n:] for n in lengths.tolist()], lengths)
