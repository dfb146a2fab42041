"""Grouping rows by their pattern of missing cells, on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Runs:
    """Rows sorted so that those with the same pattern and class are neighbours."""

    order: np.ndarray  # row numbers, run after run
    sizes: np.ndarray  # rows in each run
    missing: np.ndarray  # (runs, p)

    @cached_property
    def starts(self) -> np.ndarray:
        return self.sizes.cumsum() - self.sizes

    @cached_property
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
        rows = self.starts[chosen].repeat(sizes) + positions(sizes)
        return Runs(self.order[rows], sizes, self.missing.take(chosen, axis=0))


def positions(sizes: np.ndarray) -> np.ndarray:
    """0, 1, 2, … within each of several consecutive stretches of the given sizes."""
    return np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)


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
    new = np.zeros(n + 1, bool)
    new[0] = new[n] = True
    for key in keys:
        ordered = key[order]
        new[1:n] |= ordered[1:] != ordered[:-1]
    edges = new.nonzero()[0]
    return Runs(order, edges[1:] - edges[:-1], missing.take(order[edges[:-1]], axis=0))


def monotone_order(missing: np.ndarray) -> np.ndarray | None:
    """An order of the columns in which only missing cells follow a missing cell, if there is one."""
    order = np.argsort(missing.sum(0), kind="stable")
    ordered = missing[:, order]
    return None if (ordered[:, :-1] > ordered[:, 1:]).any() else order
