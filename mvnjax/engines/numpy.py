"""The NumPy engine: shapes that fit the table, Python's loops and branches, and nothing to compile.

`interface.Engine` describes each function.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import ModuleType
from typing import cast

import numpy as np

from mvnjax.engines.interface import HALF, Dense, Function, Inverted, T
from mvnjax.engines.packing import SAFE_PRODUCT, packing
from mvnjax.engines.trees import map_arrays
from mvnjax.engines.types import Array, Number, Truth
from mvnjax.system.threads import stop_if_abandoned

NAME = "numpy"
xp: ModuleType = np

_FEW_LANES = 48  # for fewer, one LAPACK call for each matrix is quicker than a NumPy call for each column
_FEW_COLUMNS = 16  # for more, LAPACK is the quicker on whole matrices however many there are
_SMALL_PRODUCT = 32  # columns
_UNBUFFERED = 1e6  # terms of a product; OpenBLAS forms a smaller one whole in less time than half of it
_FEW_TERMS = 1000  # for fewer, `einsum` takes longer to start than to run
_MANY_PLACES = 2**12
_MOST_BORDERED = 60  # columns; see `_border`
_CACHED_ENTRIES = 2**15
_STRIP_LANES = 1000

# Until glibc has seen a large block freed, it hands every temporary array back to the system, and a pass
# spends half of its time in page faults. This block is never touched, so it costs no memory.
np.empty(2**22 - 2**10)


def dot(a: Array, b: Array) -> Array:
    if b.ndim <= 2:
        return a.dot(b) if a.ndim <= 2 else a @ b  # the method is quicker for small arrays
    is_small = 1 < b.shape[-1] <= _SMALL_PRODUCT >= b.shape[-2] and a.shape[-2:-1] > (1,)
    # For a transposed matrix OpenBLAS takes a buffer, which costs more than a copy, under a lock that stalls threads.
    return a @ (b.copy() if is_small and not (a.flags.c_contiguous and b.flags.c_contiguous) else b)  # type: ignore[union-attr]


def products(a: Array, b: Array) -> Array:
    return a @ b.mT


def weighted_products(rows: Array, weights: Array) -> Array:
    if rows.shape[-2] <= _FEW_COLUMNS and rows.ndim > 2:
        return (rows * weights[..., None, :]) @ rows.mT
    is_plain = not np.count_nonzero(weights != 1)
    if rows.ndim == 2 and rows.size * len(rows) <= _UNBUFFERED:
        return (rows.copy() if is_plain else rows * weights).dot(rows.T)
    rooted = rows if is_plain else rows * np.sqrt(weights)[..., None, :]
    return dot(rooted, rooted.mT)  # with one array on both sides, BLAS forms only half of the product


def add_up(array: Array) -> Array:
    return array[0] if len(array) == 1 else array.sum(0)


def add_products(a: Array, b: Array) -> Array:
    return (
        np.add.reduce(a * b)
        if a.size < _FEW_TERMS > b.size and a.ndim == b.ndim == 2
        else np.einsum("i...,i...->...", a, b)
    )


def take(array: Array, index: Array | tuple[Array, ...]) -> Array:
    return array[index] if isinstance(index, tuple) else array.take(index, 0, mode="clip")


def row_of(array: Array, j: Number) -> Array:
    return array[int(j)]


def scatter_add(target: Array, places: Array, values: Array) -> Array:
    flat = np.asarray(target).ravel()
    if places.size > max(_MANY_PLACES, len(flat) // 8):  # `add.at` would hold the interpreter's lock
        flat += np.bincount(places.ravel(), values.ravel(), len(flat))
    else:
        np.add.at(flat, places.ravel(), values.ravel())
    return flat.reshape(target.shape)


def scatter_lanes(target: Array, places: Array, values: Array, sizes: Array) -> Array:
    flat = np.asarray(target).ravel()
    if places.size <= _MANY_PLACES:
        np.add.at(flat, places.ravel(), values.ravel())
    else:
        for j, k in enumerate(_reach(sizes, places.shape[1])):
            flat[places[:, j, :k]] = values[:, j, :k]
    return flat.reshape(target.shape)


def with_row(target: Array, place: Number, row: Array) -> Array:
    result = np.asarray(target)
    if result.ndim > 2:
        wanted = np.flatnonzero(np.asarray(place) >= 0)
        result[wanted, np.asarray(place)[wanted]] = row if len(wanted) == len(row) else row[wanted]
    elif place >= 0:
        result[place] = row  # type: ignore[index]
    return result


def constant(array: T) -> T:
    return array


def choose(condition: Truth, if_true: T, if_false: T) -> T:
    mask = np.asarray(condition)

    def where(a: Array, b: Array) -> Array:
        if a is b and np.ndim(a) > mask.ndim:
            return a
        more = max(np.ndim(a), np.ndim(b)) - mask.ndim
        if more > 0 and mask.ndim == 1 and np.shape(a) == np.shape(b) and len(a) == len(mask) and a.dtype == b.dtype:
            chosen = np.array(a, order="C")
            chosen[~mask] = b[~mask]
            return chosen
        return np.where(mask.reshape(mask.shape + (1,) * more), a, b)

    if isinstance(if_true, tuple) and mask.all():
        return if_true
    return map_arrays(where, if_true, if_false)


def largest(number: Number | Truth) -> Array:
    return cast(Array, number.max() if isinstance(number, np.ndarray) and number.ndim else number)


def count(condition: Truth) -> Number:
    return np.count_nonzero(condition)


def switch(number: Number | Truth, branches: Sequence[Callable[[], T]]) -> T:
    return branches[int(number)]()


def loop(count: int | Array, step: Callable[[Array, T], T], carry: T) -> T:
    for j in range(count):
        carry = step(np.array(j), carry)
    return carry


def repeat(condition: Callable[[T], Truth], step: Callable[[T], T], carry: T) -> T:
    while largest(going := condition(carry)):
        stop_if_abandoned()
        carry = choose(going, step(carry), carry) if np.ndim(going) else step(carry)
    return carry


def stack(count: int, term: Callable[[Array], T]) -> T:
    return map_arrays(lambda *parts: np.stack(parts), *(term(np.array(j)) for j in range(count)))


def compile(function: Function, static: tuple[str, ...] = ()) -> Function:
    return np.errstate(all="ignore")(function)  # as in XLA, arithmetic that fails gives NaN in silence


def to_host(tree: T) -> T:
    return tree


def cholesky(cov: Array) -> tuple[Array, Array]:
    p = cov.shape[-1]
    if cov.ndim == 2 or p > _FEW_COLUMNS:
        try:
            return _by_lapack(np.asarray(cov))
        except np.linalg.LinAlgError:  # LAPACK does not say which matrix of a stack it was
            lower, inverse = [cov * np.nan] * 2 if cov.ndim == 2 else np.stack([*map(cholesky, cov)], 1)
            return lower, inverse
    row, column, _ = packing(p)
    both = _eliminate(cov[:, row, column].T, p)
    return np.ascontiguousarray(both[:, :p].T), np.ascontiguousarray(both[:, p:].transpose(2, 0, 1))


def _by_lapack(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    p = cov.shape[-1]
    if p > _MOST_BORDERED:
        lower = np.linalg.cholesky(cov)
        return lower, invert_lower(lower)
    bordered = np.empty((*cov.shape[:-2], 2 * p, 2 * p))
    bordered[...] = _border(p)
    bordered[..., :p, :p] = cov
    both = np.linalg.cholesky(bordered)
    return both[..., :p, :p].astype(cov.dtype), both[..., p:, :p].mT.astype(cov.dtype, order="C")


def invert_lower(lower: Array) -> np.ndarray:
    """By halves. NumPy has no triangular inverse, and SciPy's takes longer to import than this to run."""
    if lower.shape[-1] <= _FEW_COLUMNS:
        return np.linalg.inv(lower.mT).mT  # an upper triangle needs no pivoting
    half = lower.shape[-1] // 2
    inverse = np.zeros_like(lower)
    first = inverse[..., :half, :half] = invert_lower(lower[..., :half, :half])
    second = inverse[..., half:, half:] = invert_lower(lower[..., half:, half:])
    inverse[..., half:, :half] = -second @ (lower[..., half:, :half] @ first)
    return inverse


@lru_cache(maxsize=32)
def _border(p: int) -> np.ndarray:
    """[[·, I], [I, huge]], whose Cholesky factor has L⁻ᵀ below L. One LAPACK call is quicker than two."""
    return np.kron([[0, 1], [1, 1e300]], np.eye(p))


def inverse_factors(triangle: Array, size: int) -> Array:
    def of_strip(strip: Array) -> tuple[Array]:
        return (_eliminate(strip, size)[:, size:],)

    return _in_strips(of_strip, _STRIP_LANES, triangle)[0]


def eigh(matrix: Array) -> tuple[Array, Array]:
    if not np.isfinite(matrix).all():
        return matrix[0] * np.nan, matrix * np.nan
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def svd(matrix: Array) -> tuple[Array, Array]:
    if not np.isfinite(matrix).all():
        return matrix[:, 0] * np.nan, matrix * np.nan
    vectors, values, _ = np.linalg.svd(matrix.T, full_matrices=False)  # LAPACK is quicker on a tall matrix
    return values, vectors.T


def low_median(values: Array, weights: Array) -> Array:
    columns = np.ascontiguousarray(values.mT)
    order = columns.argsort(-1)
    below = np.take_along_axis(np.asarray(weights.mT), order, -1).cumsum(-1)
    middle = (below >= HALF * below[..., -1:]).argmax(-1, keepdims=True)
    return np.take_along_axis(columns, np.take_along_axis(order, middle, -1), -1)[..., 0]


def log_determinants(covs: Array) -> Array:
    return 2 * np.log(cholesky(covs)[0].diagonal(0, 1, 2)).sum(1)


def solve_observed(covs: Array, rows: Array, observed: Array, weights: Array | None = None) -> Dense:
    """Equal patterns under one covariance are inverted once."""
    n, p = observed.shape
    owners = np.arange(n) // (n // len(covs))
    first, kind = _distinct(owners, np.asarray(observed))
    whiten = np.empty((len(first), p, p))
    logdet = np.empty(len(first))
    unknown = np.empty((0 if weights is None else len(first), p, p))
    length = max(8, 2 * _CACHED_ENTRIES // p**2)
    for part in (slice(at, at + length) for at in range(0, len(first), length)):
        seen = np.asarray(observed[first[part], None])
        cov = covs[owners[first[part]]] if len(covs) > 1 else covs
        inverse = _whitener(cov, seen)
        logdet[part] = -2 * np.log(inverse.diagonal(0, 1, 2)).sum(1)
        whiten[part] = inverse * seen
        if weights is not None:
            unknown[part] = _complement(cov, seen, whiten[part])
    total = None
    if weights is not None:
        unknown *= np.bincount(kind, weights)[:, None, None]
        total = np.add.reduceat(unknown, np.searchsorted(owners[first], np.arange(len(covs))))
    each = whiten[kind]
    if p <= _FEW_COLUMNS:  # quicker than a call of BLAS for each
        whitened = np.einsum("nij,ndj->ndi", each, rows)
        solved = np.einsum("nij,ndi->ndj", each, whitened)
    else:
        whitened = rows @ each.mT
        solved = whitened @ each
    expected = (solved.reshape(len(covs), solved.size // (len(covs) * p), p) @ covs).reshape(solved.shape)
    distance = np.einsum("ndp,ndp->nd", whitened, whitened)
    precision = (whiten.mT @ whiten)[kind]
    return Dense(precision, solved, expected, distance, logdet[kind], total, precision.diagonal(0, 1, 2))


def conditional_covs(covs: Array, observed: Array) -> Array:
    seen = observed[:, None]
    return _complement(covs, seen, _whitener(covs, seen) * seen)


def _whitener(covs: Array, seen: Array) -> Array:
    """L_OO⁻¹, with the identity in the missing columns."""
    return cholesky(np.where(seen & seen.mT, covs, np.eye(covs.shape[-1])))[1]


def _complement(covs: Array, seen: Array, whiten: Array) -> Array:
    known = whiten @ covs
    return np.where(seen | seen.mT, 0, covs - known.mT @ known)


def _distinct(owners: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of each kind, by owner, and each row's kind. With many columns only neighbours are compared."""
    p = observed.shape[1]
    if p <= _FEW_COLUMNS:
        keys = (owners << p) + observed @ (1 << np.arange(p))
    else:
        keys = np.r_[0, (observed[1:] != observed[:-1]).any(1) | (owners[1:] != owners[:-1])].cumsum()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _in_strips(work: Callable[..., tuple[Array, ...]], length: int, *arrays: Array) -> list[Array]:
    """Work on so many lanes at a time, whose temporary arrays then stay in the cache."""
    lanes = arrays[0].shape[-1]
    results = list[Array]()
    for at in range(0, lanes, length):
        parts = work(*(array[..., at : at + length] for array in arrays))
        results = results or [np.empty((*part.shape[:-1], lanes), part.dtype) for part in parts]
        for result, part in zip(results, parts, strict=True):
            np.asarray(result)[..., at : at + length] = part
    return results


def invert(triangle: Array, rows: Array, sizes: Array, mixed: bool = False) -> Inverted:
    """By A = UDUᵀ, and then the inverse row by row (Takahashi, Fagan and Chin 1973).

    Step j touches only the first j columns, of the lanes that have more, so narrow lanes pay little for wide ones.
    """
    depth, size, lanes = rows.shape
    if lanes > _STRIP_LANES and triangle.size > 8 * _CACHED_ENTRIES and sizes[-1] == size:
        return Inverted(*_in_strips(partial(invert, mixed=True), _STRIP_LANES, triangle, rows, sizes))
    if lanes < _FEW_LANES and not mixed:
        return _invert_by_lapack(triangle, rows, np.arange(size)[:, None] < sizes)
    reach = _reach(sizes, size)
    # Line j has the right sides, and then row j. Each of its `shares` is an entry over minus its pivot.
    blank = np.empty if sizes[-1] == size else np.zeros
    lines, shares = blank((2, size, depth + size, lanes))
    reciprocals = np.full((size, lanes), -1.0)
    steps = []
    first = len(triangle)
    wider = 0
    for j in range(size - 1, -1, -1):
        k, end, first = reach[j], depth + j, first - j - 1
        line, share = lines[j, : end + 1, :k], shares[j, :end, :k]
        line[:depth] = rows[:, j, :k]
        line[depth:] = triangle[first : first + j + 1, :k]
        if wider:
            line[:, :wider] += np.einsum("kil,kl->il", lines[j + 1 :, : end + 1, :wider], shares[j + 1 :, end, :wider])
        reciprocal = np.divide(-1.0, line[end], out=reciprocals[j, :k])
        np.multiply(line[:end], reciprocal, out=share)
        steps.append((j, k, end, first, line, share, reciprocal))
        wider = k
    inverse = blank(triangle.shape)
    for j, k, end, first, line, share, reciprocal in reversed(steps):
        if j:
            np.einsum("il,iml->ml", share[depth:], lines[:j, :end, :k], out=line[:end])
            line[:depth] -= share[:depth]
            lines[:j, end, :k] = beside = line[depth:end]
            np.subtract(np.einsum("il,il->l", share[depth:], beside), reciprocal, out=line[end])
        else:
            np.negative(share, out=line[:end])
            np.negative(reciprocal, out=line[end])
        inverse[first : first + j + 1, :k] = line[depth:]
    return Inverted(inverse, lines[:, :depth].swapaxes(0, 1), -2 * _log_product(np.sqrt(-reciprocals)))


def _reach(sizes: Array, size: int) -> list[int]:
    """How many lanes have each column. The sizes fall."""
    if sizes[-1] == size:
        return [len(sizes)] * size
    rising = np.asarray(sizes)[::-1]
    return (len(sizes) - rising.searchsorted(np.arange(1, size + 1, dtype=sizes.dtype))).tolist()  # type: ignore[no-any-return]


def _eliminate(triangle: Array, size: int) -> np.ndarray:
    """(size, 2 size, lanes): entry j holds column j of L, and then row j of L⁻¹, where A = LLᵀ.

    That is column j of the Cholesky factor of [[A, I], [I, ·]].
    """
    row, column, _ = packing(size)
    both = np.zeros((size, 2 * size, triangle.shape[1]))
    both[column, row] = triangle
    for j in range(size):
        line = both[j, j : size + j + 1]
        if j:
            line -= np.einsum("kil,kl->il", both[:j, j : size + j + 1], both[:j, j])
        line[-1] = 1
        line *= 1 / np.sqrt(line[0])
    return both


def _invert_by_lapack(triangle: Array, rows: Array, used: np.ndarray) -> Inverted:
    row, column, place = packing(len(used))
    kept = used.take(row, 0)
    whiten = cholesky(np.where(kept, triangle, (row == column)[:, None]).T.take(place, 1))[1]
    inverse = whiten.mT @ whiten
    pivots = np.diagonal(whiten, axis1=1, axis2=2).T
    solved = ((rows * used).transpose(2, 0, 1) @ inverse).transpose(1, 2, 0)
    return Inverted(inverse[:, row, column].T * kept, solved, -2 * _log_product(pivots))


def _log_product(pivots: np.ndarray) -> np.ndarray:
    logs = np.log(pivots[:SAFE_PRODUCT].prod(0))
    return logs if len(pivots) <= SAFE_PRODUCT else logs + _log_product(pivots[SAFE_PRODUCT:])
