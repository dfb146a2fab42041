"""Which form of the pass serves a table on the host, and what a pass costs on each engine."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, Engine
from mvnjax.likelihood.flat import FlatLikelihood
from mvnjax.likelihood.problem import Problem
from mvnjax.likelihood.sums import BlockLikelihood
from mvnjax.patterns.layout import BLOCK_CALLS, lane_cost, row_cost
from mvnjax.patterns.prepared import host_blocks
from mvnjax.patterns.runs import Runs
from mvnjax.patterns.sample import Sample


class PassCosts(NamedTuple):
    """Rough nanoseconds for one pass."""

    flat: float
    numpy: float
    xla: float

    @classmethod
    def of(cls, runs: Runs) -> "PassCosts":
        p, sizes = runs.missing.shape[1], np.minimum(runs.sizes, runs.missing.shape[1] + 1)
        patterns, rows = np.bincount(runs.widths), np.bincount(runs.widths, sizes)
        m = np.arange(len(rows), dtype=float)
        blocks = patterns @ lane_cost(np.minimum(m, p - m), 1) + sizes.sum() * row_cost(p)
        flat = patterns @ (2 * m**2 * (m + 1)) + rows @ (6 * m**2 + p * (p / 8 + 3))
        return cls(flat, 1.8 * blocks + BLOCK_CALLS * (1 + np.count_nonzero(patterns) / 3), 1.7 * blocks)


def problem_of(engine: Engine, sample: Sample, ridge: float) -> Problem:
    data, costs = (sample.table, sample.runs, sample.n_classes), PassCosts.of(sample.runs)
    flat = engine is NUMPY and costs.flat < costs.numpy
    return Problem.of(FlatLikelihood(*data) if flat else BlockLikelihood(host_blocks(engine, *data)), np.float64(ridge))


def measure(engine: Engine, sample: Sample, ridge: float, mean: np.ndarray, cov: np.ndarray) -> tuple[float, float]:
    """The log likelihood and the gradient norm at an estimate."""
    problem = problem_of(engine, sample, ridge)
    point = engine.to_host(engine.compile(Problem.evaluate)(problem, *problem.columns.standardise(mean, cov)))
    return float(point.loglik - problem.columns.log_jacobian()), float(point.gradient_norm())
