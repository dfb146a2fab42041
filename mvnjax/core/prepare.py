"""From a table with NaN for missing cells to pattern blocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike

from mvnjax.core.arrays import AnyArray, namespace, on_host, unmasked
from mvnjax.core.blocks import PatternBlocks, Seating, seat_in_order, seat_runs, stack_blocks
from mvnjax.core.columns import standardise
from mvnjax.core.layout import choose_layout, lanes_needed, padded_count, plain_layout
from mvnjax.core.patterns import Runs, find_runs
from mvnjax.core.sharding import gather, place, plain_mesh
from mvnjax.core.table import Table, compress
from mvnjax.errors import ValidationError


def prepare(
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    n_groups: int | None = None,
    mesh: Mesh | None = None,
) -> PatternBlocks:
    """Group the rows of a table by their pattern of missing cells, for `fit` and `neg2_loglik`.

    Args:
        x: An (n, p) array with NaN for missing cells.
        weights: (n,) frequencies.
        groups: (n,) class numbers from 0. Each class gets its own mean, and all share a covariance.
        mask: (n, p), True where a cell is observed. With a concrete mask the rows are grouped even
            when `x` or `weights` are traced. Without one, a traced `x` is worked row by row.
        n_groups: The number of classes. Needed only when `groups` is traced.
        mesh: Shard the blocks over these devices. If they belong to several processes, every process
            makes this call with its own rows, and the blocks stand for all the rows together.
    """
    return to_devices(make_blocks(x, weights, groups, mask, n_groups, plain_mesh(mesh)))


def to_devices(blocks: PatternBlocks) -> PatternBlocks:
    if blocks.mesh is not None:
        return place(blocks)
    return jax.device_put(blocks) if on_host(*jax.tree.leaves(blocks)) else blocks


def make_blocks(
    x: Any,
    weights: Any = None,
    groups: Any = None,
    mask: Any = None,
    n_groups: int | None = None,
    mesh: Mesh | None = None,
) -> PatternBlocks:
    """`prepare`, with whatever is concrete left on the host."""
    table, observed, dtype = as_table(x, weights, groups, mask)
    n_classes = count_classes(table.classes, n_groups)
    if namespace(table.values, table.weights, table.classes) is np and _is_sound(table, observed):
        return host_blocks(table, find_runs(~observed, table.classes), n_classes, dtype, mesh)
    return row_blocks(table, observed, n_classes, dtype, mesh)[0]


def host_blocks(table: Table, runs: Runs, n_classes: int, dtype: np.dtype, mesh: Mesh | None = None) -> PatternBlocks:
    """Blocks of a sound NumPy table, with large patterns replaced by their sums."""
    empty = runs.missing.all(1)
    if empty.any() and not empty.all():
        runs = runs.select(np.flatnonzero(~empty))
    table, runs = compress(table, runs)
    return _assemble(table, ~np.isnan(table.values), runs, n_classes, dtype, mesh)[0]


def row_blocks(
    table: Table, observed: AnyArray, n_classes: int, dtype: np.dtype, mesh: Mesh | None = None
) -> tuple[PatternBlocks, Seating]:
    """Blocks that keep every row, grouped if the patterns are known, and where each row went."""
    return _assemble(table, observed, find_runs(~observed) if on_host(observed) else None, n_classes, dtype, mesh)


def _assemble(
    table: Table, observed: AnyArray, runs: Runs | None, n_classes: int, dtype: np.dtype, mesh: Mesh | None
) -> tuple[PatternBlocks, Seating]:
    def total(local: AnyArray) -> AnyArray:
        return local if mesh is None else gather(mesh, local).sum(0)

    n, p = observed.shape
    if runs is None:
        layout = plain_layout(n, p)
        seating = seat_in_order(n, layout)
    else:
        layout = choose_layout(total(lanes_needed(runs.widths, runs.sizes, p)))
        seating = seat_runs(runs, layout)
    n_devices = 1 if mesh is None else len(mesh.local_devices)
    each, n_classes = gather(mesh, np.array([-(-len(seating.source) // n_devices), n_classes])).max(0).tolist()
    count = n_devices * (each if runs is None else padded_count(each))
    standardised, columns = standardise(table, observed, n_classes, dtype, total)
    stack = stack_blocks(standardised, observed, seating, layout, count)
    return PatternBlocks(stack, columns, layout, table.classes is not None, mesh), seating


def as_table(x: Any, weights: Any = None, groups: Any = None, mask: Any = None) -> tuple[Table, AnyArray, np.dtype]:
    """Check the shapes. Gives the table, its observed cells, and the dtype to compute in.

    A table that is concrete throughout comes back in NumPy float64, so that it is summed and
    standardised at that precision whatever the dtype.
    """
    x, weights, groups, mask = (_as_array(array) for array in (x, weights, groups, mask))
    if x.ndim != 2 or 0 in x.shape or x.dtype.kind not in "biufV":
        raise ValidationError(
            f"x must be a real (rows, columns) array, but has shape {x.shape} and dtype {x.dtype}. "
            "Use x[:, None] for one column, and vmap or fit_batch for a stack of tables."
        )
    shapes = {"weights": (weights, x.shape[:1]), "groups": (groups, x.shape[:1]), "mask": (mask, x.shape)}
    for name, (array, shape) in shapes.items():
        if array is not None and array.shape != shape:
            raise ValidationError(f"{name} must have shape {shape} to match x, but has shape {array.shape}.")
    if groups is not None and groups.dtype.kind not in "biu":
        raise ValidationError("groups must be integers from 0. mlest_grouped takes labels of any type.")

    dtype = float_dtype(x.dtype)
    observed = _as_array(x == x if mask is None else mask.astype(bool))
    xp, working = (np, np.float64) if on_host(x, weights, groups, mask) else (jnp, dtype)
    values = xp.asarray(x, working)
    table = Table(
        values if mask is None else xp.where(observed, values, np.nan),
        None if weights is None else xp.asarray(weights, working),
        None if groups is None else groups.astype(np.int32),
    )
    return table, observed, dtype


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype that an input is computed in: float32 at least, and JAX's default for integers."""
    wanted = np.float32 if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4 else np.float64
    return jax.dtypes.canonicalize_dtype(wanted)


def count_classes(classes: AnyArray | None, n_groups: int | None) -> int:
    if classes is None:
        return 1
    if n_groups is None and not on_host(classes):
        raise ValidationError("The number of classes cannot be read from traced groups: pass n_groups.")
    return max(int(classes.max()) + 1, 1) if n_groups is None else n_groups


def _as_array(array: Any) -> Any:
    if isinstance(array, list | tuple) and not on_host(*jax.tree.leaves(array)):
        return jnp.asarray(array)
    return None if array is None else unmasked(array) if on_host(array) else array


def _is_sound(table: Table, observed: np.ndarray) -> bool:
    """Whether sums would lose no fault that `standardise` has to report."""
    weights = table.weights
    return np.count_nonzero(np.isfinite(table.values)) == np.count_nonzero(observed) and (
        weights is None or bool((np.isfinite(weights) & (weights >= 0)).all())
    )
