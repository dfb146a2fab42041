"""A user's function of any pytree as a `Form`, differentiated by JAX."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines.trees import static
from mvnjax.engines.types import Array, Float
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
        try:
            hash(skeleton)
        except TypeError as error:
            raise ValidationError(f"start and args must be pytrees of arrays, but hold an {error}.") from None
        return skeleton, [leaf for leaf in leaves if is_array(leaf)]

    def filled(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.others])


def is_input(leaf: Any) -> bool:
    """Whole numbers and strings stay static, so that they can choose shapes and branches."""
    return hasattr(leaf, "__array__") or isinstance(leaf, float | jax.Array)


def is_parameter(leaf: Any) -> bool:
    return (is_input(leaf) or isinstance(leaf, Real)) and not isinstance(leaf, bool)


class Call(NamedTuple):
    """`moments(params, args)` as a function of a vector and a list of arrays."""

    parameters: Skeleton
    shapes: tuple[tuple[int, ...], ...]  # of the parameters' arrays
    inputs: Skeleton  # of the function, which may itself be a pytree, and its arguments

    def split(self, theta: Float[Array, " q"]) -> list[Array]:
        parts = jnp.split(theta, np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def __call__(self, theta: Array, inputs: list[Array]) -> tuple[Array, Array]:
        moments, args = self.inputs.filled(inputs)
        with jax.default_matmul_precision("highest"):
            found = moments(self.parameters.filled(self.split(theta)), args)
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

    @classmethod
    def of(cls, call: Any, theta: Array, inputs: list[Array]) -> "FunctionForm":
        """Traced values that the function closes over become inputs too, so that the estimate has their derivatives."""
        traced = jax.make_jaxpr(call)(theta, inputs)
        if not any(isinstance(value, jax.core.Tracer) for value in traced.consts):
            return cls(inputs, call)

        def opened(theta: Array, both: tuple[list[Array], list[Array]]) -> Any:
            return jax.core.eval_jaxpr(traced.jaxpr, both[0], theta, *both[1])

        return cls((list(traced.consts), inputs), opened)

    def moments(self, theta: Array) -> Implied:
        mean, cov = self.function(theta, self.inputs)
        p = mean.shape[-1]
        return Implied(mean.reshape(-1, p), ((cov + cov.mT) / 2).reshape(-1, p, p))

    def jacobian(self, theta: Array) -> Implied:
        directions = jnp.eye(len(theta), dtype=theta.dtype) + 0 * theta
        return jax.vmap(lambda along: jax.jvp(self.moments, (theta,), (along,))[1], out_axes=1)(directions)

    def curvature(self, theta: Array, slopes: Implied) -> Array:
        def paired(theta: Array) -> Array:
            mean, cov = self.moments(theta)
            return (slopes.mean * mean).sum() + (slopes.cov * cov).sum()

        directions = jnp.eye(len(theta), dtype=theta.dtype) + 0 * theta
        return jax.vmap(lambda along: jax.jvp(jax.grad(paired), (theta,), (along,))[1])(directions)

    def bends(self, theta: Array, slopes: Implied) -> Array:
        return jnp.diagonal(self.curvature(theta, slopes))
