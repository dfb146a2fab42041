"""Packed symmetric matrices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

SAFE_PRODUCT = 12  # so many float64 pivots can be multiplied, which saves logarithms, and not overflow


class Packing(NamedTuple):
    """Where the entries of a symmetric (size, size) matrix and of `depth` more rows are stored.

    The lower triangle comes first, by rows, and then the extra rows.
    """

    row: np.ndarray  # of each stored entry
    column: np.ndarray
    place: np.ndarray  # (size + depth, size): the position of each entry of the full matrix


@lru_cache(maxsize=128)
def packing(size: int, depth: int = 0) -> Packing:
    row, column = (index.astype(np.int32) for index in np.tril_indices(size + depth, m=size))
    place = np.zeros((size + depth, size), np.int32)
    place[row, column] = np.arange(len(row))
    place[:size] = np.maximum(place[:size], place[:size].T)
    return Packing(row, column, place)
