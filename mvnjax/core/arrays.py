"""Helpers for code that runs on NumPy arrays on the host and on traced JAX arrays alike."""

import operator
from collections.abc import Callable
from functools import lru_cache, reduce
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax

AnyArray: TypeAlias = Any
"""A NumPy array or a JAX array, traced or not."""

TINY = 6  # up to this size, a call of a matrix routine costs more than its arithmetic
_SCALARS = {np.float64, float, int}
_PLAIN = {np.ndarray, *_SCALARS}


def namespace(*arrays: AnyArray) -> ModuleType:
    """`jax.numpy` if any of the arrays belongs to JAX, else `numpy`."""
    for array in arrays:
        if type(array) not in _PLAIN and isinstance(array, jax.Array):  # the first test is the quick one
            return jnp
    return np


def on_host(*arrays: AnyArray) -> bool:
    """Whether this process can read every value of the arrays now."""
    return not any(
        isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True) for array in arrays
    )


def unmasked(array: Any) -> np.ndarray:
    """A NumPy array, with NaN for any masked cell."""
    if np.ma.isMaskedArray(array):
        return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return np.asarray(array)


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """`a @ b` at full precision, which float32 products on GPU and TPU do not get by default."""
    if type(a) is type(b) is np.ndarray and max(a.ndim, b.ndim) <= 2:
        return a.dot(b)  # the quickest call for small arrays
    if namespace(a, b) is np:
        return a @ b
    if a.ndim == b.ndim == 2 and max(*a.shape, *b.shape) <= TINY:
        return add_up(a.T[:, :, None] * b[:, None])
    return jnp.matmul(a, b, precision="highest")


def add_up(array: AnyArray) -> AnyArray:
    """`array.sum(0)`. A short one is written out, so that XLA fuses it with the work around it."""
    return reduce(operator.add, lax.split(array, [1] * len(array)))[0] if len(array) <= 4 * TINY else array.sum(0)


def inner(a: AnyArray, b: AnyArray) -> AnyArray:
    return np.vdot(a, b) if type(a) is type(b) is np.ndarray else (a * b).sum()


def norm(array: AnyArray) -> AnyArray:
    return inner(array, array) ** 0.5


def constant(array: AnyArray) -> AnyArray:
    """The array without its derivative."""
    return array if namespace(array) is np else lax.stop_gradient(array)


def ratio(numerator: AnyArray, denominator: AnyArray) -> AnyArray:
    """Division that leaves the numerator where the denominator is 0, with finite derivatives."""
    return numerator / choose(denominator == 0, 1, denominator)


def symmetric(matrix: AnyArray) -> AnyArray:
    """The matrix, made exactly symmetric by mirroring its lower triangle."""
    return namespace(matrix).where(_lower_triangle(matrix.shape[-1]), matrix, matrix.mT)


@lru_cache(maxsize=8)
def _lower_triangle(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def one_hot(classes: AnyArray, n_classes: int) -> AnyArray:
    """(classes, rows) indicators."""
    return classes == np.arange(n_classes, dtype=np.int32)[:, None]


def choose(condition: AnyArray, if_true: Any, if_false: Any) -> Any:
    """`where` over two pytrees of the same structure. For one concrete truth value it is a plain `if`."""
    if type(condition) in (bool, np.bool_):
        return if_true if condition else if_false
    if type(condition) is np.ndarray:
        return namespace(if_true, if_false).where(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def larger(a: AnyArray, b: AnyArray) -> AnyArray:
    """`maximum`, but several times as quick on two NumPy numbers."""
    if type(a) in _SCALARS and type(b) in _SCALARS:
        return b if b > a or b != b else a
    return namespace(a, b).maximum(a, b)


def smaller(a: AnyArray, b: AnyArray) -> AnyArray:
    """`minimum`, likewise."""
    if type(a) in _SCALARS and type(b) in _SCALARS:
        return b if b < a or b != b else a
    return namespace(a, b).minimum(a, b)


def when(condition: AnyArray, compute: Callable[[], AnyArray], otherwise: AnyArray) -> AnyArray:
    """`compute()` where the condition holds. It is not run if that is nowhere, also under `vmap`."""
    if type(condition) is np.bool_:
        return compute() if condition else otherwise
    return lax.cond(unvmap_any(condition), lambda: jnp.where(condition, compute(), otherwise), lambda: otherwise)


def unfused(compute: Callable[[], AnyArray]) -> AnyArray:
    """`compute()`, with what it reads and gives held in memory. XLA would compute them again for each use.

    A bare optimisation barrier does not stop that in jaxlib 0.10.2, but a branch does.
    """
    shapes = jax.eval_shape(compute)
    return lax.cond(lax.optimization_barrier(True), compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def standard_deviations(cov: AnyArray) -> AnyArray:
    xp = namespace(cov)
    return xp.sqrt(xp.diagonal(cov, axis1=-2, axis2=-1))


def correlation(cov: AnyArray) -> AnyArray:
    """The correlation matrix, or a stack of them, with an exact 1 on the diagonal."""
    sd = standard_deviations(cov)
    scaled = ratio(cov, sd[..., :, None] * sd[..., None, :])
    return namespace(cov).where(np.eye(cov.shape[-1], dtype=bool), 1, scaled)
