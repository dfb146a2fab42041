"""A table's windows on NumPy. Neighbours with the same live columns form a chunk, which is one batch."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from mvnjax.batches.chunks import Finished, NumPyWorker, Task, fit_all, on_the_cores
from mvnjax.batches.rolling.sums import PatternSums
from mvnjax.batches.rolling.windows import Windows, between
from mvnjax.display.progress import Progress
from mvnjax.engines.trees import map_arrays
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import Status
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.runs import find_runs
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.solvers.interface import Outcome

_CHUNK_ROWS = 256  # that the ends of a chunk's windows span
_CHUNK_FLOATS = 2**19  # of one pattern's sums in a chunk
_MOST_PATTERNS = 32  # in a chunk that is fitted from its patterns' sums


def fit_windows(values: np.ndarray, windows: Windows, model: NormalModel, progress: bool) -> Outcome:
    """A dropped column has 0 for its covariances. A window that is not fitted has NaN in the others."""
    count, p = windows.is_live.shape
    is_live = windows.is_live
    mean = np.where(is_live, np.nan, windows.constants)[:, None]
    cov = np.where(is_live[:, None] & is_live[..., None], np.nan, 0)
    parameters = model.estimate_type(*[mean, cov, np.full(count, np.nan)][: len(model.estimate_type._fields)])
    unfitted = Status.where(
        windows.is_valid, Status.where(is_live.any(1), Status.singular, Status.empty_column), Status.invalid_input
    )
    whole = Outcome(
        parameters, np.full(count, np.nan), np.zeros(count, np.int32), unfitted, np.full(count, np.inf), ~is_live
    )

    def work(numbers: np.ndarray) -> list[Finished]:
        return list(_Chunk.of(values, windows, numbers, model).fits())

    chunks = list(_chunks(windows))
    done = count - sum(map(len, chunks))
    with Progress(0 if progress else None) as shown:
        for chunk, parts in zip(chunks, on_the_cores(work, chunks), strict=True):
            for numbers, fits in parts:
                _place(whole, numbers, np.flatnonzero(is_live[chunk[0]]), fits)
            done += len(chunk)
            shown.update(f"fitted {done:,} of {count:,} windows")
    return whole


def _chunks(windows: Windows) -> Iterator[np.ndarray]:
    is_live = windows.is_live & windows.is_valid[:, None]
    changes = np.flatnonzero((is_live[1:] != is_live[:-1]).any(1)) + 1
    step = int(windows.ends[1]) if len(windows.ends) > 1 else 1
    for run in np.split(np.arange(len(is_live)), changes):
        if p := int(is_live[run[0]].sum()):
            size = min(max(_CHUNK_ROWS // step, 32), _CHUNK_FLOATS // (p * p))
            yield from np.array_split(run, -(-len(run) // max(size, 1)))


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
        """Without the windows that have too few rows for a maximum."""
        first = windows.starts[numbers[0]]
        values = values[first : windows.ends[numbers[-1]] + 1, windows.is_live[numbers[0]]]
        n_rows = between(~np.isnan(values).all(1), windows.starts[numbers] - first, windows.ends[numbers] - first)
        numbers = numbers[(n_rows > values.shape[1]) | (model.ridge > 0)]
        if len(numbers):
            values = values[windows.starts[numbers[0]] - first : windows.ends[numbers[-1]] + 1 - first]
            first = windows.starts[numbers[0]]
        return cls(values, first, windows, numbers, model)

    def fits(self) -> Iterator[Finished]:
        if not len(self.numbers):
            return
        sums = None if self.model.reading.needs_rows else self._sums()
        if sums is None:
            yield self._from_rows(self.numbers)
            return
        has_digits = sums.columns()[2]
        is_present = (sums.weights > 0) & has_digits[:, None]
        by_rows = [self.numbers[~has_digits]]
        for patterns in np.unique(is_present[has_digits], axis=0):
            is_alike = (is_present == patterns).all(1)
            numbers, own = self.numbers[is_alike], sums.select(is_alike, patterns)
            if own.is_monotone():
                chain = own.closed_form(float(self.model.ridge))
                status = Status.where(chain.is_regular, Status.converged, Status.singular)
                fits = Outcome(chain.moments, chain.loglik, np.zeros(len(numbers), np.int32), status, chain.inflation)
                yield numbers[chain.is_regular], map_arrays(itemgetter(chain.is_regular), fits)
            elif own.observed.size + len(own.observed) < self._lengths(numbers).min():
                yield numbers, self._by_solver(own.as_tables())
            else:
                by_rows.append(numbers)
        if len(rest := np.concatenate(by_rows)):
            yield self._from_rows(rest)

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

    def _from_rows(self, numbers: np.ndarray) -> Finished:
        """Each window is a view, and is copied only while it is being fitted."""
        lengths = self._lengths(numbers)
        starts = self.windows.starts[numbers] - self.first
        tables = [self.values[start : start + n] for start, n in zip(starts.tolist(), lengths.tolist(), strict=True)]
        by_age = self.windows.decay ** np.arange(lengths.max())[::-1]
        weights = None if self.windows.decay == 1 else [by_age[-n:] for n in lengths.tolist()]
        return numbers, self._by_solver(Batch(tables, weights, lengths))

    def _by_solver(self, batch: Batch) -> Outcome:
        task = Task(batch, DEFAULT_SOLVER, self.model.repeated(len(batch.lengths)))
        return fit_all(task, NumPyWorker(task), progress=False)
