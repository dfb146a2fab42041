"""Blocks for NumPy: each has its own shape, with patterns of the same width or nearly."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import reduce
from typing import NamedTuple

import numpy as np

from mvnjax.patterns.columns import Rows
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.layout import exact_depth, exact_kernels, exact_lanes
from mvnjax.patterns.runs import Runs
from mvnjax.patterns.stack import Arrays, Block, Shared, Slots, Term, places_of, rows_of
from mvnjax.system.threads import serial_blas, threaded_map

_WORTH_THREADS = 2**15  # cells in the average block; on fewer, threads only fight for the interpreter lock
_SMALL_RESULT = 2**20  # floats; threads would hold several larger ones, and their products use every core anyway


class ExactStack(NamedTuple):
    blocks: list[tuple[Block, tuple[Kernel, ...]]]

    @property
    def n_rows(self) -> int:
        return sum(block.weights.size for block, _ in self.blocks)

    def total(self, term: Term[Shared], shared: Shared, shapes: list[tuple[int, ...]]) -> Arrays:
        terms = self._terms(term, shared, sum(map(np.prod, shapes)) <= _SMALL_RESULT)
        return reduce(lambda total, more: tuple(map(np.add, total, more)), terms)

    def each(self, term: Term[Shared], shared: Shared) -> Arrays:
        by_field = zip(*self._terms(term, shared, True), strict=True)
        return tuple(np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts]) for parts in by_field)

    def rows(self) -> Rows:
        parts = (rows_of(Block(*(np.asarray(array)[None] for array in block))) for block, _ in self.blocks)
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    def _terms(self, term: Term[Shared], shared: Shared, may_thread: bool) -> Iterator[Arrays]:
        @np.errstate(all="ignore")  # each thread has its own setting
        def one(part: tuple[Block, tuple[Kernel, ...]]) -> Arrays:
            return term(shared, *part)

        cells = sum(block.values.size for block, _ in self.blocks)
        threaded = may_thread and len(self.blocks) > 1 and cells > _WORTH_THREADS * len(self.blocks)
        with serial_blas() if threaded else nullcontext():
            yield from threaded_map(one, self.blocks) if threaded else map(one, self.blocks)


class ExactPlacement(NamedTuple):
    groups: list[tuple[Slots, tuple[Kernel, ...]]]

    @classmethod
    def of(cls, runs: Runs, both_sides: bool) -> "ExactPlacement":
        p = runs.missing.shape[1]
        n_missing = runs.widths
        groups: list[tuple[Slots, tuple[Kernel, ...]]] = []
        from_observed = (p - n_missing < n_missing) & both_sides
        sizes = np.where(from_observed, p - n_missing, n_missing)
        for kernel, chosen in exact_kernels(sizes, from_observed, runs.sizes):
            members = runs.select(chosen)
            depth = exact_depth(members.sizes, kernel.width, p)
            lanes = exact_lanes(int((-(-members.sizes // depth)).sum()), kernel.width, depth, p)
            groups.append((Slots.of_runs(members, depth, lanes, kernel.width, kernel.observed_side), (kernel,)))
        return cls(groups)

    def fill(self, rows: Rows) -> ExactStack:
        blocks = []
        for slots, kernels in self.groups:
            for arrays in zip(*slots.fill(rows, np.zeros(len(slots.source), int)), strict=True):
                blocks.append((Block(*(np.asarray(array, order="C") for array in arrays)), kernels))
        return ExactStack(blocks)

    def places(self) -> np.ndarray:
        return places_of([slots for slots, _ in self.groups])
