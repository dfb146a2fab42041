"""A user's function of any pytree as a `Form`, differentiated by JAX."""

import math
import sys
from collections.abc import Callable
from functools import partial
from itertools import compress
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines.trees import static
from mvnjax.engines.types import Array, Float
from mvnjax.engines.unbatching import has_batched_lapack, one_matrix_at_a_time
from mvnjax.errors import ValidationError
from mvnjax.functional.broadcast import as_covariance
from mvnjax.likelihood.given import as_matrix
from mvnjax.models.structured.form import Form, Implied


class Skeleton(NamedTuple):
    """A pytree without its arrays, which `jit` can take as static."""

    structure: Any
    others: tuple[Any, ...]  # each leaf that is no array, and None for one that is

    @classmethod
    def of(cls, tree: Any, is_array: Callable[[Any], bool]) -> tuple["Skeleton", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        skeleton = cls(structure, tuple(None if is_array(leaf) else leaf for leaf in leaves))
        return skeleton.checked(), [leaf for leaf in leaves if is_array(leaf)]

    def checked(self) -> "Skeleton":
        try:
            hash(self)
        except TypeError as error:
            raise ValidationError(f"start and args must be pytrees of arrays, but hold an {error}.") from None
        return self

    def filled(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.others])


def is_input(leaf: Any) -> bool:
    """Whole numbers and strings stay static, so that they can choose shapes and branches."""
    return hasattr(leaf, "__array__") or isinstance(leaf, float | jax.Array)


def is_number(leaf: Any) -> bool:
    return (is_input(leaf) or isinstance(leaf, Real)) and not isinstance(leaf, bool)


class Parameters(NamedTuple):
    """A pytree of parameters as one vector, and the arrays in it that are held."""

    skeleton: Skeleton
    shapes: tuple[tuple[int, ...] | None, ...]  # of its arrays; None for one that is held

    @classmethod
    def of(cls, start: Any) -> tuple["Parameters", list[Any], list[Any]]:
        """With the leaves to estimate, and the arrays to hold. Keys are held, and a module's whole numbers."""
        leaves, structure = jax.tree.flatten(start)
        in_module = [_is_module(node) for node in jax.tree.leaves(start, _is_module) for _ in jax.tree.leaves(node)]
        is_free = [is_number(leaf) and not _is_held(leaf, held) for leaf, held in zip(leaves, in_module, strict=True)]
        arrays = [(leaf, free) for leaf, free in zip(leaves, is_free, strict=True) if free or is_input(leaf)]
        others = [None if free or is_input(leaf) else leaf for leaf, free in zip(leaves, is_free, strict=True)]
        shapes = tuple(np.shape(leaf) if free else None for leaf, free in arrays)
        found = cls(Skeleton(structure, tuple(others)).checked(), shapes)
        return found, [leaf for leaf, free in arrays if free], [leaf for leaf, free in arrays if not free]

    def split(self, theta: Float[Array, " q"]) -> list[Array]:
        shapes = [shape for shape in self.shapes if shape is not None]
        parts = jnp.split(theta, np.cumsum([math.prod(shape) for shape in shapes], dtype=int)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def filled(self, free: list[Any], held: list[Any]) -> Any:
        parts = iter(held), iter(free)
        return self.skeleton.filled([next(parts[shape is not None]) for shape in self.shapes])


def _is_module(node: Any) -> bool:
    return "equinox" in sys.modules and isinstance(node, sys.modules["equinox"].Module)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_held(leaf: Any, is_in_module: bool) -> bool:
    dtype = getattr(leaf, "dtype", np.dtype(int if isinstance(leaf, Integral) else float))
    return is_key(leaf) or (is_in_module and not jnp.issubdtype(dtype, jnp.inexact))


class Call(NamedTuple):
    """`moments(params, args)` as a function of a vector and of the other arrays: the held ones, and the inputs."""

    parameters: Parameters
    inputs: Skeleton  # of the function, which may itself be a pytree, and its arguments

    def __call__(self, theta: Array, arrays: tuple[list[Array], list[Array]]) -> tuple[Array, Array]:
        held, inputs = arrays
        moments, args = self.inputs.filled(inputs)
        with jax.default_matmul_precision("highest"):
            found = moments(self.parameters.filled(self.parameters.split(theta), held), args)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise ValidationError(f"moments must return a pair (mean, cov), but returned a {type(found).__name__}.")
        cov = as_covariance(found[1], theta.dtype)
        try:
            matrix = jnp.asarray(as_matrix(cov))
        except (TypeError, ValueError, IndexError):
            shapes = jax.tree.leaves(jax.tree.map(lambda part: str(part.shape), cov))
            raise ValidationError(f"A LowRank needs the shapes (p, k) and (p,), but has {shapes}.") from None
        return jnp.asarray(found[0], theta.dtype), matrix


class FunctionForm(Form):
    inputs: Any
    function: Callable[[Array, Any], tuple[Array, Array]] = static()
    may_deadlock: bool = static()

    @classmethod
    def of(cls, call: Any, theta: Array, inputs: Any) -> "FunctionForm":
        """The function is traced once. What it closes over becomes an input too, so that the estimate has its slope."""
        traced = jax.make_jaxpr(call)(theta, inputs)
        is_moving = [isinstance(value, jax.core.Tracer) for value in traced.consts]
        fixed = [None if moves else value for value, moves in zip(traced.consts, is_moving, strict=True)]
        program = traced.jaxpr

        @jax.jit
        def opened(theta: Array, both: tuple[list[Array], Any]) -> Any:
            moving = iter(both[0])
            constants = [next(moving) if value is None else value for value in fixed]
            return jax.core.eval_jaxpr(program, constants, theta, *jax.tree.leaves(both[1]))

        may_deadlock = jax.default_backend() == "cpu" and has_batched_lapack(program)
        return cls((list(compress(traced.consts, is_moving)), inputs), opened, may_deadlock)

    def as_given(self, theta: Array) -> tuple[Array, Array]:
        """The mean and covariance that the function returns."""
        return self._safely(self.function, theta, self.inputs)

    def moments(self, theta: Array) -> Implied:
        return self._safely(self._moments, theta)

    def jacobian(self, theta: Array) -> Implied:
        return self._safely(partial(_slopes, self._moments, axis=1), theta)

    def curvature(self, theta: Array, slopes: Implied) -> Array:
        def paired(theta: Array) -> Array:
            mean, cov = self._moments(theta)
            return (slopes.mean * mean).sum() + (slopes.cov * cov).sum()

        return self._safely(partial(_slopes, jax.grad(paired), axis=0), theta)

    def bends(self, theta: Array, slopes: Implied) -> Array:
        return jnp.diagonal(self.curvature(theta, slopes))

    def _moments(self, theta: Array) -> Implied:
        mean, cov = self.function(theta, self.inputs)
        p = mean.shape[-1]
        return Implied(mean.reshape(-1, p), ((cov + cov.mT) / 2).reshape(-1, p, p))

    def _safely(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return one_matrix_at_a_time(function, *arguments) if self.may_deadlock else function(*arguments)


def _slopes(function: Callable[[Array], Any], theta: Array, axis: int) -> Any:
    """In each parameter, along a new axis."""
    directions = jnp.eye(len(theta), dtype=theta.dtype) + 0 * theta
    return jax.vmap(lambda along: jax.jvp(function, (theta,), (along,))[1], out_axes=axis)(directions)
