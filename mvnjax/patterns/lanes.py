"""Where a kernel finds each pattern's part of a matrix and of its rows."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float, Int


class Lanes(NamedTuple):
    """Lanes of one block that are inverted together. S is the set of columns on the kernel's side of a pattern."""

    numbers: Int[Array, " lanes"]  # their places in the block
    columns: Int[Array, "width lanes"]  # S, and then any columns
    sizes: Int[Array, " lanes"]  # of S
    entries: Int[Array, "entries lanes"]  # the lower triangle of A_SS, in the flattened (*B, p, p) matrices
    cells: Int[Array, "depth width lanes"]  # the rows' cells in S, in the block's flattened values
    weights: Float[Array, " lanes"]  # of all the rows in each

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        numbers: Array,
        columns: Array,
        sizes: Array,
        weights: Array,
        problems: Array | int = 0,
    ) -> "Lanes":
        """`shape` is that of the block's values, and `problems` says whose matrix each lane reads."""
        p, depth, lanes = shape
        take = engine_of(columns).take
        row, column, _ = packing(len(columns))
        entries = take((columns + problems * p) * p, row) + take(columns, column)
        cells = columns * (depth * lanes) + (numbers + lanes * np.arange(depth, dtype=columns.dtype)[:, None, None])
        return cls(numbers, columns, sizes, entries, cells, weights)


class Kernel(NamedTuple):
    """Inverts a matrix on up to `width` columns of each pattern: its missing ones, or its observed ones."""

    width: int
    observed_side: bool
    groups: tuple[Lanes, ...] | None = None  # if they are kept; else each pass makes one group of all the lanes
