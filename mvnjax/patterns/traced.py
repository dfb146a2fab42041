"""Blocks for XLA when the holes are not known until the program runs. The rows are sorted inside the trace."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mvnjax.engines.preferences import preferences
from mvnjax.engines.types import Array, Bool, Int
from mvnjax.engines.xla import count_problems, take
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.layout import Layout, traced_layout
from mvnjax.patterns.padded import PaddedStack, share_of_blocks
from mvnjax.patterns.stack import Block

_MOST_COUNTED = 24  # beyond this width a histogram is quicker than comparing each column with each rank


class TracedPlacement(NamedTuple):
    order: Int[Array, " n"] | None  # of the rows, by their count of holes; None if the layout has no kernel
    n: int
    layout: Layout
    n_blocks: int
    mesh: Mesh | None

    @classmethod
    def of(cls, observed: Bool[Array, "n p"], mesh: Mesh | None = None) -> "TracedPlacement":
        n, p = observed.shape
        n_devices = len(mesh.local_devices) if mesh else 1
        layout = traced_layout(n, p, n_devices, preferences(mesh).is_broad, mesh is None, count_problems(observed))
        n_devices, each = share_of_blocks(-(-n // layout.lanes), mesh)
        # A row with no value goes with the complete ones, since a fit inverts nothing for it.
        order = _argsort(p - 1 - (p - observed.sum(1, np.int32)) % p, p) if layout.kernels else None
        return cls(order, n, layout, n_devices * each, mesh)

    def fill(self, rows: Rows) -> PaddedStack:
        def in_blocks(array: Array) -> Array:
            array = jnp.asarray(array) if self.order is None else take(array, self.order)
            padding = [(0, self.n_blocks * self.layout.lanes - self.n)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(self.n_blocks, self.layout.lanes, *array.shape[1:])

        values, observed, weights, classes = map(in_blocks, rows)
        widths = [kernel.width for kernel in self.layout.kernels]
        p = values.shape[-1]
        holes_so_far = jnp.cumsum(~observed, -1, np.int32)
        sizes = jnp.where((holes_so_far[..., -1] == p) & (weights == 0), 0, holes_so_far[..., -1])
        columns = marked_columns(holes_so_far, max(widths, default=0)).mT
        kernel = (sizes.max(1)[:, None] > np.array(widths, np.int32)).sum(1, np.int32)
        blocks = Block(values.mT[:, :, None], weights[:, None], classes[:, None], observed.mT, columns, sizes, kernel)
        return PaddedStack(blocks, self.layout, self.mesh)

    def places(self) -> Array:
        numbers = np.arange(self.n, dtype=np.int32)
        return numbers if self.order is None else jnp.zeros_like(self.order).at[self.order].set(numbers)


def marked_columns(so_far: Int[Array, "... p"], width: int) -> Int[Array, "... width"]:
    """The first marked columns of each row, and then any, given the running count of its marks."""
    *shape, p = so_far.shape
    if width <= _MOST_COUNTED:  # the j-th is the count of columns up to which there are j marks or fewer
        return (so_far[..., None, :-1] <= np.arange(width, dtype=np.int32)[:, None]).sum(-1, np.int32)
    flat = so_far.reshape(-1, p)
    rows = np.arange(len(flat), dtype=np.int32)[:, None]
    counts = jnp.zeros((len(flat), width), np.int32).at[rows, flat[:, :-1]].add(1, mode="drop")
    return jnp.cumsum(counts, 1, np.int32).reshape(*shape, width)


def _argsort(keys: Int[Array, " n"], limit: int) -> Int[Array, " n"]:
    """Of keys from 0 up to a limit. XLA sorts one array several times as fast as a key beside an index."""
    n = len(keys)
    if n * limit >= 2**31:
        return jnp.argsort(keys).astype(np.int32)
    return jnp.sort(keys * n + np.arange(n, dtype=np.int32), stable=False) % n
