"""A user's function of any pytree as a `Form`, differentiated by JAX."""

import math
import sys
from collections.abc import Callable
from functools import partial
from itertools import compress, islice
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines.arrays import namespace
from mvnjax.engines.preferences import preferences
from mvnjax.engines.trees import static
from mvnjax.engines.types import Array, Float
from mvnjax.engines.unbatching import has_batched_lapack, one_matrix_at_a_time
from mvnjax.errors import ValidationError
from mvnjax.functional.broadcast import as_covariance
from mvnjax.functional.prepare import as_floats
from mvnjax.likelihood.given import as_matrix
from mvnjax.models.structured.bounds import Bounds
from mvnjax.models.structured.form import Form, Implied, Penalty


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

    def limits(self, given: Any, default: float, dtype: np.dtype) -> Float[Array, " q"]:
        """One side's bounds, from None or a pytree like the parameters'. One number serves a whole leaf."""
        wanted = "Each of bounds=(lower, upper) must be None, or a pytree of the shape of start"
        like = self.skeleton.structure.unflatten([0] * len(self.skeleton.others))
        try:
            whole = jax.tree.map(_for_each_leaf, given, like, is_leaf=lambda node: node is None)
            leaves = self.skeleton.structure.flatten_up_to(whole)
        except (ValueError, TypeError) as error:
            raise ValidationError(f"{wanted}: {error}") from None
        of_arrays = (leaf for leaf, other in zip(leaves, self.skeleton.others, strict=True) if other is None)
        parts = []
        for leaf, shape in zip(of_arrays, self.shapes, strict=True):
            if shape is not None:
                part = as_floats(default if leaf is None else leaf, dtype)
                if part.shape not in ((), shape):
                    raise ValidationError(f"{wanted}, but a leaf of shape {shape} has bounds of shape {part.shape}.")
                parts.append(namespace(part).broadcast_to(part, shape).ravel())
        return namespace(*parts).concatenate(parts)

    def name_of(self, number: int) -> str:
        """An entry of the vector, as `start['loadings'][2]`."""
        like = self.skeleton.structure.unflatten([other is None for other in self.skeleton.others])
        paths = (jax.tree_util.keystr(path) for path, is_array in jax.tree.leaves_with_path(like) if is_array)
        leaves = ((path, shape) for path, shape in zip(paths, self.shapes, strict=True) if shape is not None)
        names = (f"start{path}{list(index) or ''}" for path, shape in leaves for index in np.ndindex(shape))
        return next(islice(names, number, None))

    def filled(self, free: list[Any], held: list[Any]) -> Any:
        parts = iter(held), iter(free)
        return self.skeleton.filled([next(parts[shape is not None]) for shape in self.shapes])


def _for_each_leaf(bound: Any, branch: Any) -> Any:
    return jax.tree.map(lambda _: None, branch) if bound is None else bound


def _is_module(node: Any) -> bool:
    return "equinox" in sys.modules and isinstance(node, sys.modules["equinox"].Module)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_held(leaf: Any, is_in_module: bool) -> bool:
    dtype = getattr(leaf, "dtype", np.dtype(int if isinstance(leaf, Integral) else float))
    return is_key(leaf) or (is_in_module and not jnp.issubdtype(dtype, jnp.inexact))


class Arrays(NamedTuple):
    """What a `Call` reads beside the solver's vector."""

    held: list[Array]
    inputs: list[Array]
    bounds: Bounds | None

    def parameters(self, theta: Array) -> Array:
        return theta if self.bounds is None else self.bounds.parameters(theta)


class Call(NamedTuple):
    """The mean, the covariance and the penalty as a function of the solver's vector."""

    parameters: Parameters
    inputs: Skeleton  # of both functions, which may themselves be pytrees, and their arguments

    def __call__(self, theta: Array, arrays: Arrays) -> tuple[Array, ...]:
        """Without a penalty there are only the first two."""
        moments, penalty, args = self.inputs.filled(arrays.inputs)
        params = self.parameters.filled(self.parameters.split(arrays.parameters(theta)), arrays.held)
        with jax.default_matmul_precision("highest"):
            found = moments(params, args)
            penalties = [] if penalty is None else [penalty(params, args)]
        if any(getattr(one, "shape", () if isinstance(one, Real) else None) != () for one in penalties):
            raise ValidationError("penalty must return one number. Add up its terms, as in (params**2).sum().")
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise ValidationError(f"moments must return a pair (mean, cov), but returned a {type(found).__name__}.")
        cov = as_covariance(found[1], theta.dtype)
        try:
            matrix = jnp.asarray(as_matrix(cov))
        except (TypeError, ValueError, IndexError):
            shapes = jax.tree.leaves(jax.tree.map(lambda part: str(part.shape), cov))
            raise ValidationError(f"A LowRank needs the shapes (p, k) and (p,), but has {shapes}.") from None
        return jnp.asarray(found[0], theta.dtype), matrix, *(jnp.asarray(one, theta.dtype) for one in penalties)


class FunctionForm(Form):
    inputs: Any
    function: Callable[[Array, Any], tuple[Array, ...]] = static()
    may_deadlock: bool = static()
    has_penalty: bool = static()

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

        may_deadlock = not preferences().is_broad and has_batched_lapack(program)
        return cls((list(compress(traced.consts, is_moving)), inputs), opened, may_deadlock, len(traced.out_avals) > 2)

    def as_given(self, theta: Array) -> tuple[Array, ...]:
        """The mean, the covariance and any penalty, as the functions return them."""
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

    def penalty(self, theta: Array) -> Penalty | None:
        def value(theta: Array) -> Array:
            return self.function(theta, self.inputs)[2]

        def expansion(theta: Array) -> Penalty:
            return Penalty(*jax.value_and_grad(value)(theta), _slopes(jax.grad(value), theta, axis=0))

        return self._safely(expansion, theta) if self.has_penalty else None

    def _moments(self, theta: Array) -> Implied:
        mean, cov, *_ = self.function(theta, self.inputs)
        p = mean.shape[-1]
        return Implied(mean.reshape(-1, p), ((cov + cov.mT) / 2).reshape(-1, p, p))

    def _safely(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return one_matrix_at_a_time(function, *arguments) if self.may_deadlock else function(*arguments)


def _slopes(function: Callable[[Array], Any], theta: Array, axis: int) -> Any:
    """In each parameter, along a new axis."""
    directions = jnp.eye(len(theta), dtype=theta.dtype) + 0 * theta
    return jax.vmap(lambda along: jax.jvp(function, (theta,), (along,))[1], out_axes=axis)(directions)
