"""A table made ready for the likelihood: compressed, standardised and placed in blocks."""

import dataclasses
from typing import Any

import numpy as np

from mvnjax.engines import NUMPY, Engine, engine_of, xla_engine
from mvnjax.engines.trees import Tree
from mvnjax.patterns.blocks import Placement, Stack
from mvnjax.patterns.columns import Columns, Pairs, Rows, standardise, summarise_pairs
from mvnjax.patterns.exact import ExactPlacement
from mvnjax.patterns.runs import Runs, find_runs
from mvnjax.patterns.table import Table, compress
from mvnjax.stored import State, Stored, public

FLOAT64 = np.dtype(float)


@public
class PatternBlocks(Stored, Tree):
    """A table grouped by its patterns of missing cells. A pytree, made by `prepare`.

    Pass it to `fit` or `neg2_loglik`. Its fields are internal.
    """

    stack: Stack
    columns: Columns
    pairs: Pairs
    grouped: bool = dataclasses.field(metadata={"static": True})

    @property
    def p(self) -> int:
        return self.columns.center.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.columns.center.dtype

    def rows(self) -> Rows:
        """The standardised rows as one table."""
        return self.stack.rows()

    def _state(self) -> State:
        host = engine_of(self.columns.center).to_host(self)
        parts: dict[str, Any] = {"rows": host.rows(), "columns": host.columns, "pairs": host.pairs}
        return {name: part._asdict() for name, part in parts.items()} | {"grouped": self.grouped}

    def _restore(self, state: State) -> None:
        rows = Rows(**state["rows"])
        kept = np.flatnonzero((rows.weights > 0) | ~rows.weights.any())
        rows = Rows(*(np.asarray(part)[kept] for part in rows))
        stack = place(xla_engine(), find_runs(~np.asarray(rows.observed))).fill(rows)
        columns, pairs = Columns(**state["columns"]), Pairs(**state["pairs"])
        vars(self).update(stack=stack, columns=columns, pairs=pairs, grouped=state["grouped"])


def place(engine: Engine, runs: Runs, both_sides: bool = True) -> Placement:
    """Without `both_sides`, no pattern is worked from its observed columns."""
    if engine is NUMPY:
        return ExactPlacement.of(runs, both_sides)
    from mvnjax.patterns.padded import PaddedPlacement

    return PaddedPlacement.of(runs, both_sides)


def host_blocks(
    engine: Engine, table: Table, runs: Runs, n_classes: int, every_row: bool = False, both_sides: bool = True
) -> PatternBlocks:
    """Float64 blocks of NumPy arrays for either engine. Without `every_row`, large patterns become their sums."""
    table, runs = (table, runs) if every_row else compress(table, runs)
    rows, columns = standardise(table, ~np.isnan(table.values), n_classes, FLOAT64)
    stack = place(engine, runs, both_sides).fill(rows)
    return PatternBlocks(stack, columns, summarise_pairs(rows, columns), table.classes is not None)
