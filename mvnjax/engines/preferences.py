"""What a kind of device prefers. Every size and loop that depends on the device is chosen from here.

A CPU wants work that fits its cache, and runs LAPACK on one matrix at a time. On an accelerator, launching an operation
costs more than its arithmetic, so it wants few and large ones, side by side, as far as its memory allows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh

from mvnjax.engines import devices
from mvnjax.engines.modes import setting


class Preferences(NamedTuple):
    is_broad: bool  # it takes few large operations, and no kernels that sort rows by their holes
    most_in_lanes: int  # columns; a larger matrix goes to the library's Cholesky routine
    strip_entries: int | None  # of the rows' matrices that are held at once; None for no limit


CPU = Preferences(is_broad=False, most_in_lanes=64, strip_entries=None)  # at 64, lanes took half as long as LAPACK
ACCELERATOR = Preferences(is_broad=True, most_in_lanes=12, strip_entries=2**26)
_USUAL_BYTES = 16e9  # of a device that does not say


def preferences(mesh: Mesh | None = None) -> Preferences:
    """Those of the mesh's devices, or of the default device, under which a program is being traced."""
    platform = devices.default_platform() if mesh is None else mesh.devices.flat[0].platform
    return CPU if platform == "cpu" else ACCELERATOR


def chunk_bytes(mesh: Mesh | None = None) -> float:
    """What one call may take of an accelerator's memory."""
    device = setting("jax_default_device") if mesh is None else mesh.devices.flat[0]
    stats = device.memory_stats() if hasattr(device, "memory_stats") else None
    return (stats or {}).get("bytes_limit", _USUAL_BYTES) / 3


def singly_on_a_cpu(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A LAPACK routine that under `vmap` takes one matrix at a time on a CPU, where batched calls can deadlock."""
    return lambda matrix: lax.platform_dependent(matrix, cpu=sequential_vmap(function), default=function)


def each_matrix(function: Callable[..., Any], *arrays: Any) -> Any:
    """`vmap`, which on a CPU is a loop, so that each matrix is finished while it is in the cache."""
    return lax.platform_dependent(
        *arrays, cpu=lambda *parts: lax.map(lambda one: function(*one), parts), default=jax.vmap(function)
    )


def in_strips(function: Callable[..., Any], *rows: Any) -> tuple[Any, Any]:
    """`function(*rows)`, where each row costs a p × p matrix, in as many strips as the device's memory asks for.

    It returns a pair: arrays with an entry for each row, and sums over the rows. A row of zeros must add nothing to
    those. A derivative works each strip out again, and so needs no more memory.
    """
    n, p = rows[0].shape
    most = preferences().strip_entries
    if most is None or not isinstance(n, int) or n * p * p <= most:  # n may be symbolic
        return function(*rows)
    count = -(-n // max(1, most // (p * p)))
    padded = (jnp.pad(part, [(0, -n % count)] + [(0, 0)] * (part.ndim - 1)) for part in rows)
    strips = [part.reshape(count, -1, *part.shape[1:]) for part in padded]
    each, sums = lax.map(jax.checkpoint(lambda strip: function(*strip), prevent_cse=False), strips)
    each = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:n], each)
    return each, jax.tree.map(lambda part: part.sum(0), sums)
