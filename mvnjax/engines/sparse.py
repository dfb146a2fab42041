"""Large matrices on the host that are mostly 0, as those of many groups are. Any other takes the plain way."""

from itertools import pairwise

import numpy as np

from mvnjax.engines import NUMPY, engine_of
from mvnjax.engines.types import Array, Float

_SMALL = 150  # rows; with fewer, looking for the zeros costs more than they save
_STRIP = 48  # rows


def inverse_root(matrix: Float[Array, "*B q q"]) -> Float[Array, "*B q q"]:
    """An R with RᵀR the inverse. Its last entry is NaN if the matrix is not definite.

    It is quick for an arrow: a few full rows and columns first, and then blocks along the diagonal.
    """
    q = matrix.shape[-1]
    if type(matrix) is not np.ndarray or matrix.ndim > 2 or q < _SMALL:
        return engine_of(matrix).cholesky(matrix)[1]
    reach = q - ((matrix != 0) | (matrix != 0).T)[:, ::-1].argmax(1)
    head = np.flatnonzero(reach - np.arange(q) > q / 2).max(initial=-1) + 1
    ends = head + 1 + np.flatnonzero(np.maximum.accumulate(reach[head:]) <= np.arange(head, q) + 1)
    if len(ends) < 3:
        return NUMPY.cholesky(matrix)[1]
    root = np.zeros((q, q))
    rest = matrix[:head, :head].copy()
    for block in (slice(*pair) for pair in pairwise([head, *ends])):
        own = root[block, block] = NUMPY.cholesky(matrix[block, block])[1]
        carried = own @ matrix[block, :head]
        rest -= carried.T @ carried
        root[:head, block] = -carried.T @ own
    if head:
        root[:head, :head] = np.eye(head)
        root[:head] = NUMPY.cholesky(rest)[1] @ root[:head]
    return root if np.isfinite(root.diagonal()).all() else root * np.nan


def sparse_dot(left: Array, right: Array) -> np.ndarray:
    """`left @ right`, for a matrix on the right. Each strip of rows skips the columns in which it is 0."""
    if len(right) < _SMALL or not np.isfinite(right).all():
        return np.asarray(left @ right)
    rows = left.reshape(-1, len(right))
    product = np.empty((len(rows), right.shape[1]))
    for at in range(0, len(rows), _STRIP):
        strip = rows[at : at + _STRIP]
        used = np.flatnonzero(strip.any(0))
        product[at : at + _STRIP] = strip[:, used] @ right[used] if 2 * len(used) < len(right) else strip @ right
    return product.reshape(*left.shape[:-1], -1)
