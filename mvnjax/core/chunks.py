"""Tables with more rows than memory: reading them once and keeping only their sums."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from mvnjax.core.arrays import unmasked
from mvnjax.core.blocks import PatternBlocks
from mvnjax.core.patterns import find_runs
from mvnjax.core.prepare import float_dtype, host_blocks, to_devices
from mvnjax.core.sharding import plain_mesh
from mvnjax.core.table import Table, compress
from mvnjax.errors import ValidationError

_WAITING_CELLS = 2**21


class Accumulator:
    """A weighted table with the same sums as all the rows added so far.

    Rows wait until they outnumber the merged ones, so merging costs a constant share of the work.
    Each column is stored around its first value, which keeps the digits of a mean near 1e9.
    """

    def __init__(self, p: int) -> None:
        self._offset = np.full(p, np.nan)
        self._parts: list[Table] = []
        self._merged_cells = self._waiting_cells = 0

    def add(self, values: np.ndarray, weights: np.ndarray | None = None, classes: np.ndarray | None = None) -> None:
        if not len(values):
            return
        for j in np.flatnonzero(np.isnan(self._offset)):
            self._offset[j] = values[np.isnan(values[:, j]).argmin(), j]
        weights = np.ones(len(values)) if weights is None else weights
        self._parts.append(Table(values - self._offset, weights, classes))
        self._waiting_cells += values.size
        if self._waiting_cells > max(_WAITING_CELLS, self._merged_cells):
            self.table()

    def table(self) -> Table:
        columns = list(zip(*self._parts, strict=True))[:3]
        table = Table(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))
        self._parts.clear()
        del columns
        table = compress(table, find_runs(np.isnan(table.values), table.classes))[0]
        table = table._replace(values=table.values + table.offset, offset=np.nan_to_num(self._offset))
        self._parts, self._merged_cells, self._waiting_cells = [table], table.values.size, 0
        return table


def prepare_chunks(chunks: Iterable[Any], *, mesh: Mesh | None = None) -> PatternBlocks:
    """`prepare` for a table that arrives in pieces. Memory follows its patterns, not its rows.

    Args:
        chunks: (rows, p) arrays with NaN for missing cells. The iterable is read once.
        mesh: As in `prepare`.
    """
    sums, p, dtype = None, 0, np.dtype(np.float32)
    for number, chunk in enumerate(chunks):
        chunk = unmasked(chunk)
        if chunk.ndim != 2 or chunk.dtype.kind not in "biuf" or (p and chunk.shape[1] != p):
            raise ValidationError(
                f"Each chunk must be a real array of shape (rows, {p or 'columns'}), but chunk {number} "
                f"has shape {chunk.shape} and dtype {chunk.dtype}."
            )
        if np.isinf(chunk).any():
            raise ValidationError(f"Chunk {number} has infinite values. Replace them with NaN, or correct them.")
        p, dtype = chunk.shape[1], np.promote_types(dtype, float_dtype(chunk.dtype))
        if chunk.size:
            sums = sums or Accumulator(p)
            sums.add(chunk)
    if sums is None:
        raise ValidationError("The chunks hold no rows. If they come from a generator, it may be used up.")
    table = sums.table()
    return to_devices(host_blocks(table, find_runs(np.isnan(table.values)), 1, dtype, plain_mesh(mesh)))
