"""One block's rows given their observed cells: the kernel under every pass. docs/methods.md has the formulas."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from mvnjax.engines import Engine, engine_of
from mvnjax.engines.arrays import one_hot, symmetric
from mvnjax.engines.sweep import packing
from mvnjax.engines.types import Array, Float, Int
from mvnjax.likelihood.normal import Normal
from mvnjax.patterns.blocks import Block
from mvnjax.patterns.layout import Kernel

Keep = Literal["sum", "variances", "matrices", "nothing"]
"""What to keep of each lane's Cov[y | observed]: the lower triangle of their weighted sum, (p, p); their
diagonals, (p, lanes); the packed matrices, (entries, lanes); or nothing."""


class Conditioned(NamedTuple):
    residual: Float[Array, "p depth lanes"]  # y − μ, with expectations for the missing cells
    distance: Float[Array, "depth lanes"]  # r_Oᵀ Σ_OO⁻¹ r_O
    logdet: Float[Array, " lanes"]  # log|Σ_OO|
    cov: Array | None  # as `Keep` says


def condition(normal: Normal, block: Block, kernels: tuple[Kernel, ...], keep: Keep) -> Conditioned:
    """Condition every row of a block on its observed cells, by the block's kernel if that keeps enough digits."""
    engine = engine_of(normal.cov, block.values)
    arguments = engine, normal, block, _residual(engine, normal, block), keep
    full = partial(_by_full_sweep, *arguments)
    if not kernels:
        return full()
    branches = [partial(_observed_side if side else _missing_side, *arguments, width) for width, side in kernels]
    number = engine.xp.where(engine.anywhere(normal.is_nearly_singular()), len(kernels), block.kernel)
    return engine.switch(number, [*branches, full])


def _residual(engine: Engine, normal: Normal, block: Block) -> Array:
    """0 in the missing cells."""
    n_classes = len(normal.mean)
    means = normal.mean[0][:, None, None]
    if n_classes > 1:
        membership = one_hot(block.classes.ravel(), n_classes).astype(means.dtype)
        means = engine.dot(normal.mean.T, membership).reshape(block.values.shape)
    residual = block.values - means
    residual *= block.observed[:, None]
    return residual


def _by_full_sweep(engine: Engine, normal: Normal, block: Block, residual: Array, keep: Keep) -> Conditioned:
    """Sweep all of Σ on the observed columns: p³ per pattern, with no indexing by pattern."""
    xp, take, (p, _, lanes) = engine.xp, engine.take, residual.shape
    row, column, place = packing(p)
    triangle = xp.broadcast_to(take(normal.cov, (row, column))[:, None], (len(row), lanes))
    swept = engine.sweep(triangle, residual.swapaxes(0, 1), block.observed)
    solved = swept.rows.swapaxes(0, 1)
    cov = xp.where(take(block.observed, row) | take(block.observed, column), 0, swept.triangle)
    if keep == "sum":
        cov = xp.tril(take(engine.dot(cov, engine.add_up(block.weights)), place))
    elif keep == "variances":
        cov = take(cov, np.diagonal(place))
    filled = xp.where(block.observed[:, None], residual, -solved)
    return Conditioned(filled, engine.add_products(residual, solved), swept.logdet, None if keep == "nothing" else cov)


class _Solved(NamedTuple):
    """With S the columns on one side of each pattern: the inverse of a matrix's A_SS, applied to vectors v_S."""

    columns: Int[Array, "width lanes"]
    entries: Int[Array, "entries lanes"]  # of A_SS, in the flattened matrix
    cells: Int[Array, "depth width lanes"]  # of v_S, in the flattened vectors
    inverse: Float[Array, "entries lanes"]
    solution: Float[Array, "depth width lanes"]
    quadratic: Float[Array, "depth lanes"]  # v_Sᵀ A_SS⁻¹ v_S
    logdet: Float[Array, " lanes"]

    def weighted_sum(self, engine: Engine, block: Block) -> Float[Array, "p p"]:
        """The lower triangle of Σ weight · A_SS⁻¹, each in its own rows and columns."""
        zeros = engine.xp.zeros(block.values.shape[:1] * 2, self.inverse.dtype)
        return engine.scatter_add(zeros, self.entries, self.inverse * engine.add_up(block.weights))


def _solve(engine: Engine, matrix: Array, vectors: Array, block: Block, width: int) -> _Solved:
    (p, depth, lanes), index, (row, column, _) = vectors.shape, block.columns[:width], packing(width)
    entries = engine.take(index * p, row) + engine.take(index, column)
    cells = index * (depth * lanes) + np.arange(depth * lanes, dtype=index.dtype).reshape(depth, 1, lanes)
    given = engine.take(vectors.ravel(), cells)
    inverse, solution, logdet = engine.invert(engine.take(matrix.ravel(), entries), given, block.sizes)
    quadratic = engine.add_products(solution.swapaxes(0, 1), given.swapaxes(0, 1))
    return _Solved(index, entries, cells, inverse, solution, quadratic, logdet)


def _missing_side(engine: Engine, normal: Normal, block: Block, residual: Array, keep: Keep, width: int) -> Conditioned:
    """Invert Ω_MM: m³ per pattern. With g = Ωr and C = Ω_MM⁻¹, the missing cells expect −C g_M."""
    p, _, lanes = residual.shape
    pull = engine.dot(normal.precision, residual.reshape(p, -1)).reshape(residual.shape)
    solved = _solve(engine, normal.precision, pull, block, width)
    distance = engine.add_products(residual, pull) - solved.quadratic

    def by_lane(length: int, places: Array, values: Array) -> Array:
        lane = np.arange(lanes, dtype=places.dtype)
        return engine.scatter_add(engine.xp.zeros((length, lanes), values.dtype), places * lanes + lane, values)

    cov = None
    if keep == "sum":
        cov = solved.weighted_sum(engine, block)
    elif keep == "variances":
        cov = by_lane(p, solved.columns, engine.take(solved.inverse, np.diagonal(packing(width).place)))
    elif keep == "matrices":
        cov = by_lane(p * (p + 1) // 2, engine.take(packing(p).place.ravel(), solved.entries), solved.inverse)
    filled = engine.scatter_add(residual, solved.cells, -solved.solution)
    return Conditioned(filled, distance, normal.logdet + solved.logdet, cov)


def _observed_side(
    engine: Engine, normal: Normal, block: Block, residual: Array, keep: Keep, width: int
) -> Conditioned:
    """Invert Σ_OO: (p − m)³ per pattern. With P that inverse, a row expects ΣPr with covariance Σ − ΣPΣ."""
    if keep in ("variances", "matrices"):  # these would cost p² times the width
        return _by_full_sweep(engine, normal, block, residual, keep)
    xp, dot, p, lower = engine.xp, engine.dot, len(residual), normal.lower
    solved = _solve(engine, normal.cov, residual, block, width)
    pull = engine.scatter_add(xp.zeros(residual.shape, residual.dtype), solved.cells, solved.solution)
    cov = None
    if keep == "sum":
        # The subtraction is done in whitened coordinates, where it loses half as many digits.
        known = dot(dot(lower.T, symmetric(solved.weighted_sum(engine, block))), lower)
        cov = xp.tril(dot(dot(lower, block.weights.sum() * xp.eye(p, dtype=lower.dtype) - known), lower.T))
    filled = dot(normal.cov, pull.reshape(p, -1)).reshape(residual.shape)
    return Conditioned(filled, solved.quadratic, solved.logdet, cov)
