"""Arithmetic on symmetric matrices that are packed as their lower triangles, on either engine."""

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot, flat
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float

_FEW_COLUMNS = 12  # up to which one product of p⁴/4 terms is quicker than two of p³ and the unpacking


def picked(array: Array, index: np.ndarray, axis: int) -> Array:
    """`take` along an axis that is counted from the end."""
    return engine_of(array).take(array, index) if array.ndim == -axis else array.take(index, axis)


def entries(matrix: Float[Array, "*B i j"], row: Array, column: Array) -> Array:
    """`matrix[..., row, column]`, with each problem's entries side by side in memory."""
    return matrix[row, column] if matrix.ndim == 2 else flat(matrix).take(row * matrix.shape[-1] + column, -1)


def packed(matrix: Float[Array, "*B p p"]) -> Float[Array, "*B entries"]:
    row, column, _ = packing(matrix.shape[-1])
    return entries(matrix, row, column)


def congruent(matrix: Float[Array, "*B p p"], triangles: Float[Array, "*B entries k"]) -> Float[Array, "*B entries k"]:
    """A S Aᵀ, for each of k symmetric matrices S."""
    *problems, p, _ = matrix.shape
    row, column, place = packing(p)
    if problems and p <= _FEW_COLUMNS:
        first, second = row[:, None], column[:, None]
        across = entries(matrix, first, column) * entries(matrix, second, row) * (row != column)
        return dot(entries(matrix, first, row) * entries(matrix, second, column) + across, triangles)
    k = triangles.shape[-1]
    one_side = dot(matrix, picked(triangles, place.ravel(), -2).reshape(*problems, p, p * k))
    both_sides = dot(matrix[..., None, :, :] if problems else matrix, one_side.reshape(*problems, p, p, k))
    return picked(both_sides.reshape(*problems, p * p, k), row * p + column, -2)
