"""The one way from a table to blocks: sum the large patterns, standardise, and place the rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, Engine
from mvnjax.engines.arrays import namespace, on_host
from mvnjax.engines.types import Array, Mesh
from mvnjax.patterns.columns import Pairs, Rows, Total, alone, find_degenerate, standardise, summarise_pairs
from mvnjax.patterns.every_pattern import reduce_rows, rows_left
from mvnjax.patterns.exact import ExactStack
from mvnjax.patterns.layout import PassCosts
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.placement import place
from mvnjax.patterns.pooled import PooledStack
from mvnjax.patterns.runs import Runs, find_runs
from mvnjax.patterns.stack import Stack, WholeStack
from mvnjax.patterns.table import Table, compress, is_sound

FLOAT64 = np.dtype(float)
_LONGEST_POOLED = 5e6  # nanoseconds for a pass; longer ones gain from threads over blocks
_TINY = 1e6  # of n p³; the calls then outweigh all else
_MOST_POOLED_CELLS = 2**17


class Reading(NamedTuple):
    """What a model needs of a table."""

    needs_rows: bool = False  # the rows themselves, and not only each pattern's sums
    is_robust: bool = False  # columns that are scaled by their bulk, whatever gross errors they hold
    by_pattern: bool = True  # rows sorted for the kernels, and p × p summaries of the pairs
    both_sides: bool = True  # as in `place`
    drops_degenerate: bool = False  # empty and constant columns, which then stand apart as unobserved ones


def build_blocks(
    engine: Engine,
    table: Table,
    reading: Reading,
    n_classes: int = 1,
    runs: Runs | None = None,
    *,
    observed: Array | None = None,
    dtype: np.dtype = FLOAT64,
    mesh: Mesh | None = None,
) -> PatternBlocks:
    """The blocks of a table, which may be traced, or on NumPy a (B, n, p) stack. What is concrete stays on the host.

    `runs` are given for a table that has been checked already. Without `observed`, NaN marks the missing cells.
    """
    observed = ~np.isnan(table.values) if observed is None else observed
    if reading.drops_degenerate:
        dropped, constants = find_degenerate(table, observed, dtype)
        observed = observed & ~dropped[..., None, :]
        if namespace(table.values, observed) is np:
            table = table._replace(values=np.where(observed, table.values, np.nan))
    given = table
    is_concrete = namespace(table.values, table.weights, table.classes) is np and observed.ndim == 2
    if runs is None and is_concrete and reading.by_pattern and is_sound(table, observed):
        runs = find_runs(~np.asarray(observed), table.classes).without_empty_rows()
    if runs is not None and not reading.needs_rows:
        table, runs = compress(table, runs)
        observed = observed if table is given else ~np.isnan(table.values)

    total = _over_processes(mesh)
    rows, columns = standardise(table, observed, n_classes, dtype, total, reading.is_robust)
    if reading.drops_degenerate:
        xp = namespace(columns.center, dropped)
        center = xp.where(dropped, constants.astype(dtype), columns.center)
        columns = columns._replace(center=center, variances=columns.variances + dropped, dropped=dropped)
    is_grouped = table.classes is not None
    if not reading.by_pattern:
        no_pairs = Pairs(*np.zeros((2, 0, 0), dtype))
        return PatternBlocks(WholeStack(rows), columns, no_pairs, is_grouped, summed=False)

    n, p = observed.shape[-2:]
    is_summed = bool(total(np.array(int(table is not given))))
    is_reducible = not (reading.needs_rows or is_concrete) and n_classes == 1 and mesh is None and rows_left(n, p) < n
    reduced = None
    if observed.ndim > 2:
        stack: Stack = PooledStack.of(reduce_rows(rows) if is_reducible else rows)
        is_summed = is_reducible
    else:
        stack = _stack(engine, rows, runs, reading.both_sides, mesh)
        reduced = _stack(engine, reduce_rows(rows)) if is_reducible and not on_host(*rows) else None
    pairs = summarise_pairs(rows, columns, total, reading.is_robust)
    return PatternBlocks(stack, columns, pairs, is_grouped, is_summed, reduced, reading.is_robust)


def is_for_numpy(blocks: PatternBlocks) -> bool:
    return isinstance(blocks.stack, PooledStack | ExactStack)


def one_class(blocks: PatternBlocks, number: Any) -> PatternBlocks:
    """The rows of one class as a table of their own, on the same scale. On XLA the others stay, with no weight."""
    columns = blocks.columns
    if columns.class_weights.shape[-1] == 1:
        return blocks
    xp = namespace(columns.counts, number)
    counts, means = (xp.take(part, xp.asarray(number)[None], -2) for part in (columns.counts, columns.means))
    weight = xp.take(columns.class_weights, xp.asarray(number)[None], -1)
    columns = columns._replace(class_weights=weight, counts=counts, means=means, free_rows=np.inf)
    if not is_for_numpy(blocks):
        stack: Any = blocks.stack
        block = stack.blocks
        block = block._replace(weights=xp.where(block.classes == number, block.weights, 0), classes=0 * block.classes)
        return replace(blocks, stack=replace(stack, blocks=block), columns=columns)
    values, observed, weights, classes = blocks.rows()
    weights = weights * (classes == number)
    is_member = ((classes == number) if weights.ndim > 1 else weights[None] > 0).any(0)
    weights = weights[..., is_member]
    rows = Rows(values[..., is_member, :], observed[..., is_member, :], weights, 0 * classes[..., is_member])
    columns = columns._replace(free_rows=(weights > 0).sum(-1) - 1.0)
    runs = None if weights.ndim > 1 or not len(weights) else find_runs(~np.asarray(rows.observed))
    stack = PooledStack.of(rows) if runs is None else _stack(NUMPY, rows, runs)
    return replace(blocks, stack=stack, columns=columns, pairs=summarise_pairs(rows, columns))


def _stack(
    engine: Engine, rows: Rows, runs: Runs | None = None, both_sides: bool = True, mesh: Mesh | None = None
) -> Stack:
    if engine is NUMPY and both_sides and runs is not None and _is_quicker_pooled(runs):
        return PooledStack.of(rows)
    return place(engine, rows.observed, runs, both_sides, mesh).fill(rows)


def _is_quicker_pooled(runs: Runs) -> bool:
    """Near a singular matrix each lane costs p³, and in one block each row is a lane."""
    n = len(runs.order)
    p = runs.missing.shape[1]
    if n * max(p, 10) ** 3 <= _TINY:
        return True
    costs = PassCosts.of(runs)
    is_small = n * p < _MOST_POOLED_CELLS and (n - 2 * len(runs.sizes)) * p**3 < 4 * _LONGEST_POOLED
    return is_small and costs.pooled < min(costs.by_pattern, _LONGEST_POOLED)


def _over_processes(mesh: Mesh | None) -> Total:
    if mesh is None:
        return alone
    from mvnjax.engines.sharding import gather

    return lambda local: gather(mesh, local).sum(0)
