"""Many problems at once: chunks of bounded size, on every core. NumPy's way is here, and XLA's in `compiled`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.engines.trees import concatenated, map_arrays
from mvnjax.likelihood.model import Model, Parameters
from mvnjax.likelihood.status import Status
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.build import Reading, build_blocks
from mvnjax.patterns.every_pattern import rows_left
from mvnjax.patterns.layout import lane_cost, row_cost
from mvnjax.solvers.drive import begin, solve, solve_shrinking
from mvnjax.solvers.interface import Outcome, Solver, State
from mvnjax.system.threads import serial_blas, threaded_map

_LEFT_BEHIND = 1 / 16  # the share of a chunk's tables that it may leave unfinished, for the next round
_CHUNK_FLOATS = 2**21  # of the cells that a pass reads, with a share of the solver's; fewer make threads fight
_READ_ONCE = 2**22  # cells of a chunk that are only added to their patterns' sums
_THIN = 1e6  # an inflation from which those sums have too few digits, so that the table is fitted again
_USUAL_PASSES = 40  # with the solver's own work between them
_FEW_ROWS = 2**14  # of n p²; up to it, nearly singular tables are fitted sooner row by row than each by its patterns

Finished = tuple[np.ndarray, Outcome]  # some tables' numbers, and their fits


class Task(NamedTuple):
    """Many tables, and how to fit each."""

    batch: Batch
    solver: Solver
    model: Model  # with an entry for each table in each leaf
    starts: Parameters | None = None  # one for each table, in the data's units
    keeps_rows: bool = False  # even where the model needs only their sums

    @property
    def reading(self) -> Reading:
        return self.model.reading._replace(needs_rows=True) if self.keeps_rows else self.model.reading

    def nanoseconds(self) -> float:
        """Roughly, on one core of a CPU."""
        rows = sum(
            self.rows_read(n) * count
            for n, count in zip(*np.unique(self.batch.lengths, return_counts=True), strict=True)
        )
        return float(_USUAL_PASSES * rows * (row_cost(self.batch.p) + lane_cost(-(-self.batch.p // 4), 1)))

    def start(self, numbers: Any) -> Parameters | None:
        return map_arrays(lambda part: part[numbers], self.starts)

    def rows_read(self, n: int) -> int:
        """The rows that a pass reads of a table of n in a chunk, where a tall one is reduced to its patterns' sums."""
        return n if self.reading.needs_rows or self.batch.n_classes > 1 else rows_left(n, self.batch.p)


class Worker(Protocol):
    """How one engine cuts a task into chunks and fits them."""

    @property
    def is_broad(self) -> bool:
        """Whether the device prefers the fewest calls to an even load on the cores."""

    def chunk_size(self, n: int) -> int:
        """How many tables of n rows to fit together; 0 if each is better fitted alone."""

    def padded_length(self, n: int) -> int: ...

    def alone(self, number: int) -> Outcome: ...

    def together(self, numbers: np.ndarray, n: int, spare: int, state: State | None) -> tuple[Outcome, State | None]:
        """The fits of several tables, padded to n rows. The slowest `spare` may still have the status `running`.

        If it also gives the state of those, a later call gets that back. If not, they start again.
        """

    def from_rows(self, numbers: list[int], n: int) -> Iterable[Finished]:
        """The fits of tables whose patterns' sums had too few digits."""

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]: ...


def fit_all(task: Task, worker: Worker, progress: bool) -> Outcome:
    """The fits in the order of the tables."""
    count = len(task.batch.lengths)
    done = 0
    places = []
    parts = []
    with Progress(0 if progress else None) as shown:
        for numbers, fits in as_they_finish(task, worker):
            places.append(numbers)
            parts.append(fits)
            done += len(numbers)
            shown.update(f"fitted {done:,} of {count:,} tables")
    return concatenated(parts, places)


def as_they_finish(task: Task, worker: Worker) -> Iterator[Finished]:
    lengths = task.batch.lengths
    distinct, kind = np.unique(lengths, return_inverse=True)
    is_large = np.array([n > 0 and not worker.chunk_size(n) for n in distinct.tolist()])[kind]
    yield from worker.map(partial(by_itself, worker), np.flatnonzero(is_large).tolist())

    for similar, longest in by_length(lengths, np.flatnonzero(~is_large)):
        n = worker.padded_length(longest)
        rough = []
        for numbers, fits in _in_rounds(worker, similar, n):
            is_rough = np.asarray(fits.inflation > _THIN) & (task.rows_read(n) < n)
            rough += numbers[is_rough].tolist()
            yield numbers[~is_rough], map_arrays(itemgetter(~is_rough), fits)
        yield from worker.from_rows(rough, n)


def by_itself(worker: Worker, number: int) -> Finished:
    return np.array([number]), map_arrays(lambda array: np.asarray(array)[None], worker.alone(number))


def by_length(lengths: np.ndarray, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Sets of tables within a factor of four in length, which can be padded to their longest."""
    left = numbers[np.argsort(-lengths[numbers], kind="stable")]
    while len(left):
        longest = max(int(lengths[left[0]]), 1)
        is_similar = lengths[left] >= (longest // 4 if longest > 128 else 0)
        yield left[is_similar], longest
        left = left[~is_similar]


def _in_rounds(worker: Worker, numbers: np.ndarray, n: int) -> Iterator[Finished]:
    """A chunk stops when few of its tables are left, and those go on together in the next round."""
    size = max(1, worker.chunk_size(n))
    paused = None
    while len(numbers):
        count = -(-len(numbers) // size)
        if len(numbers) > size // 2 > 0 and not worker.is_broad:  # an even count keeps two threads busy to the end
            count += count % 2
        parts = np.array_split(np.arange(len(numbers)), count)
        spare = int(len(parts[0]) * _LEFT_BEHIND) if count > 1 and not worker.is_broad else 0
        chunks = [(numbers[part], n, spare, map_arrays(itemgetter(part), paused)) for part in parts]
        left = []
        for (chunk, *_), (fits, state) in zip(
            chunks, worker.map(lambda one: worker.together(*one), chunks), strict=True
        ):
            running = fits.status == Status.running
            left.append((chunk[running], state))
            yield chunk[~running], map_arrays(itemgetter(~running), fits)
        numbers, paused = concatenated(left)


class NumPyWorker(NamedTuple):
    task: Task

    @property
    def is_broad(self) -> bool:
        return False

    def chunk_size(self, n: int) -> int:
        batch = self.task.batch
        p = self.task.batch.p
        floats = self.task.rows_read(n) * p * max(1, p // 32) + self.task.solver.floats_needed(p, batch.n_classes) // 8
        floats += self.task.model.extra_floats // 8
        size = min(_CHUNK_FLOATS // floats, _READ_ONCE // (n * p))
        return size if size > 1 else 0

    def padded_length(self, n: int) -> int:
        return n

    def alone(self, number: int) -> Outcome:
        batch = self.task.batch
        model = self.task.model.select(number)
        table = batch.counted_rows(number)
        start = self.task.start(number)
        problem = model.problem(build_blocks(NUMPY, table, model.reading, batch.n_classes))
        return solve(self.task.solver, problem, start and problem.standardised(start)).outcome(problem)

    def together(self, numbers: np.ndarray, n: int, spare: int, state: State | None) -> tuple[Outcome, State]:
        batch = self.task.batch
        model = self.task.model.select(numbers)
        tables = batch.stacked(numbers)
        start = self.task.start(numbers)
        problem = model.problem(build_blocks(NUMPY, tables, self.task.reading, batch.n_classes))
        state = state or begin(self.task.solver, problem, start and problem.standardised(start))
        ended, paused = solve_shrinking(self.task.solver, problem, state, spare)
        return ended.outcome(problem), paused

    def from_rows(self, numbers: list[int], n: int) -> Iterator[Finished]:
        if len(numbers) > 1 and n * self.task.batch.p**2 <= _FEW_ROWS:
            yield from _in_rounds(NumPyWorker(self.task._replace(keeps_rows=True)), np.array(numbers), n)
        else:  # one at a time: their patterns are few, and threads would only fight for the interpreter
            yield from map(NUMPY.compile(partial(by_itself, self)), numbers)

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        return on_the_cores(work, items)


def on_the_cores(work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map` for NumPy's work. BLAS gets one thread even for one item: on small matrices its threads only wait."""
    if items:
        with serial_blas():
            yield from (threaded_map if len(items) > 1 else map)(NUMPY.compile(work), items)
