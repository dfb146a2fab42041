"""From an array that may be traced to pattern blocks."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import check_row_order, is_pandas
from mvnjax.engines import xla_engine
from mvnjax.engines.arrays import is_real, on_host, unmasked
from mvnjax.engines.modes import in_any_mode, numpy_rules
from mvnjax.engines.sharding import gather, plain_mesh, put
from mvnjax.engines.types import Array, ArrayLike
from mvnjax.engines.xla import float_dtype
from mvnjax.errors import ValidationError
from mvnjax.patterns.build import Reading, build_blocks
from mvnjax.patterns.padded import PaddedStack
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.stream import Accumulator
from mvnjax.patterns.table import Table
from mvnjax.solvers.interface import as_ridge


@in_any_mode("blocks")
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

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> x = mvnjax.datasets.apple
        >>> blocks = mvnjax.prepare(np.nan_to_num(x), mask=~np.isnan(x))
        >>> print(mvnjax.fit(blocks).mean.round(1))
        [14.7 49.3]
    """
    return _to_devices(make_blocks(x, Reading(), weights, groups, mask, n_groups, plain_mesh(mesh)))


@numpy_rules()
def prepare_chunks(chunks: Iterable[ArrayLike], *, mesh: Mesh | None = None) -> PatternBlocks:
    """`prepare` for a table that arrives in pieces. Memory follows its patterns, not its rows.

    Args:
        chunks: (rows, p) arrays with NaN for missing cells. The iterable is read once.
        mesh: As in `prepare`.

    Examples:
        >>> import numpy as np
        >>> import mvnjax
        >>> blocks = mvnjax.prepare_chunks(np.array_split(mvnjax.datasets.apple, 3))
        >>> mvnjax.mlest(blocks).muhat.round(2)
        array([14.72, 49.33])
    """
    sums = None
    p = 0
    dtype = np.dtype(np.float32)
    for number, chunk in enumerate(chunks):
        chunk = as_array(chunk)
        if chunk.ndim != 2 or not is_real(chunk.dtype) or (p and chunk.shape[1] != p):
            raise ValidationError(
                f"Each chunk must be a real array of shape (rows, {p or 'columns'}), but chunk {number} "
                f"has shape {chunk.shape} and dtype {chunk.dtype}."
            )
        if np.isinf(chunk).any():
            raise ValidationError(f"Chunk {number} has infinite values. Replace them with NaN, or correct them.")
        p = chunk.shape[1]
        dtype = np.promote_types(dtype, float_dtype(chunk.dtype))
        if chunk.size:
            sums = sums or Accumulator(p)
            sums.add(chunk)
    if sums is None:
        raise ValidationError("The chunks hold no rows. If they come from a generator, it may be used up.")
    mesh = plain_mesh(mesh)
    gather(mesh, np.array(1))  # the count of classes, which `prepare` on another process asks for
    blocks = build_blocks(xla_engine(), sums.table(), Reading(), dtype=dtype, mesh=mesh)
    return _to_devices(dataclasses.replace(blocks, summed=True))


def _to_devices(blocks: PatternBlocks) -> PatternBlocks:
    assert isinstance(blocks.stack, PaddedStack)
    if (mesh := blocks.stack.mesh) is None:
        return jax.device_put(blocks) if on_host(*jax.tree.leaves(blocks)) else blocks
    columns, pairs = put((blocks.columns, blocks.pairs), mesh, split=False)
    return dataclasses.replace(blocks, stack=blocks.stack.dealt(), columns=columns, pairs=pairs)


def as_blocks(x: Any, reading: Reading, **arrays: Any) -> PatternBlocks:
    """A caller's table or blocks, as blocks. `arrays` are those that `prepare` takes beside the table."""
    if not isinstance(x, PatternBlocks):
        return make_blocks(x, reading, **arrays)
    for name, array in arrays.items():
        if array is not None:
            raise ValidationError(f"Blocks already hold their {name}. Pass {name} to prepare instead.")
    return x


def make_blocks(
    x: Any,
    reading: Reading,
    weights: Any = None,
    groups: Any = None,
    mask: Any = None,
    n_groups: int | None = None,
    mesh: Mesh | None = None,
) -> PatternBlocks:
    """`prepare` for any model, with whatever is concrete left on the host."""
    table, observed, dtype = as_table(x, weights, groups, mask)
    n_classes = int(gather(mesh, np.array(count_classes(table.classes, n_groups))).max())
    return build_blocks(xla_engine(), table, reading, n_classes, observed=observed, dtype=dtype, mesh=mesh)


def as_table(x: Any, weights: Any = None, groups: Any = None, mask: Any = None) -> tuple[Table, Array, np.dtype]:
    """Check the shapes. Gives the table, its observed cells, and the dtype to compute in.

    A table that is concrete throughout comes back in NumPy float64, so that it is summed and
    standardised at that precision whatever the dtype.
    """
    for name, array in ("weights", weights), ("groups", groups):
        check_row_order(x, array, name)
    x, weights, groups, mask = (as_array(array) for array in (x, weights, groups, mask))
    if x.ndim != 2 or 0 in x.shape or not is_real(x.dtype):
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
    observed = as_array(x == x if mask is None else mask.astype(bool))
    xp, working = (np, np.float64) if on_host(x, weights, groups, mask) else (jnp, dtype)
    values = xp.asarray(x if mask is None or xp is np else jnp.where(observed, x, 0), working)
    table = Table(
        values if mask is None or xp is not np else np.where(observed, values, np.nan),
        None if weights is None else xp.asarray(weights, working),
        None if groups is None else groups.astype(np.int32),
    )
    return table, observed, dtype


def check_moments(mean: Any, cov: Any, blocks: PatternBlocks) -> tuple[Array, Array]:
    """A mean and covariance as arrays, once their shapes are known to fit the data."""
    mean, cov = (as_floats(value) for value in (mean, cov))
    shape = blocks.columns.means.shape if blocks.grouped else (blocks.p,)
    if mean.shape != shape or cov.shape != (blocks.p, blocks.p):
        raise ValidationError(
            f"These data need a mean of shape {shape} and a covariance of shape {(blocks.p, blocks.p)}, "
            f"but got {mean.shape} and {cov.shape}."
        )
    return mean, cov


def check_ridge(ridge: Any, blocks: PatternBlocks) -> Array:
    if isinstance(ridge, str):
        as_ridge(ridge)
    if np.ndim(ridge) != 0:
        raise ValidationError("ridge must be one number. Use vmap to fit with several.")
    return as_floats(ridge, blocks.dtype)


def as_floats(array: Any, dtype: np.dtype | None = None) -> Array:
    """An array of that dtype, or of its own widened to float32 at least. It stays on the host if it can."""
    array = as_array(array)
    return array.astype(float_dtype(array.dtype) if dtype is None else dtype)


def count_classes(classes: Array | None, n_groups: int | None) -> int:
    if classes is None:
        return 1
    if n_groups is None and not on_host(classes):
        raise ValidationError("The number of classes cannot be read from traced groups: pass n_groups.")
    return max(int(classes.max()) + 1, 1) if n_groups is None else n_groups


def _is_plain_frame(frame: Any) -> bool:
    """Such a frame keeps its dtype. Any other goes through the reader of `mlest`."""
    kinds = {str(dtype).lower() for dtype in getattr(frame, "dtypes", [None])}
    is_nullable = is_pandas(frame) and not all(isinstance(dtype, np.dtype) for dtype in frame.dtypes)
    return kinds <= {"float16", "float32", "float64"} and not is_nullable


def as_array(array: Any) -> Any:
    if isinstance(array, list | tuple) and not on_host(*jax.tree.leaves(array)):
        return jnp.asarray(array)
    if isinstance(array, MVNDesign | Mapping) or (hasattr(array, "columns") and not _is_plain_frame(array)):
        return table_of(array).values
    return None if array is None else unmasked(array) if on_host(array) else array
