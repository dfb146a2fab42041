"""A table that is ready for the likelihood, as `build.py` makes it."""

import dataclasses
from typing import Any

import numpy as np

from mvnjax.engines import engine_of, xla_engine
from mvnjax.engines.trees import Tree, map_arrays
from mvnjax.patterns.columns import Columns, Pairs, Rows, standardise, summarise_pairs
from mvnjax.patterns.placement import place
from mvnjax.patterns.pooled import PooledStack
from mvnjax.patterns.stack import Stack
from mvnjax.patterns.table import Table
from mvnjax.stored.state import State, Stored, public


@public
class PatternBlocks(Stored, Tree):
    """A table grouped by its patterns of missing cells. A pytree, made by `prepare`.

    Pass it to `fit` or `neg2_loglik`. Its fields are internal.
    """

    stack: Stack
    columns: Columns
    pairs: Pairs
    grouped: bool = dataclasses.field(metadata={"static": True})
    summed: bool = dataclasses.field(metadata={"static": True})  # some rows only stand for the sums of others
    reduced: Stack | None = None  # fewer rows with the same sums and no derivative, for the search alone
    is_robust: bool = dataclasses.field(default=False, metadata={"static": True})  # `columns` describe the bulk

    @property
    def p(self) -> int:
        return self.columns.center.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.columns.center.dtype

    def rows(self) -> Rows:
        """The standardised rows as one table."""
        return self.stack.rows()

    def select(self, problems: np.ndarray) -> "PatternBlocks":
        """Some of the tables on an axis of problems."""
        assert isinstance(self.stack, PooledStack)
        columns, pairs = map_arrays(lambda array: array[problems], (self.columns, self.pairs))
        return dataclasses.replace(self, stack=self.stack.select(problems), columns=columns, pairs=pairs)

    def for_search(self) -> "PatternBlocks":
        """The same sums in the fewest rows."""
        return (
            self if self.reduced is None else dataclasses.replace(self, stack=self.reduced, summed=True, reduced=None)
        )

    def read_robustly(self) -> "PatternBlocks":
        """The same blocks, with the means and variances of each column's bulk."""
        if self.is_robust:
            return self
        rows = self.rows()
        n_classes = self.columns.means.shape[-2]
        table: Any = Table(rows.values, rows.weights, rows.classes)  # type: ignore[arg-type]
        bulk = standardise(table, rows.observed, n_classes, self.dtype, is_robust=True)[1]
        means = bulk.center + bulk.scale * bulk.means
        columns = self.columns._replace(means=means, variances=bulk.variances * bulk.scale**2)
        pairs = summarise_pairs(rows, columns, is_robust=True)
        return dataclasses.replace(self, columns=columns, pairs=pairs, is_robust=True)

    def _state(self) -> State:
        host = engine_of(self.columns.center).to_host(self)
        parts: dict[str, Any] = {"rows": host.rows(), "columns": host.columns, "pairs": host.pairs}
        return {name: part._asdict() for name, part in parts.items()} | {"grouped": self.grouped, "summed": self.summed}

    def _restore(self, state: State) -> None:
        rows = Rows(**state["rows"])
        kept = np.flatnonzero((rows.weights > 0) | ~rows.weights.any())
        rows = Rows(*(np.asarray(part)[kept] for part in rows))
        stack = place(xla_engine(), rows.observed).fill(rows)
        columns = Columns(**state["columns"])
        pairs = Pairs(**state["pairs"])
        summed = state.get("summed", True)  # blocks that do not say may hold sums
        vars(self).update(vars(PatternBlocks(stack, columns, pairs, state["grouped"], summed)))
