"""Arrays spread over the devices of a mesh, which may belong to several processes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mvnjax.engines.arrays import on_host
from mvnjax.engines.interface import T
from mvnjax.engines.types import Array
from mvnjax.errors import ValidationError


def plain_mesh(mesh: Any) -> Mesh | None:
    """The same devices with automatic axes, so that no array's type has to name its sharding."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValidationError(f"mesh must be a jax.sharding.Mesh, but got {mesh!r}.")
    return None if mesh is None else Mesh(mesh.devices, mesh.axis_names)


def gather(mesh: Mesh | None, local: Array) -> Array:
    """A small host array from each process of the mesh, stacked."""
    if mesh is None or not mesh.is_multi_process:
        return local[None]
    if not on_host(local):
        raise ValidationError("Across processes, prepare needs concrete arrays. Call it outside jit and grad.")
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        return np.asarray(process_allgather(np.asarray(local)))


def put(tree: T, mesh: Mesh, split: bool) -> T:
    """This process's arrays on the mesh: `split` along their first axis, or the same on every device."""
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if split else PartitionSpec())

    def one(array: Array) -> Array:
        if not on_host(array):
            return lax.with_sharding_constraint(array, sharding)
        return jax.make_array_from_process_local_data(sharding, np.asarray(array))

    return jax.tree.map(one, tree)


def summed_over(mesh: Mesh, local_sum: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
    """`local_sum(shared, split)` on each device's own part. Only its results cross devices."""
    return jax.shard_map(
        lambda shared, split: lax.psum(local_sum(shared, split), mesh.axis_names),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(mesh.axis_names)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )


def split_over(mesh: Mesh, local: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
    """`local(shared, split)` on each device's own part. Its results stay there, split along their first axis."""
    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
