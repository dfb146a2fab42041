"""Blocks of rows: the form of the data that the likelihood pass reads.

A block has patterns side by side in *lanes*, each with *depth* rows. Lanes lie on the last axis, so that
one array operation works on every pattern of the block.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mvnjax.engines.arrays import namespace
from mvnjax.engines.types import Array, Bool, Float, Int
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.runs import Runs, positions

Shared = TypeVar("Shared")
Arrays = tuple[Array, ...]


class Block(NamedTuple):
    """One block, or several along a first axis. Rows of padding have weight 0."""

    values: Float[Array, "*blocks p depth lanes"]  # 0 where missing
    weights: Float[Array, "*blocks depth lanes"]
    classes: Int[Array, "*blocks depth lanes"]
    observed: Bool[Array, "*blocks p lanes"]
    columns: Int[Array, "*blocks width lanes"]  # those on the kernel's side of each pattern, then any columns
    sizes: Int[Array, "*blocks lanes"]  # how many are on that side
    kernel: Int[Array, "*blocks"]  # a position among the stack's kernels, or one past them for the dense form


Term = Callable[[Shared, Block, tuple[Kernel, ...]], Arrays]


class Stack(Protocol):
    """All the blocks of a table, in the shapes that one engine wants."""

    @property
    def n_rows(self) -> int:
        """With the padding."""

    def total(self, term: Term[Shared], shared: Shared, shapes: list[tuple[int, ...]]) -> Arrays:
        """The sum of `term(shared, block, kernels)` over the blocks. `shapes` are those of its arrays."""

    def each(self, term: Term[Shared], shared: Shared) -> Arrays:
        """A term's (depth, lanes, …) arrays for all blocks, with one first axis over `Placement.places`."""

    def rows(self) -> Rows:
        """The rows again as one table, padding included."""


class WholeStack(NamedTuple):
    """The rows in their own order, as one block with no kernel."""

    table: Rows

    @property
    def n_rows(self) -> int:
        return len(self.table.weights)

    def total(self, term: Term[Shared], shared: Shared, shapes: list[tuple[int, ...]]) -> Arrays:
        values, observed, weights, classes = self.table
        no_columns = np.zeros((0, self.n_rows), np.int32)
        block = Block(
            values.T[:, None], weights[None], classes[None], observed.T, no_columns, no_columns.sum(0), np.array(0)
        )
        return term(shared, block, ())

    def each(self, term: Term[Shared], shared: Shared) -> Arrays:
        return tuple(part[0] for part in self.total(term, shared, []))

    def rows(self) -> Rows:
        return self.table


class Placement(Protocol):
    """Where each row goes. It depends only on which cells are missing."""

    def fill(self, rows: Rows) -> Stack: ...

    def places(self) -> Array:
        """For each row of the table, its position in the results of `Stack.each`."""


class Slots(NamedTuple):
    """Blocks of one shape, before the values are in them."""

    source: Int[np.ndarray, "blocks depth lanes"]  # row numbers
    real: Bool[np.ndarray, "blocks depth lanes"]  # False where the row is a copy that only pads
    columns: Int[np.ndarray, "blocks width lanes"]
    sizes: Int[np.ndarray, "blocks lanes"]

    @classmethod
    def of_runs(cls, runs: Runs, depth: int, lanes: int, width: int = 0, observed_side: bool = False) -> "Slots":
        """Give each run whole lanes, in order, and list up to `width` columns on one side of its pattern."""
        n_lanes = -(-runs.sizes // depth)
        run_of = np.arange(len(n_lanes)).repeat(n_lanes)
        lane = np.arange(-(-len(run_of) // lanes) * lanes)
        copied = np.minimum(lane, len(run_of) - 1)
        first = runs.starts
        run = run_of[copied]
        at = (first[run] + depth * positions(n_lanes)[copied])[:, None] + np.arange(depth)
        ends = (first + runs.sizes)[run, None]
        source = runs.order[np.minimum(at, ends - 1)]
        real = (at < ends) & (lane == copied)[:, None]

        owner, column = np.divmod(np.flatnonzero(runs.missing[run] != observed_side), runs.missing.shape[1])
        sizes = np.bincount(owner, minlength=len(lane))
        index = np.arange(max(width, int(sizes.max())))[None].repeat(len(lane), 0)
        index[owner, positions(sizes)] = column

        def in_blocks(array: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(array.reshape(len(lane) // lanes, lanes, array.shape[1]).mT)

        return cls(in_blocks(source), in_blocks(real), in_blocks(index[:, :width]), sizes.reshape(-1, lanes))

    def fill(self, rows: Rows, kernel: np.ndarray) -> Block:
        xp = namespace(*rows)
        source = self.source
        values, observed, weights, classes = map(xp.asarray, rows)
        return Block(
            values[source].transpose(0, 3, 1, 2),
            weights[source] * self.real,
            classes[source],
            observed[source[:, 0]].mT,
            self.columns,
            self.sizes,
            kernel,
        )


def places_of(slots: list[Slots]) -> np.ndarray:
    source, real = (np.concatenate([part[field].ravel() for part in slots]) for field in range(2))
    taken = np.flatnonzero(real)
    places = np.empty_like(taken)
    places[source[taken]] = taken
    return places


def rows_of(blocks: Block) -> Rows:
    """The rows of several blocks as one table."""
    values = blocks.values.transpose(0, 2, 3, 1)
    observed = namespace(values).broadcast_to(blocks.observed.mT[:, None], values.shape)
    flat = (-1, values.shape[-1])
    return Rows(values.reshape(flat), observed.reshape(flat), blocks.weights.ravel(), blocks.classes.ravel())
