"""Where a kernel finds each pattern's part of a matrix and of its rows."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import Engine, engine_of
from mvnjax.engines.interface import Inverted
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float, Int
from mvnjax.patterns.sweep import Sweep


class Lanes(NamedTuple):
    """Lanes of one block that are inverted together. S is the set of columns on the kernel's side of a pattern."""

    numbers: Int[Array, " lanes"]  # their places in the block
    columns: Int[Array, "width lanes"]  # S, and then any columns
    sizes: Int[Array, " lanes"]  # of S
    entries: Int[Array, "entries lanes"]  # the lower triangle of A_SS, in the flattened (*B, p, p) matrices
    cells: Int[Array, "depth width lanes"]  # the rows' cells in S, in the block's flattened values
    weights: Float[Array, " lanes"] | None  # of all the rows in each; None if each is 1

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        numbers: Array,
        columns: Array,
        sizes: Array,
        weights: Array | None,
        problems: Array | int = 0,
    ) -> "Lanes":
        """`shape` is that of the block's values, and `problems` says whose matrix each lane reads."""
        p, depth, lanes = shape
        take = engine_of(columns).take
        row, column, _ = packing(len(columns))
        entries = take((columns + problems * p) * p, row) + take(columns, column)
        cells = columns * (depth * lanes) + (numbers + lanes * np.arange(depth, dtype=columns.dtype)[:, None, None])
        return cls(numbers, columns, sizes, entries, cells, weights)

    @property
    def owners(self) -> Array:
        """The lane of each entry, by its place in the block."""
        return self.numbers

    def solve(self, engine: Engine, matrix: Array, vectors: Array) -> Inverted:
        """A_SS⁻¹, A_SS⁻¹ v_S and log|A_SS|."""
        triangle = engine.take(matrix.ravel(), self.entries)
        given = engine.take(vectors.ravel(), self.cells)
        return engine.invert(triangle, given, self.sizes, mixed=matrix.ndim > 2)

    def put_rows(self, engine: Engine, target: Array, rows: Array) -> Array:
        """`target`, which the caller gives up, with these in the cells of S, where it had 0."""
        return engine.scatter_lanes(target, self.cells, rows, self.sizes)

    def variances(self, engine: Engine, triangle: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The diagonal's places in a flattened array of this (p, lanes), and its values."""
        diagonal = engine.take(triangle, np.diagonal(packing(len(self.columns)).place))
        return self.columns * shape[1] + self.numbers, diagonal


class Kernel(NamedTuple):
    """Inverts a matrix on up to `width` columns of each pattern: its missing ones, or its observed ones."""

    width: int
    observed_side: bool
    groups: tuple[Lanes | Sweep, ...] | None = None  # if they are kept; else each pass makes one group of all the lanes
    holes: np.ndarray | None = None  # their places in the flattened values, if they are few enough to keep
