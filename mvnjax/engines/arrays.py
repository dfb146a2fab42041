"""Small operations that run on the engine of their arguments."""

import sys
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from mvnjax.engines import NUMPY, engine_of
from mvnjax.engines.interface import T
from mvnjax.engines.types import Array, Bool, Float, Number, Truth

Shaped = TypeVar("Shaped", bound=Array)

_SCALARS = {np.float64, float, int}
_TRUTHS = {bool, np.bool_}


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays belongs to JAX, else `numpy`."""
    return engine_of(*arrays).xp


def on_host(*arrays: object) -> bool:
    """Whether this process can read every value of the arrays now."""
    return engine_of(*arrays) is NUMPY or not any(
        isinstance(array, sys.modules["jax"].core.Tracer) or not getattr(array, "is_fully_addressable", True)
        for array in arrays
    )


def unmasked(array: Any) -> np.ndarray:
    """A NumPy array, with NaN for any masked cell."""
    if isinstance(array, list | tuple) and any(hasattr(part, "mask") or isinstance(part, list) for part in array):
        return np.array([unmasked(part) for part in array])
    if type(array) is not np.ndarray and hasattr(array, "mask") and isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return np.asarray(engine_of(array).to_host(array))


def is_real(dtype: np.dtype) -> bool:
    """NumPy does not know that bfloat16 is."""
    jnp = sys.modules.get("jax.numpy")
    return dtype.kind in "biuf" or (jnp is not None and jnp.issubdtype(dtype, jnp.floating))


def dot(a: Array, b: Array) -> Array:
    if type(a) is type(b) is np.ndarray:
        return a.dot(b) if a.ndim < 3 > b.ndim else NUMPY.dot(a, b)
    return engine_of(a, b).dot(a, b)


def matvec(matrix: Float[Array, "*#B i j"], vector: Float[Array, "*B j"]) -> Float[Array, "*B i"]:
    return dot(matrix, vector) if vector.ndim == 1 else dot(matrix, vector[..., None])[..., 0]


def vecmat(vector: Float[Array, "*B i"], matrix: Float[Array, "*B i j"]) -> Float[Array, "*B j"]:
    return dot(vector, matrix) if vector.ndim == 1 else dot(vector[..., None, :], matrix)[..., 0, :]


def inner(a: Float[Array, "*#B q"], b: Float[Array, "*#B q"]) -> Float[Array, "*B"]:
    if type(a) is type(b) is np.ndarray:
        return a.dot(b) if a.ndim == b.ndim == 1 else np.einsum("...i,...i->...", a, b)
    return (a * b).sum(-1)


def norm(vector: Float[Array, "*B q"]) -> Float[Array, "*B"]:
    return inner(vector, vector) ** 0.5


def flat(matrix: Float[Array, "*B i j"]) -> Float[Array, "*B i*j"]:
    return matrix.reshape(matrix.shape[:-2] + (-1,))


def lifted(number: Any, axes: int = 1) -> Any:
    """One number for each problem, shaped to multiply each problem's vector, or with two axes its matrix."""
    return number.reshape(number.shape + (1,) * axes) if getattr(number, "ndim", 0) else number


def diagonal(matrix: Float[Array, "*B p p"]) -> Float[Array, "*B p"]:
    return matrix.diagonal(0, -2, -1)


def diagonal_matrix(vector: Float[Array, "*B p"]) -> Float[Array, "*B p p"]:
    return namespace(vector).where(np.eye(vector.shape[-1], dtype=bool), vector[..., None], 0)


def outer(vector: Float[Array, "*B p"]) -> Float[Array, "*B p p"]:
    return vector[..., :, None] * vector[..., None, :]


def constant(arrays: T) -> T:
    """An array, or a tuple of them, without its derivative."""
    return engine_of(*arrays if isinstance(arrays, tuple) else [arrays]).constant(arrays)


def choose(condition: Truth, if_true: Any, if_false: Any) -> Any:
    """`where` over two pytrees of the same structure. For one concrete truth value it is a plain `if`."""
    if type(condition) in _TRUTHS:
        return if_true if condition else if_false
    return engine_of(condition, if_true, if_false).choose(condition, if_true, if_false)


def when(condition: Truth, compute: Callable[[], Array], otherwise: Array) -> Array:
    """`compute()` where the condition holds. It is not run if that is nowhere, also under `vmap`."""
    if type(condition) in _TRUTHS:
        return compute() if condition else otherwise
    engine = engine_of(condition)
    branches = [lambda: otherwise, lambda: choose(condition, compute(), otherwise)]
    return engine.switch(engine.largest(condition), branches)


def ratio(numerator: Number, denominator: Number) -> Array:
    """Division that leaves the numerator where the denominator is 0, with finite derivatives."""
    if type(denominator) is np.ndarray:
        return numerator / (denominator + (denominator == 0))
    return numerator / choose(denominator == 0, 1, denominator)


magnitude: Callable[[Any], Array] = abs
"""With the type that the checker cannot infer for a union of arrays."""


def larger(a: Any, b: Any) -> Array:
    """`maximum` of two numbers, several times as quick as NumPy's."""
    if type(a) in _SCALARS and type(b) in _SCALARS:
        return b if b > a or b != b else a
    return namespace(a, b).maximum(a, b)


def smaller(a: Any, b: Any) -> Array:
    """`minimum`, likewise."""
    if type(a) in _SCALARS and type(b) in _SCALARS:
        return b if b < a or b != b else a
    return namespace(a, b).minimum(a, b)


def symmetric(matrix: Shaped) -> Shaped:
    """The matrix, made exactly symmetric by mirroring its lower triangle."""
    return namespace(matrix).where(_lower_triangle(matrix.shape[-1]), matrix, matrix.mT)


def is_symmetric(cov: Float[Array, "*B p p"]) -> Bool[Array, "*B"]:
    """Up to rounding. A matrix of NaN passes."""
    cov = constant(cov)
    return ~((cov - cov.mT) ** 2 > np.finfo(cov.dtype).eps * outer(diagonal(cov))).any((-2, -1))


@lru_cache(maxsize=8)
def _lower_triangle(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def indicator(mask: Array, dtype: np.dtype) -> Array:
    """1 or 0. For a short last axis, jaxlib 0.10.2 takes fifteen times as long to convert a mask as to select by it."""
    xp = namespace(mask)
    return mask.astype(dtype) if xp is np else xp.where(mask, np.ones((), dtype), 0)


def one_hot(classes: Array, n_classes: int) -> Array:
    """(*B, classes, rows) indicators."""
    return classes[..., None, :] == np.arange(n_classes, dtype=np.int32)[:, None]


def standard_deviations(cov: Shaped) -> Shaped:
    return namespace(cov).sqrt(diagonal(cov))


def correlation(cov: Shaped) -> Shaped:
    """The correlation matrix, or a stack of them, with an exact 1 on the diagonal."""
    scaled = ratio(cov, outer(standard_deviations(cov)))
    return namespace(cov).where(np.eye(cov.shape[-1], dtype=bool), 1, scaled)
