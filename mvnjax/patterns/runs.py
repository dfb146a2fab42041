"""Grouping rows by their pattern of missing cells, on the host."""

from typing import NamedTuple

import numpy as np


class Runs(NamedTuple):
    """Rows sorted so that those with the same pattern and class are neighbours."""

    order: np.ndarray  # row numbers, run after run
    sizes: np.ndarray  # rows in each run
    missing: np.ndarray  # (runs, p)

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def widths(self) -> np.ndarray:
        """The missing cells of each pattern."""
        return np.einsum("kj->k", self.missing, dtype=np.intp)  # `sum` is slow along a short axis

    def widest_first(self) -> "Runs":
        """The runs by their number of missing cells, from the most down."""
        return self.select(np.argsort(-self.widths, kind="stable"))

    def without_empty_rows(self) -> "Runs":
        """The runs that observe something, unless none does."""
        is_empty = self.widths == self.missing.shape[1]
        return self.select(np.flatnonzero(~is_empty)) if is_empty.any() and not is_empty.all() else self

    def select(self, chosen: np.ndarray) -> "Runs":
        """The runs with the given numbers, in that order."""
        sizes = self.sizes[chosen]
        rows = np.repeat(self.starts[chosen], sizes) + positions(sizes)
        return Runs(self.order[rows], sizes, self.missing.take(chosen, axis=0))


def positions(sizes: np.ndarray) -> np.ndarray:
    """0, 1, 2, … within each of several consecutive stretches of the given sizes."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def find_runs(missing: np.ndarray, classes: np.ndarray | None = None) -> Runs:
    """Sort the rows stably by pattern, read as a binary number with the first column highest.

    A pattern is as many 16-bit words as it needs, because NumPy sorts those by radix.
    """
    n, p = missing.shape
    n_words = -(-p // 16)
    bits = np.zeros((n, 16 * n_words), bool)
    bits[:, :p] = missing
    keys = list(np.packbits(bits).view(">u2").astype(np.uint16).reshape(n, n_words).T[::-1])
    if classes is not None:
        keys.insert(0, classes)
    order = np.lexsort(keys)
    new = np.arange(n) == 0
    for key in keys:
        ordered = key[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    starts = np.flatnonzero(new)
    return Runs(order, np.diff(starts, append=n), missing.take(order[starts], axis=0))


def monotone_order(missing: np.ndarray) -> np.ndarray | None:
    """An order of the columns in which only missing cells follow a missing cell, if there is one."""
    order = np.argsort(missing.sum(0), kind="stable")
    ordered = missing[:, order]
    return None if (ordered[:, :-1] > ordered[:, 1:]).any() else order
