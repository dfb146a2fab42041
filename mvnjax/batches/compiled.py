"""A batch's chunks on XLA, whose axis of problems comes from `vmap`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from mvnjax.batches.chunks import Finished, Task, by_itself
from mvnjax.engines import xla
from mvnjax.engines.devices import on_every_core
from mvnjax.engines.preferences import chunk_bytes, preferences
from mvnjax.engines.sharding import split_over
from mvnjax.engines.trees import concatenated
from mvnjax.functional.implicit import maximise
from mvnjax.functional.prepare import make_blocks
from mvnjax.patterns.layout import lane_cost, padded_count, traced_layout
from mvnjax.solvers.drive import solve
from mvnjax.solvers.interface import Outcome

_ALONE = 2e6  # nanoseconds per pass, from which grouping a table's rows pays for a call of its own
_CHUNK_ENTRIES = 2**17  # of the packed matrices of one strip of each table, which then stay in the cache
_LARGEST_CHUNK = 128
_COPIES = 6  # of the rows' packed matrices that a program on an accelerator holds at once


class XLAWorker(NamedTuple):
    task: Task
    mesh: Mesh | None

    @property
    def is_broad(self) -> bool:
        return preferences(self.mesh).is_broad

    def chunk_size(self, n: int) -> int:
        n = max(n, 1)
        p = self.task.batch.p
        if self.is_broad:
            floats = _COPIES * n * p * (p + 3) // 2 + self.task.solver.floats_needed(p, 1)
            wanted = padded_count(-(-len(self.task.batch.lengths) // self._n_devices))
            return min(int(chunk_bytes(self.mesh) / (8 * floats)), wanted) * self._n_devices
        if n * lane_cost(p, 1) > _ALONE:
            return 0
        strip = traced_layout(self.task.rows_read(n), p, 1, False, True).lanes
        floats = max(strip * p * (p + 3) // 2, n * p // 16, self.task.solver.floats_needed(p, 1) // 64)
        size = min(_LARGEST_CHUNK, 1 << max(0, (_CHUNK_ENTRIES // floats).bit_length() - 1))
        return size * self._n_devices

    def padded_length(self, n: int) -> int:
        """From a ladder for a list, so that similar batches share a program."""
        return 8 * padded_count(-(-n // 8)) if isinstance(self.task.batch.tables, list) else n

    def alone(self, number: int) -> Outcome:
        task = self.task
        table = self.task.batch.table(number)
        with jax.default_device(None if self.mesh is None else self.mesh.devices.flat[number % self.mesh.size]):
            model = task.model.select(number)
            values = table.values + table.offset
            blocks = make_blocks(values, model.reading, table.weights, table.classes, n_groups=task.batch.n_classes)
            return xla.compile(maximise)(task.solver, model, blocks, task.start(number))

    def together(self, numbers: np.ndarray, n: int, spare: int, state: object) -> tuple[Outcome, None]:
        return self._in_chunks_of(max(self.chunk_size(n), self._n_devices), numbers, n, spare), None

    def _in_chunks_of(self, width: int, numbers: np.ndarray, n: int, spare: int) -> Outcome:
        """A device that runs out of memory gets half as many tables at a time."""
        try:
            chunks = np.array_split(numbers, -(-len(numbers) // width))
            return concatenated([self._called(width, chunk, n, spare) for chunk in chunks])
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or width == self._n_devices:
                raise
        return self._in_chunks_of(width // self._n_devices // 2 * self._n_devices, numbers, n, 0)

    def _called(self, width: int, numbers: np.ndarray, n: int, spare: int) -> Outcome:
        task = self.task
        padded = np.resize(numbers, width)
        values, weights, classes, offset = task.batch.stacked(padded, n)
        np.asarray(weights)[len(numbers) :] = 0  # a copy with no weight ends at once
        each = values + offset, weights, classes, task.model.select(padded), task.start(padded)
        fits = _solve_chunk(self.mesh, task.batch.n_classes, (task.solver, spare // self._n_devices), each)
        return jax.tree.map(lambda array: np.asarray(array)[: len(numbers)], fits)

    def from_rows(self, numbers: list[int], n: int) -> Iterable[Finished]:
        return self.map(partial(by_itself, self), numbers)

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
        return on_every_core(work, items, 1 if self.is_broad or self.mesh is not None else None)

    @property
    def _n_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size


@partial(jax.jit, static_argnums=(0, 1))
def _solve_chunk(mesh: Mesh | None, n_classes: int, shared: tuple, each: tuple) -> Outcome:
    def one(shared: tuple, arrays: tuple) -> Outcome:
        solver, spare = shared
        values, weights, classes, model, start = arrays
        blocks = make_blocks(values, model.reading, weights, classes, n_groups=n_classes)
        problem = model.problem(blocks.for_search())
        return solve(solver, problem, start and problem.standardised(start), spare).outcome(problem)

    many = jax.vmap(one, (None, 0))
    return (many if mesh is None else split_over(mesh, many))(shared, each)
