"""The XLA engine: padded shapes, JAX's loops and branches, derivatives and devices.

`interface.Engine` describes each function. None makes a batched LAPACK call, also under `vmap`: jaxlib 0.10.2
deadlocks on a program with several independent ones.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap

from mvnjax.engines.interface import HALF, Function, Inverted, T
from mvnjax.engines.inversion import IN_BOUNDS, by_lapack, factor_and_inverse, in_lanes, lapack_cholesky
from mvnjax.engines.inversion import add_up as add_up
from mvnjax.engines.inversion import conditional_covs as conditional_covs
from mvnjax.engines.inversion import row_of as row_of
from mvnjax.engines.inversion import solve_observed as solve_observed
from mvnjax.engines.inversion import take as take
from mvnjax.engines.modes import numpy_rules, varying
from mvnjax.engines.packing import packing
from mvnjax.engines.preferences import each_matrix, singly_on_a_cpu
from mvnjax.engines.types import Array, Float, Number, Truth

NAME = "xla"
xp: ModuleType = jnp

TINY = 6  # up to this size, a call of a matrix routine costs more than its arithmetic
INVERSE = "inverse"  # the name by which `jax.checkpoint` can keep the results of `invert`
_MOST_ELIMINATED = 24  # columns; LAPACK is 7 times as fast at 50, but under `vmap` it takes one matrix at a time
_FEW_PRODUCTS = 256
_FEW_LEAVES = 4  # choosing between larger trees is a branch, since each `where` is a kernel to compile


def dot(a: Array, b: Array) -> Array:
    if a.ndim == b.ndim == 2 and all(isinstance(size, int) and size <= TINY for size in a.shape + b.shape):
        return add_up(a.T[:, :, None] * b[:, None])
    return jnp.matmul(a, b, precision="highest")  # float32 products on GPU and TPU default to less


def products(a: Array, b: Array) -> Array:
    """For few rows, the product routine of jaxlib 0.10.2 is five times as slow as a plain sum."""
    return (a[:, None] * b).sum(-1) if len(a) * len(b) <= _FEW_PRODUCTS else dot(a, b.T)


def weighted_products(rows: Array, weights: Array) -> Array:
    if len(rows) > TINY:  # fused with its factors, a small product takes several times as long
        return dot(*map(lax.optimization_barrier, (rows * weights[None], rows.T)))
    row, column, place = packing(len(rows))
    return take(dot(take(rows, row) * take(rows, column), weights), place)


def add_products(a: Array, b: Array) -> Array:
    return add_up(a * b)


def scatter_add(target: Array, places: Array, values: Array) -> Array:
    return jnp.ravel(target).at[places.ravel()].add(values.ravel(), **IN_BOUNDS).reshape(target.shape)


def scatter_lanes(target: Array, places: Array, values: Array, sizes: Array) -> Array:
    return scatter_add(target, places, values)


def with_row(target: Array, place: Number, row: Array) -> Array:
    return jnp.where((np.arange(len(target), dtype=np.int32) == place)[:, None], row, target)


def constant(array: T) -> T:
    return lax.stop_gradient(array)


def choose(condition: Truth, if_true: T, if_false: T) -> T:
    if len(jax.tree.leaves(if_true)) > _FEW_LEAVES and not np.ndim(condition):
        return switch(condition, [lambda: if_false, lambda: if_true])
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _over_problems(reduce: Callable[[Array], Array]) -> Callable[[Any], Array]:
    across = custom_vmap(lambda number: number)
    across.def_vmap(lambda size, batched, number: (across(reduce(number)), False))
    return lambda number: across(lax.stop_gradient(jnp.asarray(number, np.int32)))


largest = _over_problems(lambda numbers: numbers.max(0))
count = _over_problems(lambda numbers: numbers.sum(0, np.int32))


def count_problems(array: Array) -> int:
    """How many the `vmap`s around this call hold, as far as they lie inside the nearest `jit`."""
    sizes = []
    probe = custom_vmap(lambda number: number)

    @probe.def_vmap
    def _(size: int, is_batched: list[bool], numbers: Array) -> tuple[Array, bool]:
        sizes.append(size if isinstance(size, int) else 1)
        return probe(numbers[0]), False

    probe(array.ravel()[0])
    return math.prod(sizes)


def switch(number: Number | Truth, branches: Sequence[Callable[[], T]]) -> T:
    def typed(branch: Callable[[], T]) -> T:
        return varying(branch(), number)

    return lax.switch(jnp.asarray(number, np.int32), [partial(typed, branch) for branch in branches])


def loop(count: int | Array, step: Callable[[Array, T], T], carry: T) -> T:
    return lax.fori_loop(np.int32(0), np.int32(count) if isinstance(count, int) else count, step, varying(carry))


def repeat(condition: Callable[[T], Truth], step: Callable[[T], T], carry: T) -> T:
    return lax.while_loop(condition, lambda carry: varying(step(carry)), varying(carry))


def stack(count: int, term: Callable[[Array], T]) -> T:
    return lax.map(term, jnp.arange(count))


def compile(function: Function, static: tuple[str, ...] = ()) -> Function:
    return cast(Function, _compiled(function, static))


@cache
def _compiled(function: Callable, static: tuple[str, ...]) -> Callable:
    @wraps(function)
    def typed(*args: Any, **kwargs: Any) -> Any:
        return function(*varying(args), **kwargs)

    return jax.jit(typed, static_argnames=static)


def to_host(tree: T) -> T:
    return jax.device_get(tree)


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype that an input is computed in: float32 at least, and JAX's default for integers."""
    wanted = np.float32 if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4 else np.float64
    return jax.dtypes.canonicalize_dtype(wanted)


def cholesky(cov: Array) -> tuple[Array, Array]:
    return _cholesky(cov)


@jax.custom_jvp
@numpy_rules()
def _cholesky(cov: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    return by_lapack(cov) if len(cov) > _MOST_ELIMINATED else _small_cholesky(cov)


@custom_vmap
def _small_cholesky(cov: Array) -> tuple[Array, Array]:
    """LAPACK's, which compiles nothing; but many small matrices are eliminated side by side."""
    return factor_and_inverse(cov)


@_small_cholesky.def_vmap
def _small_choleskys(size: int, is_batched: list[bool], covs: Array) -> Any:
    return jax.vmap(_eliminated)(covs), (True, True)


@numpy_rules()
def _eliminated(cov: Array) -> tuple[Array, Array]:
    """Elimination turns [Σ | I] into [Lᵀ | L⁻¹]."""
    p = len(cov)
    index = np.arange(p, dtype=np.int32)[:, None]

    def eliminate(j: Array, both: Array) -> Array:
        row = row_of(both, j)
        row = row * lax.rsqrt(row_of(row, j))
        return jnp.where(index == j, row, both - jnp.where(index > j, row[:p, None], 0) * row)

    both = loop(p, eliminate, cast(Array, jnp.hstack([cov, np.eye(p, dtype=cov.dtype)])))
    return jnp.where(index >= index.T, both[:, :p].T, 0), both[:, p:]


@_cholesky.defjvp
@numpy_rules()
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    lower, inverse = _cholesky(*primals)
    change = dot(dot(inverse, tangents[0]), inverse.T)
    change = change * (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)
    return (lower, inverse), (dot(lower, change), -dot(change, inverse))


def inverse_factors(triangle: Array, size: int) -> Array:
    return jax.vmap(_cholesky, -1, -1)(take(triangle, packing(size).place))[1]


def eigh(matrix: Array) -> tuple[Array, Array]:
    return _eigh(matrix)


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = singly_on_a_cpu(lambda one: jnp.linalg.eigh(one))(matrix)
    return values[::-1], vectors[:, ::-1]


@_eigh.defjvp
@numpy_rules()
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """With D = Vᵀ δA V, the eigenvalues move by D's diagonal, and vector j by Σ_i v_i D_ij / (λ_j − λ_i)."""
    values, vectors = _eigh(*primals)
    change = dot(dot(vectors.T, tangents[0]), vectors)
    gaps = values - values[:, None]
    mixing = change * jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.diagonal(change), dot(vectors, mixing))


def svd(matrix: Array) -> tuple[Array, Array]:
    return singly_on_a_cpu(lambda one: jnp.linalg.svd(one, full_matrices=False)[1:])(constant(matrix))


def low_median(values: Array, weights: Array) -> Array:
    """By bisection between values of the column. It takes only sums, so a sharded table stays where it is."""
    values, weights = constant((values, weights))
    half = HALF * weights.sum(0)

    def ends(is_low: Array, is_high: Array) -> tuple[Array, Array]:
        least = jnp.where(is_low & (weights > 0), values, np.inf).min(0)
        return least, jnp.where(is_high & (weights > 0), values, -np.inf).max(0)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        is_below = values <= jnp.where(middle < high, middle, low)
        is_enough = jnp.where(is_below, weights, 0).sum(0) >= half
        above, below = ends(~is_below, is_below)
        return jnp.where(is_enough | (low >= high), low, above), jnp.where(is_enough, below, high)

    everywhere = jnp.ones(values.shape, bool)
    median = repeat(lambda bracket: (bracket[0] < bracket[1]).any(), halve, ends(everywhere, everywhere))[0]
    return jnp.where(half > 0, median, 0)


def invert_lower(lower: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The inverse of a lower triangular matrix, by forward substitution."""
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    lower = jnp.asarray(lower)

    def substitute(j: Array, inverse: jax.Array) -> jax.Array:
        return inverse.at[j].set((identity[j] - dot(lower[j], inverse)) / lower[j, j])

    return loop(len(lower), substitute, jnp.zeros_like(lower))


def log_determinants(covs: Array) -> Array:
    count, p, _ = covs.shape
    if count == 1:
        return 2 * jnp.log(jnp.diagonal(_cholesky(covs[0])[0])).sum()[None]
    if p <= _MOST_ELIMINATED // 2:  # a call of LAPACK would cost more than its arithmetic

        def eliminate(j: Array, carry: Any) -> Any:
            rest, logdet = carry
            line = row_of(rest, j)
            return rest - line[:, None] * (line / row_of(line, j)), logdet + jnp.log(row_of(line, j))

        return loop(p, eliminate, (covs.transpose(1, 2, 0), jnp.zeros(count, covs.dtype)))[1]
    return 2 * jnp.log(each_matrix(lambda cov: jnp.diagonal(lapack_cholesky(cov)), covs)).sum(1)


def invert(triangle: Array, rows: Array, sizes: Array, mixed: bool = False) -> Inverted:
    return _invert(*varying((triangle, rows, sizes)))


@jax.custom_jvp
def _invert(triangle: Array, rows: Array, sizes: Array) -> Inverted:
    size = rows.shape[1]
    used = np.arange(size, dtype=np.int32)[:, None] < sizes
    found = in_lanes(triangle, rows, used, largest(sizes.max()))
    inverse = jnp.where(take(used, packing(size).row), found.triangle, 0)
    return Inverted(inverse, jnp.where(used, found.rows, 0), found.logdet)


@_invert.defjvp
@numpy_rules()
def _invert_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Inverted, Inverted]:
    """With C = A⁻¹ and x = Cr: δC = −C δA C, δx = C δr − C δA x, and δ log|A| = tr C δA. Nothing is inverted again."""
    found = checkpoint_name(_invert(*varying(primals)), INVERSE)
    size = primals[1].shape[1]
    row, column, place = packing(size)
    inverse = take(found.triangle, place)
    change = take(tangents[0], place)
    triangle = -take(_lane_product(inverse, _lane_product(change, inverse)), (row, column))
    rows = _lane_product(tangents[1] - _lane_product(found.rows, change), inverse)
    twice = (2 - (row == column)).astype(inverse.dtype)
    return found, Inverted(triangle, rows, dot(twice, found.triangle * tangents[0]))


def _lane_product(a: Float[Array, "i j lanes"], b: Float[Array, "j k lanes"]) -> Float[Array, "i k lanes"]:
    if len(a) == 1:
        return (a[0][:, None] * b).sum(0)[None]
    return jnp.einsum("ijl,jkl->ikl", a, b, precision="highest")
