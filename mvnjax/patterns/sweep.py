"""The lanes of a small table on NumPy, where a call costs more than its arithmetic.

All their entries lie in one vector with no padding, widest lane first. So the sweep of one column (Goodnight 1979) is
the same four calls on a first part of it, c − ab/d, and an index that is made once says where each operand is.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mvnjax.engines import Engine
from mvnjax.engines.packing import SAFE_PRODUCT, packing
from mvnjax.engines.types import Array, Float, Int

WIDEST = SAFE_PRODUCT  # each lane multiplies its pivots
_MOST_WRITTEN = 50_000  # entries in all steps; with more, the index outgrows the cache and `Lanes` are quicker
_ZERO, _ONE = -(2**40), 2**40  # `take` clips these to the vector's ends, which hold those numbers

_WIDTHS = np.arange(WIDEST + 1)
_LENGTHS = _WIDTHS * (_WIDTHS + 3) // 2 + 1  # of a lane: the triangle of A, the right side, and the determinant
_STARTS = np.cumsum(_LENGTHS) - _LENGTHS


def narrowest_swept(counts: np.ndarray) -> int:
    """Given the count of lanes of each width, the least width from which on they are few enough; else one too many."""
    if len(counts) > WIDEST + 1:
        return len(counts)
    written = (counts * (_WIDTHS * _LENGTHS)[: len(counts)])[::-1].cumsum()
    return max(1, int(np.count_nonzero(written > _MOST_WRITTEN / (2 if written[-1] > _MOST_WRITTEN else 1))))


class Sweep(NamedTuple):
    """It serves as `Lanes` does, for lanes of one row under one matrix."""

    numbers: Int[np.ndarray, " lanes"]
    entries: Int[np.ndarray, " entries"]
    cells: Int[np.ndarray, " cells"]
    weights: Float[np.ndarray, " entries"]
    owners: Int[np.ndarray, " entries"]
    start: Float[np.ndarray, " length"]  # the vector without A and the right sides
    places: np.ndarray  # in it, of the entries, then the cells, then the determinants
    steps: list[Int[np.ndarray, "4 _"]]

    @classmethod
    def of(
        cls, shape: tuple[int, ...], numbers: np.ndarray, columns: np.ndarray, sizes: np.ndarray, weights: np.ndarray
    ) -> "Sweep":
        """`columns` are those of each lane in turn, and `weights` those of the block's lanes."""
        p, _, n_lanes = shape
        rows, sides, operands = _templates()
        lengths = _LENGTHS[sizes]
        ends = lengths.cumsum()
        firsts = (ends - lengths + 1).repeat(lengths)
        kinds = np.arange(1, len(firsts) + 1) - firsts + _STARTS[sizes].repeat(lengths)
        reach = np.bincount(sizes, lengths)[:0:-1].cumsum().astype(int)[::-1].tolist()
        steps = [operands[j].take(kinds[:k], 1) + firsts[:k] for j, k in enumerate(reach)]

        side = sides.take(kinds)
        in_matrix, in_rows = np.flatnonzero(side >= 0), np.flatnonzero(side == -1)
        first_column = (sizes.cumsum() - sizes).repeat(lengths)
        row = columns.take(first_column + rows.take(kinds))
        entries = (row * p + columns.take(first_column + side, mode="clip")).take(in_matrix)
        owners = numbers.repeat(lengths - sizes - 1)
        start = np.zeros(len(kinds) + 2)
        start[ends] = 2 * (sizes % 2) - 1  # each step turns its sign, and all ends as minus what is wanted
        start[-1] = 1
        cells = columns * n_lanes + numbers.repeat(sizes)
        places = np.concatenate([in_matrix + 1, in_rows + 1, ends])
        return cls(numbers, entries, cells, weights.take(owners), owners, start, places, steps)

    def solve(self, engine: Engine, matrix: Array, vectors: Array) -> tuple[Array, Array, Array]:
        """Each part is flat, in the order of `entries`, `cells` and `numbers`."""
        n_entries, n_given = len(self.entries), len(self.places) - len(self.numbers)
        vector = self.start.copy()
        vector[self.places[:n_entries]] = matrix.take(self.entries)
        vector[self.places[n_entries:n_given]] = vectors.take(self.cells)
        for step in self.steps:
            operands = vector.take(step, mode="clip")
            change = operands[1] / operands[3]
            change *= operands[0]
            np.subtract(operands[2], change, out=vector[1 : len(change) + 1])
        found = -vector.take(self.places)
        return found[:n_entries], found[n_entries:n_given], np.log(found[n_given:])

    def put_rows(self, engine: Engine, target: Array, rows: Array) -> Array:
        flat = np.asarray(target).ravel()
        flat[self.cells] = rows
        return flat.reshape(target.shape)

    def variances(self, engine: Engine, triangle: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self.cells, triangle[self.entries % (shape[0] + 1) == 0]


@cache
def _templates() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a lane of each width in turn, each entry's row and column, and (steps, 4, entries) its operands' places.

    The right side has the column −1, and the determinant −2.
    """
    rows, sides = np.zeros((2, _LENGTHS.sum()), int)
    operands = np.zeros((WIDEST, 4, len(rows)), int)
    for width in range(1, WIDEST + 1):
        row, column, place = (np.array(part, int) for part in packing(width, 1))
        own = slice(_STARTS[width], _STARTS[width] + len(row))
        rows[own], sides[own] = np.where(row < width, [row, column], [column, 0 * row - 1])
        sides[own.stop] = -2
        for j in range(width):
            a, b = (np.where(index == j, _ONE, place[index, j]) for index in (row, column))
            c = np.where((row == j) | (column == j), _ZERO, np.arange(len(row)))
            operands[j, :, own] = np.broadcast_arrays(a, b, c, place[j, j])
            operands[j, :, own.stop] = len(row), place[j, j], _ZERO, _ONE
    return rows, sides, operands
