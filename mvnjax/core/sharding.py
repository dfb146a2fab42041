"""Blocks spread over the devices of a mesh, which may belong to several processes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mvnjax.core.arrays import AnyArray, on_host
from mvnjax.core.blocks import Block, PatternBlocks
from mvnjax.errors import ValidationError


def plain_mesh(mesh: Any) -> Mesh | None:
    """The same devices with automatic axes, so that no array's type has to name its sharding."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValidationError(f"mesh must be a jax.sharding.Mesh, but got {mesh!r}.")
    return None if mesh is None else Mesh(mesh.devices, mesh.axis_names)


def gather(mesh: Mesh | None, local: AnyArray) -> AnyArray:
    """A small host array from each process of the mesh, stacked."""
    if mesh is None or not mesh.is_multi_process:
        return local[None]
    if not on_host(local):
        raise ValidationError("Across processes, prepare needs concrete arrays. Call it outside jit and grad.")
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        return np.asarray(process_allgather(np.asarray(local)))


def place(blocks: PatternBlocks) -> PatternBlocks:
    """Deal this process's blocks to its devices in turn, which evens out the wide patterns."""
    mesh = blocks.mesh
    assert mesh is not None
    order = np.arange(len(blocks.stack.kernel)).reshape(-1, len(mesh.local_devices)).T.ravel()

    def put(array: AnyArray, spec: PartitionSpec) -> AnyArray:
        if not on_host(array):
            return lax.with_sharding_constraint(array, NamedSharding(mesh, spec))
        return jax.make_array_from_process_local_data(NamedSharding(mesh, spec), np.asarray(array))

    stack = jax.tree.map(lambda array: put(array[order], PartitionSpec(mesh.axis_names)), blocks.stack)
    columns = jax.tree.map(lambda array: put(array, PartitionSpec()), blocks.columns)
    return PatternBlocks(stack, columns, blocks.layout, blocks.grouped, mesh)


def summed_over(mesh: Mesh, local_sum: Callable[[Any, Block], Any]) -> Callable[[Any, Block], Any]:
    """`local_sum(shared, stack)` on each device's own blocks. Only its results cross devices."""
    return jax.shard_map(
        lambda shared, stack: lax.psum(local_sum(shared, stack), mesh.axis_names),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(mesh.axis_names)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
