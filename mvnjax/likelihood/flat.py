"""The pass for a small table in NumPy, whose time goes to the calls and not to the arithmetic.

It is the missing side of `conditioning.py` for all patterns at once. Every pattern's triangle of Ω_MM lies in
one flat array, widest first, so those that have a j-th pivot are a leading part of it. A *slot* is one missing
column of one pattern.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import inner, one_hot, symmetric
from mvnjax.likelihood.normal import Normal
from mvnjax.likelihood.sums import Sums, expected_sums
from mvnjax.patterns.columns import standardise, summarise_pairs
from mvnjax.patterns.exact import ExactPlacement, ExactStack
from mvnjax.patterns.prepared import FLOAT64
from mvnjax.patterns.runs import Runs, positions
from mvnjax.patterns.table import Table, compress


class FlatLikelihood:
    """Its rows are multiplied by the roots of their weights."""

    def __init__(self, table: Table, runs: Runs, n_classes: int) -> None:
        table, runs = compress(table, runs)
        runs = runs.widest_first()
        table, self._patterns = table.select(runs.order), _FlatPatterns(runs)
        self._rows, self.columns = standardise(table, ~np.isnan(table.values), n_classes, FLOAT64)
        self.pairs = summarise_pairs(self._rows, self.columns)
        values, observed, weights, classes = self._rows
        self.n_rows = len(values)
        root, by_run = np.sqrt(weights)[:, None], np.add.reduceat(weights, runs.starts)
        self._values, self._present = values * root, observed * root
        self._membership, self._weight = one_hot(classes, n_classes) * root.T, by_run.sum()
        self._entry_weights = by_run[self._patterns.entry_runs]
        self._pivot_weights = by_run[self._patterns.pivot_runs]

    def sums(self, normal: Normal) -> Sums:
        if normal.is_nearly_singular():
            return expected_sums(normal, self._for_full_sweep)
        means = normal.mean if len(normal.mean) == 1 else normal.mean[self._rows.classes]
        residual = np.multiply(self._present, -means)
        residual += self._values
        cov, logs = self._patterns.fill(normal, residual)
        scatter = residual.T.dot(residual)
        deviance = self._weight * normal.logdet + logs.dot(self._pivot_weights) + inner(scatter, normal.precision)
        cov_sum = np.bincount(self._patterns.entries, cov * self._entry_weights, scatter.size).reshape(scatter.shape)
        return Sums(deviance, self._membership.dot(residual), symmetric(scatter + cov_sum))

    @cached_property
    def _for_full_sweep(self) -> ExactStack:
        return ExactPlacement.in_order(*self._values.shape).fill(self._rows)


class _Pivot(NamedTuple):
    """One step of the sweep."""

    line: np.ndarray  # for each slot, its entry in the pivot's row
    own: np.ndarray  # for each pattern, the pivot's slot
    pattern: np.ndarray  # of each slot
    row: np.ndarray  # for each entry, its two slots
    column: np.ndarray


class _FlatPatterns:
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
        self._cells = in_row * p + column[cell_slot]
        self._partners, self._links = self._cells[partner], entry(cell_slot[self._target], cell_slot[partner])

    def fill(self, normal: Normal, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write −C g_M into the (n, p) residual's missing cells, where g = Ωr and C = Ω_MM⁻¹.

        Gives C at `entries`, and the logarithms that add up to each pattern's log|Ω_MM| at `pivot_runs`.
        """
        precision = np.asarray(normal.precision)
        packed, pivots = precision.take(self.entries), [np.empty(0)]
        for line, own, pattern, row, column in self._pivots:
            vector = packed[line]
            pivots.append(vector[own])
            packed[line], vector[own] = 0.0, -1.0
            packed[: len(row)] -= (vector / pivots[-1][pattern])[row] * vector[column]
        pull = residual.dot(precision).ravel()
        residual.ravel()[self._cells] = np.bincount(self._target, packed.take(self._links) * pull.take(self._partners))
        return -packed, np.log(np.concatenate(pivots))
