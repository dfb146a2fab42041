"""Padded blocks of rows: the form of the data that the likelihood pass reads."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax.sharding import Mesh

from mvnjax.core.arrays import AnyArray, namespace
from mvnjax.core.columns import Columns
from mvnjax.core.layout import Layout
from mvnjax.core.patterns import Runs, positions
from mvnjax.core.table import Table

EMPTY = -1


class Block(NamedTuple):
    """One block, or a stack of them along a first axis. Rows of padding have weight 0."""

    values: AnyArray  # (p, depth, lanes): standardised, 0 where missing
    weights: AnyArray  # (depth, lanes)
    classes: AnyArray  # (depth, lanes)
    observed: AnyArray  # (p, lanes)
    n_missing: AnyArray  # (lanes,)
    missing_first: AnyArray  # (widest, lanes): each lane's missing columns, then any columns
    kernel: AnyArray  # (): a position in `Layout.widths`, one past it for the observed side, or EMPTY


class PatternBlocks(eqx.Module):
    """A table grouped by its patterns of missing cells. A pytree, made by `prepare`.

    Pass it to `fit` or `neg2_loglik`. Its fields are internal.
    """

    stack: Block
    columns: Columns
    layout: Layout = eqx.field(static=True)
    grouped: bool = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @property
    def p(self) -> int:
        return self.columns.center.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.columns.center.dtype

    def rows(self) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
        """The standardised rows as one table: values, observed cells, weights and classes."""
        values = self.stack.values.transpose(0, 2, 3, 1)
        observed = namespace(values).broadcast_to(self.stack.observed.mT[:, None], values.shape)
        flat = (-1, self.p)
        return (
            values.reshape(flat),
            observed.reshape(flat),
            self.stack.weights.ravel(),
            self.stack.classes.ravel(),
        )


class Seating(NamedTuple):
    """Which row of the table sits at each place of the blocks."""

    source: np.ndarray  # (blocks, depth, lanes)
    real: np.ndarray  # False where the row is a copy that only pads

    def places(self) -> np.ndarray:
        """For each row of the table, its place among the flattened (blocks, depth, lanes)."""
        taken = np.flatnonzero(self.real)
        places = np.empty_like(taken)
        places[self.source.ravel()[taken]] = taken
        return places


def seat_runs(runs: Runs, layout: Layout) -> Seating:
    """Give each run whole lanes, widest patterns first, so that a block holds similar ones."""
    runs = runs.widest_first()
    _, depth, lanes = layout
    n_lanes = -(-runs.sizes // depth)
    run_of = np.repeat(np.arange(len(n_lanes)), n_lanes)
    places = (runs.starts[run_of] + depth * positions(n_lanes))[:, None] + np.arange(depth)
    ends = (runs.starts + runs.sizes)[run_of, None]
    return _into_blocks(runs.order[np.minimum(places, ends - 1)], places < ends, lanes)


def seat_in_order(n: int, layout: Layout) -> Seating:
    return _into_blocks(np.arange(n)[:, None], np.ones((n, 1), bool), layout.lanes)


def _into_blocks(source: np.ndarray, real: np.ndarray, lanes: int) -> Seating:
    count, depth = source.shape
    lane = np.arange(-(-count // lanes) * lanes)
    copied = np.minimum(lane, count - 1)
    source, real = source[copied], real[copied] & (lane < count)[:, None]
    return Seating(source.reshape(-1, lanes, depth).mT, real.reshape(-1, lanes, depth).mT)


def stack_blocks(table: Table, observed: AnyArray, seating: Seating, layout: Layout, count: int) -> Block:
    """Seat a standardised table in `count` blocks, the last of which may be empty."""
    assert table.weights is not None and table.classes is not None
    source, used = seating.source, len(seating.source)
    observed = observed[source[:, 0]]
    n_missing = np.zeros(used * layout.lanes, int)
    missing_first: np.ndarray = np.zeros((0, len(n_missing)))
    kernel: np.ndarray = np.zeros(used)
    if layout.widths:
        lane, column = np.divmod(np.flatnonzero(~observed), observed.shape[-1])
        n_missing = np.bincount(lane, minlength=len(n_missing))
        missing_first = np.repeat(np.arange(max(layout.widths[-1], n_missing[0]))[:, None], len(n_missing), 1)
        missing_first[positions(n_missing), lane] = column
        missing_first, kernel = (
            missing_first[: layout.widths[-1]],
            np.searchsorted(layout.widths, n_missing[:: layout.lanes]),
        )

    def padded(array: AnyArray, fill: int = 0) -> AnyArray:
        if namespace(array) is not np:
            return namespace(array).pad(array, [(0, count - used)] + [(0, 0)] * (array.ndim - 1))
        result = np.empty((count, *array.shape[1:]), array.dtype)
        result[:used], result[used:] = array, fill
        return result

    return Block(
        padded(table.values[source].transpose(0, 3, 1, 2)),
        padded(table.weights[source] * seating.real),
        padded(table.classes[source].astype(np.int32)),
        padded(observed.mT),
        padded(n_missing.reshape(used, -1).astype(np.int32)),
        padded(missing_first.reshape(len(missing_first), used, layout.lanes).swapaxes(0, 1).astype(np.int32)),
        padded(kernel.astype(np.int32), EMPTY),
    )
