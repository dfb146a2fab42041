"""The missing side of `conditioning.py` in NumPy, with no padding and so nothing to compile.

Every pattern's triangle of Ω_MM lies in one flat array, widest first. The patterns that have a j-th pivot
are then a leading stretch of it. A *slot* is one missing column of one pattern.
"""

from typing import NamedTuple

import numpy as np

from mvnjax.core.conditioning import Normal, is_delicate
from mvnjax.core.devices import default_platform
from mvnjax.core.patterns import Runs, positions

_WORTH_COMPILING = 2.5e6  # nanoseconds per pass


class TooDelicate(Exception):
    """Σ is so near to singular that only the compiled kernels, which have the observed side, are accurate."""


def is_light(runs: Runs, sizes: np.ndarray) -> bool:
    """Whether a pass over runs of these sizes is so short that NumPy ends before a compilation could pay."""
    p, m = runs.missing.shape[1], runs.widths.astype(float)
    cost = 2 * (m**2 @ (m + 1)) + sizes @ (6 * m**2 + p * (p / 8 + 3)) + 2 * p**3
    return bool(cost < _WORTH_COMPILING) and default_platform() == "cpu"


class _Pivot(NamedTuple):
    """One step of the sweep."""

    line: np.ndarray  # for each slot, its entry in the pivot's row
    own: np.ndarray  # for each pattern, the pivot's slot
    pattern: np.ndarray  # of each slot
    row: np.ndarray  # for each entry, its two slots
    column: np.ndarray


class FlatPatterns:
    """The indices that condition a table's rows on their observed cells.

    Args:
        runs: Of the table, widest first. The rows must be in that order.
    """

    def __init__(self, runs: Runs) -> None:
        count, p = runs.missing.shape
        pattern, column = np.divmod(np.flatnonzero(runs.missing), p)
        widths = np.bincount(pattern, minlength=count)
        slot, ends = np.arange(len(pattern)), widths.cumsum()
        first = ends - widths
        rank = slot - first[pattern]
        diagonal = (rank + 1).cumsum() - 1
        row = slot.repeat(rank + 1)
        other = np.arange(len(row)) + (slot - diagonal)[row]

        def entry(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return diagonal[np.maximum(a, b)] - abs(a - b)

        self.entries, self.entry_runs = column[row] * p + column[other], pattern[row]
        self._pivots = []
        for j, k in enumerate((count - np.bincount(widths).cumsum()[:-1]).tolist()):
            own, owner, n_entries = first[:k] + j, pattern[: ends[k - 1]], diagonal[ends[k - 1] - 1] + 1
            line = entry(slot[: len(owner)], own[owner])
            self._pivots.append(_Pivot(line, own, owner, row[:n_entries], other[:n_entries]))
        self.pivot_runs = positions(np.array([len(pivot.own) for pivot in self._pivots], int))

        # Each missing cell is filled from all those of its row, its partners.
        run = np.arange(count).repeat(runs.sizes)
        in_row = np.arange(len(run)).repeat(widths[run])
        cell_run, cell = run[in_row], np.arange(len(in_row))
        cell_rank, n_partners = positions(widths[run]), widths[cell_run]
        cell_slot = first[cell_run] + cell_rank
        self._target = cell.repeat(n_partners)
        partner = np.arange(len(self._target)) + (cell - cell_rank - n_partners.cumsum() + n_partners)[self._target]
        self.cells, self.cell_entries = in_row * p + column[cell_slot], diagonal[cell_slot]
        self._partners, self._links = self.cells[partner], entry(cell_slot[self._target], cell_slot[partner])

    def fill(self, normal: Normal, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write −C g_M into the (n, p) residual's missing cells, where g = Ωr and C = Ω_MM⁻¹.

        Gives C at `entries`, and the logarithms that add up to each pattern's log|Ω_MM| at `pivot_runs`.
        """
        if is_delicate(normal):
            raise TooDelicate
        precision = np.asarray(normal.precision)
        packed, pivots = precision.take(self.entries), [np.empty(0)]
        for line, own, pattern, row, column in self._pivots:
            vector = packed[line]
            pivots.append(vector[own])
            packed[line], vector[own] = 0.0, -1.0
            packed[: len(row)] -= (vector / pivots[-1][pattern])[row] * vector[column]
        pull = residual.dot(precision).ravel()
        residual.ravel()[self.cells] = np.bincount(self._target, packed.take(self._links) * pull.take(self._partners))
        return -packed, np.log(np.concatenate(pivots))
