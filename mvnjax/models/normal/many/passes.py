"""What follows the estimates, a chunk of tables at a time: their spread, filled cells and Little's statistic."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mvnjax.batches.sweep import sweep
from mvnjax.engines import NUMPY
from mvnjax.engines.trees import map_arrays
from mvnjax.inference.little import Little, little_of_stack
from mvnjax.inference.sampling import Sampling, reading_for, sampling_on_host
from mvnjax.likelihood.information import WEIGHT_POWERS
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.rows import Conditioner, filled_stack
from mvnjax.models.normal.many.estimation import Found
from mvnjax.patterns.batch import Batch, Stacked
from mvnjax.patterns.build import build_blocks
from mvnjax.patterns.every_pattern import rows_left

Result = TypeVar("Result")


class Passes(NamedTuple):
    batch: Batch
    model: NormalModel
    found: Found
    tol: float

    def of_sampling(self, kind: str, read: Callable[[Sampling], Result], blank: Result) -> Result:
        """What `read` takes from each table's spread, on a first axis. A table that did not converge gets `blank`."""
        batch = self.batch
        reading = reading_for(self.model, reads_scores=kind in WEIGHT_POWERS)
        slopes = np.where(self.found.n_iter > 0, self.tol, 0)
        size = batch.p * (batch.p + 3) // 2

        def work(numbers: np.ndarray) -> Result:
            which: Any = numbers if len(numbers) > 1 else int(numbers[0])
            table = batch.stacked(numbers) if len(numbers) > 1 else batch.counted_rows(which)
            estimate = map_arrays(itemgetter(which), self.found.parameters)
            blocks = build_blocks(NUMPY, table, reading)
            found = read(sampling_on_host(NUMPY, kind, blocks, self.model.select(which), estimate, slopes[which]))
            return found if len(numbers) > 1 else map_arrays(lambda part: np.asarray(part)[None], found)

        def floats(n: int) -> int:
            return max(n * batch.p, size * (size + (n if reading.needs_rows else rows_left(n, batch.p))))

        return self._gathered(self._sweep(work, self._converged, floats), blank)

    def filled(self) -> Stacked:
        """Each table, with expectations in its holes if it has an estimate."""
        batch = self.batch
        is_list = isinstance(batch.tables, list)
        filled: Any = [np.array(table) for table in batch.tables] if is_list else np.array(batch.tables, float)
        for numbers, values in self._sweep(lambda numbers: self._filled(numbers)[0], self.found.has_estimate):
            if is_list:
                for number, table in zip(numbers.tolist(), values, strict=True):
                    filled[number][:] = table[: batch.lengths[number]]
            else:
                filled[numbers] = values
        return filled

    def little(self) -> Little:
        def work(numbers: np.ndarray) -> Little:
            mean, cov = (np.asarray(part)[numbers] for part in self.found.parameters[:2])
            return little_of_stack(*self._filled(numbers), mean, cov)

        return self._gathered(self._sweep(work, self._converged), Little(*np.full(4, np.nan)))

    @property
    def _converged(self) -> np.ndarray:
        return np.asarray(self.found.status == "converged")

    def _filled(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A stack with expectations in its holes; which cells were observed; and the weights."""
        mean, scatter = (np.asarray(part)[numbers] for part in self.found.parameters[:2])
        values, weights = map(np.asarray, self.batch.stacked(numbers)[:2])
        observed = values == values
        if len(numbers) > 1:
            return filled_stack(mean, scatter, values, observed), observed, weights
        x = np.ascontiguousarray(values[0])
        return np.asarray(Conditioner.of(NUMPY, x).terms(mean[0, 0], scatter[0], x).filled)[None], observed, weights

    def _sweep(
        self, work: Callable[[np.ndarray], Result], is_wanted: np.ndarray, floats: Callable[[int], int] | None = None
    ) -> Iterator[tuple[np.ndarray, Result]]:
        p = self.batch.p
        floats = floats or (lambda n: (n + p) * p * max(1, p // 32))
        return sweep(work, self.batch, np.flatnonzero(is_wanted), floats, self.found.holes.is_dear)

    def _gathered(self, results: Iterator[tuple[np.ndarray, Result]], blank: Result) -> Result:
        whole = map_arrays(lambda part: np.repeat(np.asarray(part)[None], len(self.batch.lengths), 0), blank)
        for numbers, found in results:
            map_arrays(lambda target, part, numbers=numbers: target.__setitem__(numbers, part), whole, found)
        return whole
