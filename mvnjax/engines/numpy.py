"""The NumPy engine: shapes that fit the table, Python's loops and branches, and nothing to compile.

`interface.Engine` describes each function.
"""

import sys
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import ModuleType
from typing import cast

import numpy as np

from mvnjax.engines import sweep as _sweep
from mvnjax.engines.interface import Engine, Function, Swept, T
from mvnjax.engines.types import Array, Number, Truth

NAME = "numpy"
xp: ModuleType = np

_FEW_LANES = 48  # for fewer, one LAPACK call for each matrix is quicker than a NumPy call for each column
_CACHED_ENTRIES = 2**15

# Until glibc has seen a large block freed, it hands every temporary array back to the system, and a pass
# spends half of its time in page faults. This block is never touched, so it costs no memory.
np.empty(2**21)


def dot(a: Array, b: Array) -> Array:
    return a.dot(b) if a.ndim <= 2 and b.ndim <= 2 else a @ b  # the method is quicker for small arrays


def products(a: Array, b: Array) -> Array:
    return a @ b.T


def add_up(array: Array) -> Array:
    return array[0] if len(array) == 1 else array.sum(0)


def add_products(a: Array, b: Array) -> Array:
    return np.einsum("i...,i...->...", a, b)


def take(array: Array, index: Array | tuple[Array, ...]) -> Array:
    return array[index] if isinstance(index, tuple) else array.take(index, 0, mode="clip")


def row_of(array: Array, j: Number) -> Array:
    return array[int(j)]


def scatter_add(target: Array, places: Array, values: Array) -> Array:
    flat = np.ravel(target)
    np.add.at(flat, places.ravel(), values.ravel())
    return flat.reshape(target.shape)


def constant(array: T) -> T:
    return array


def choose(condition: Truth, if_true: T, if_false: T) -> T:
    return cast(T, xp.where(condition, if_true, if_false))


def anywhere(condition: Truth) -> Truth:
    return condition


def switch(number: Number | Truth, branches: Sequence[Callable[[], T]]) -> T:
    return branches[int(number)]()


def loop(count: int, step: Callable[[Array, T], T], carry: T) -> T:
    for j in range(count):
        carry = step(np.array(j), carry)
    return carry


def repeat(condition: Callable[[T], Truth], step: Callable[[T], T], carry: T) -> T:
    while condition(carry):
        carry = step(carry)
    return carry


def stack(count: int, term: Callable[[Array], Array]) -> Array:
    return np.stack([term(np.array(j)) for j in range(count)])


def compile(function: Function, static: tuple[str, ...] = ()) -> Function:
    return np.errstate(all="ignore")(function)  # as in XLA, arithmetic that fails gives NaN in silence


def to_host(tree: T) -> T:
    return tree


def cholesky(cov: Array) -> tuple[Array, Array]:
    """For a stack of matrices too; if one of them fails, all are NaN."""
    p = cov.shape[-1]
    bordered = np.empty((*cov.shape[:-2], 2 * p, 2 * p))
    bordered[...], bordered[..., :p, :p] = _border(p), cov
    try:
        both = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:
        return cov * np.nan, cov * np.nan
    return both[..., :p, :p].astype(cov.dtype), both[..., p:, :p].mT.astype(cov.dtype, order="C")


@lru_cache(maxsize=32)
def _border(p: int) -> np.ndarray:
    """[[·, I], [I, huge]], whose Cholesky factor has L⁻ᵀ below L. One LAPACK call is quicker than two."""
    return np.kron([[0, 1], [1, 1e300]], np.eye(p))


def sweep(triangle: Array, rows: Array, pivots: Array) -> Swept:
    engine, lanes = cast(Engine, sys.modules[__name__]), max(32, _CACHED_ENTRIES // len(triangle))
    parts = (
        _sweep.sweep(engine, *(array[..., at : at + lanes] for array in (triangle, rows, pivots)))
        for at in range(0, pivots.shape[-1], lanes)
    )
    return Swept(*(np.concatenate(pieces, -1) for pieces in zip(*parts, strict=True)))


def invert(triangle: Array, rows: Array, sizes: Array) -> Swept:
    size = rows.shape[1]
    if sizes.min() == size:
        return _invert(triangle, rows)
    (row, column, _), used = _sweep.packing(size), np.arange(size)[:, None] < sizes
    kept = used.take(row, 0)
    inverse, solved, logdet = _invert(np.where(kept, triangle, (row == column)[:, None]), rows * used)
    return Swept(inverse * kept, solved, logdet)


def _invert(triangle: Array, rows: Array) -> Swept:
    _, size, lanes = rows.shape
    row, column, place = _sweep.packing(size)
    if lanes < _FEW_LANES:
        whiten = cholesky(triangle.T.take(place, 1))[1]
        inverse, pivots = whiten.mT @ whiten, np.diagonal(whiten, axis1=1, axis2=2).T
        solved = (rows.transpose(2, 0, 1) @ inverse).transpose(1, 2, 0)
        return Swept(inverse[:, row, column].T, solved, -2 * np.log(pivots).sum(0))

    # Column j of the Cholesky factor of [[A, I], [I, ·]] holds column j of L, and below it row j of L⁻¹.
    both, diagonal = np.zeros((size, 2 * size, lanes)), np.arange(size)
    both[column, row], both[diagonal, size + diagonal] = triangle, 1
    for j in range(size):
        line = both[j, j : size + j + 1]
        if j:
            line -= np.einsum("kil,kl->il", both[:j, j : size + j + 1], both[:j, j])
        line *= 1 / np.sqrt(line[0])
    whiten, packed = both[:, size:], np.empty(triangle.shape)
    for j in range(size):
        np.einsum("kl,kil->il", whiten[j:, j], whiten[j:, : j + 1], out=packed[place[j, 0] : place[j, j] + 1])
    solved = np.einsum("jil,djl->dil", whiten, np.einsum("jil,dil->djl", whiten, rows))
    return Swept(packed, solved, 2 * np.log(both[diagonal, diagonal]).sum(0))
