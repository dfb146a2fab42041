"""The settings and meshes of the program that calls us: they hold for its arrays, and not inside our functions."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, Literal, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from mvnjax.engines.arrays import on_host
from mvnjax.engines.interface import Function, T

_GUARDS = ("host_to_device", "device_to_device", "device_to_host")

Result = Literal["whole", "rows", "blocks"]
"""On an explicit mesh a result is on every device, or split as the rows of its table are, or left for our own use."""


def setting(name: str) -> Any:
    """One of JAX's, in this thread. `jax.config.values` would gather them all."""
    return getattr(jax.config, name)


@contextmanager
def numpy_rules() -> Iterator[None]:
    """The mathematics is NumPy's too, so it broadcasts, multiplies by masks and takes constants from the host.

    A derivative or batching rule needs this anew, because JAX traces it after our function has returned.
    """
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))  # on concrete arrays too, a failure is a NaN
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        for way in _GUARDS:
            if setting(f"jax_transfer_guard_{way}") in ("disallow", "log"):
                stack.enter_context(getattr(jax, f"transfer_guard_{way}")("allow"))
        yield


@contextmanager
def off_the_mesh() -> Iterator[None]:
    """For work that starts and ends on the host, whatever `jax.set_mesh` says."""
    with ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


def in_any_mode(result: Result = "whole") -> Callable[[Function], Function]:
    """Run a public function by `numpy_rules`, with XLA placing its work on the explicit axes of a mesh."""

    def decorate(function: Callable) -> Any:
        @wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            with numpy_rules():
                arrays = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, jax.Array)]
                meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
                mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
                if mesh is None:
                    return function(*args, **kwargs)
                if not any(isinstance(array, jax.core.Tracer) for array in arrays) and meshes[0].empty:
                    args, kwargs = jax.tree.map(_on_host_if_explicit, (args, kwargs))
                    return function(*args, **kwargs)
                found = _with_automatic_axes(mesh, function, args, kwargs)
                if result == "blocks" and (kwargs.get("mesh") is not None or on_host(*jax.tree.leaves(found))):
                    return found
                return _placed(found, mesh, arrays if result == "rows" else [])

        return wrapper

    return cast(Callable[[Function], Function], decorate)


def _on_host_if_explicit(leaf: Any) -> Any:
    explicit = isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes
    return jax.device_get(leaf) if explicit else leaf


def _with_automatic_axes(mesh: AbstractMesh, function: Callable, args: tuple, kwargs: dict) -> Any:
    """As `jax.sharding.auto_axes`, but concrete arguments stay concrete, so that their rows can be grouped."""
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def release(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) and jax.typeof(leaf).sharding.mesh.empty:
            with jax.sharding.use_abstract_mesh(mesh):  # `reshard` from no mesh has no batched transpose
                leaf = lax.select(True, leaf, leaf)
        if isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True):
            return jax.sharding.reshard(leaf, NamedSharding(automatic, PartitionSpec()))
        return _on_host_if_explicit(leaf)

    with jax.sharding.use_abstract_mesh(automatic):
        args, kwargs = jax.tree.map(release, (args, kwargs))
        return function(*args, **kwargs)


def _placed(tree: T, mesh: AbstractMesh, inputs: list[jax.Array]) -> T:
    """Each array on the mesh, with its rows split like those of the last table among the inputs."""

    def place(array: jax.Array) -> jax.Array:
        tables = [jax.typeof(x).sharding.spec for x in inputs if x.ndim >= 2 and x.shape[:1] == array.shape[:1]]
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*tables[-1][:1] if tables else ())))

    return jax.tree.map(place, tree)


def varying(tree: T, *others: Any) -> T:
    """The arrays, each marked as differing along every axis of a `shard_map` that any of them or the others does.

    There a loop's start must have the type of its steps' results, and each branch that of the others.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Any) -> frozenset:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - axes_of(leaf)), to="varying"), tree) if axes else tree
