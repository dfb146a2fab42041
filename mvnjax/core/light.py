"""A `Problem` in NumPy, for a table whose whole fit takes far less time than compiling it would."""

from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.core.arrays import inner, one_hot, symmetric
from mvnjax.core.columns import standardise
from mvnjax.core.conditioning import Normal
from mvnjax.core.flat import FlatPatterns
from mvnjax.core.likelihood import Sums
from mvnjax.core.patterns import Runs
from mvnjax.core.problem import Problem
from mvnjax.core.table import Table, compress


class FlatTable:
    """Stands in for `PatternBlocks`. Its standardised rows are multiplied by the roots of their weights."""

    dtype = np.dtype(float)

    def __init__(self, table: Table, runs: Runs, n_classes: int) -> None:
        table, runs = compress(table, runs)
        runs = runs.widest_first()
        table = table.select(runs.order)
        observed, self.p, self._patterns = ~np.isnan(table.values), table.values.shape[1], FlatPatterns(runs)
        (values, weights, self._classes, _), self.columns = standardise(table, observed, n_classes, self.dtype)
        assert weights is not None
        root, by_run = np.sqrt(weights)[:, None], np.add.reduceat(weights, runs.starts)
        self._values, self._present = values * root, observed * root
        self._membership, self._weight = one_hot(self._classes, n_classes) * root.T, by_run.sum()
        self._entry_weights = by_run[self._patterns.entry_runs]
        self._pivot_weights = by_run[self._patterns.pivot_runs]

    def problem(self, ridge: float) -> "LightProblem":
        return LightProblem(self, np.float64(ridge))  # type: ignore[arg-type]

    def expected_sums(self, normal: Normal) -> Sums:
        means = normal.mean if len(normal.mean) == 1 else normal.mean[self._classes]
        residual = self._present * -means
        residual += self._values
        cov, logs = self._patterns.fill(normal, residual)
        scatter = residual.T.dot(residual)
        deviance = self._weight * normal.logdet + logs.dot(self._pivot_weights) + inner(scatter, normal.precision)
        cov_sum = np.bincount(self._patterns.entries, cov * self._entry_weights, scatter.size).reshape(scatter.shape)
        return Sums(deviance, self._membership.dot(residual), symmetric(scatter + cov_sum))


def _cached(constant: Any) -> Any:
    return cached_property(constant.fget)


class LightProblem(Problem):
    """Its `evaluate` raises `TooDelicate` near a singular matrix. What XLA would hoist from a loop is cached."""

    blocks: FlatTable  # type: ignore[assignment]

    weight, root_share, missing_odds, slowest, prior_scatter = map(  # type: ignore[assignment]
        _cached, (Problem.weight, Problem.root_share, Problem.missing_odds, Problem.slowest, Problem.prior_scatter)
    )

    def sums(self, normal: Normal) -> Sums:
        return self.blocks.expected_sums(normal)
