"""The likelihood pass: −2 log likelihood and the expected sums, which give EM and the gradient."""

from typing import NamedTuple, Protocol

from mvnjax.engines import NUMPY, engine_of
from mvnjax.engines.arrays import one_hot, symmetric
from mvnjax.engines.sweep import packing
from mvnjax.engines.types import Array, Float
from mvnjax.likelihood.conditioning import condition
from mvnjax.likelihood.normal import Normal
from mvnjax.patterns.blocks import Arrays, Block, Stack
from mvnjax.patterns.columns import Columns, Pairs
from mvnjax.patterns.layout import Kernel
from mvnjax.patterns.prepared import PatternBlocks

_FEW_COLUMNS = 6


class Sums(NamedTuple):
    """Weighted sums over the rows, with r = y − μ and expectations given the observed cells."""

    deviance: Float[Array, ""]  # −2 log likelihood, without the 2π term
    residual: Float[Array, "G p"]  # E[r], by class
    scatter: Float[Array, "p p"]  # E[rrᵀ]


class Likelihood(Protocol):
    """A standardised table that can give its `Sums`. `BlockLikelihood` is the general form."""

    @property
    def columns(self) -> Columns: ...

    @property
    def pairs(self) -> Pairs: ...

    @property
    def n_rows(self) -> int:
        """How many rows a pass reads."""

    def sums(self, normal: Normal) -> Sums: ...


class BlockLikelihood(NamedTuple):
    blocks: PatternBlocks

    @property
    def columns(self) -> Columns:
        return self.blocks.columns

    @property
    def pairs(self) -> Pairs:
        return self.blocks.pairs

    @property
    def n_rows(self) -> int:
        return self.blocks.stack.n_rows

    def sums(self, normal: Normal) -> Sums:
        return expected_sums(normal, self.blocks.stack)


def expected_sums(normal: Normal, stack: Stack) -> Sums:
    """One pass over the blocks."""
    deviance, residual, scatter = stack.total(_block_sums, normal, [(), normal.mean.shape, normal.cov.shape])
    return Sums(deviance, residual, symmetric(scatter))


def _block_sums(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
    engine, p = engine_of(normal.cov, block.values), len(normal.cov)
    given = condition(normal, block, kernels, "sum")
    assert given.cov is not None
    residual, weights = given.residual.reshape(p, -1), block.weights.ravel()
    membership = one_hot(block.classes.ravel(), len(normal.mean)) * weights
    deviances = (given.logdet + given.distance).reshape(1, -1)
    if p <= _FEW_COLUMNS and engine is not NUMPY:  # for XLA, one product is quicker than two so small
        (row, column, place), take = packing(p), engine.take
        sums = engine.dot(engine.xp.concatenate([take(residual, row) * take(residual, column), deviances]), weights)
        deviance, scatter = sums[-1], take(sums, place)
    else:
        deviance, scatter = engine.dot(deviances, weights)[0], engine.dot(residual * weights, residual.T)
    return deviance, engine.dot(residual, membership.T).T, scatter + given.cov
