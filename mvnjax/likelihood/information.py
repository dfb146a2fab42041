"""Information matrices, in the whitened parameters of `inference/coordinates.py`. `whitened.py` defines z and Π."""

import numpy as np

from mvnjax.display.wording import listed
from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float, Number
from mvnjax.errors import ValidationError
from mvnjax.likelihood.factored import Normal, standardised_normal
from mvnjax.likelihood.tails import Tails
from mvnjax.likelihood.whitened import WhitenedRows, basis_scale
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.stack import Arrays, Block

KINDS = ("observed", "expected", "sandwich", "survey")
WEIGHT_POWERS = {"sandwich": 1, "survey": 2}  # of the kinds that read each row's score


def check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise ValidationError(f"Unknown kind of standard error {kind!r}. The choices are {listed(KINDS)}.")


def information(
    blocks: PatternBlocks, ridge: Number, mean: Array, cov: Array, tails: Tails, expected: bool = False
) -> Float[Array, "q q"]:
    """`information_at`, for an estimate in the data's own units."""
    return information_at(standardised_normal(mean, cov, blocks.columns), blocks, ridge, tails, expected)


def information_at(
    normal: Normal, blocks: PatternBlocks, ridge: Number, tails: Tails, expected: bool = False
) -> Float[Array, "q q"]:
    """The Hessian of minus the penalised log likelihood, or its expectation under MCAR.

    For changes a, b of a mean and A, B of Σ, a row with the weight u (1 for the normal) adds

        u aᵀΠb  +  u (aᵀΠBz + bᵀΠAz)  +  tr ΠACB,   with C = u zzᵀ − Π/2.

    In expectation the middle term is 0, and C = uΠ/2. The parameters of the tails come last.
    """
    xp = engine_of(normal.cov).xp
    n_classes, p = normal.mean.shape
    row, column, _ = packing(p)

    def term(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
        rows = WhitenedRows.of(normal, block, kernels)
        products = _projector_products(rows, block.weights, tails, expected)
        return products, *tails.information(rows, block.weights, expected)

    size = n_classes * p + len(row) + tails.size
    shapes = [(len(row), n_classes * (p + 1) + len(row)), *[(size, size)] * tails.size]
    products, *of_tails = blocks.stack.total(term, normal, list(shapes))
    with_weights, with_residuals, with_curvatures = xp.split(products, [n_classes, n_classes * (p + 1)], 1)

    # The prior is `ridge` complete rows, so Π = I, whose mean zzᵀ is the whitened D.
    identity = (row == column).astype(blocks.dtype)
    prior_scatter = dot(normal.whiten * blocks.columns.variances, normal.whiten.T)[row, column]
    prior_curvature = identity / 2 if expected else prior_scatter - identity / 2
    with_curvatures = with_curvatures + xp.outer(ridge * identity, prior_curvature)

    mean_mean = _mean_block(with_weights, p)
    mean_cov = _cross_block(with_residuals, p)
    matrix = xp.block([[mean_mean, mean_cov], [mean_cov.T, _cov_block(with_curvatures, p)]])
    return tails.holding(sum(of_tails, xp.pad(matrix, (0, tails.size))), blocks.columns.class_weights.sum())


def holding_unseen(lower: Float[Array, "p p"], blocks: PatternBlocks, ridge: Number) -> Float[Array, "q q"]:
    """A penalty that holds what has no information, and leaves the rest as it is.

    That is a covariance that no row observes, unless there is a prior, and the mean of a dropped column.
    """
    xp = engine_of(lower).xp
    columns = blocks.columns
    row, column, _ = packing(blocks.p)
    is_unseen = (blocks.pairs.counts == 0)[row, column] & (ridge == 0)
    moves = lower[row][:, row] * lower[column][:, column] + lower[row][:, column] * lower[column][:, row]
    moves = xp.where(is_unseen[:, None], moves * basis_scale(blocks.p).astype(lower.dtype), 0)
    penalty = xp.pad(dot(moves.T, moves), (columns.means.size, 0))
    if columns.dropped is not None:
        penalty += xp.diag(xp.pad(xp.resize(columns.dropped, columns.means.size), (0, len(row))))
    return penalty * columns.class_weights.sum()


def _projector_products(rows: WhitenedRows, frequencies: Array, tails: Tails, expected: bool) -> Array:
    """The sums over rows of each entry of Π times u, uz and C. One matrix product collects them all."""
    weights = frequencies * tails.row_weights(rows, expected)
    by_class = rows.membership * weights
    residuals = (by_class[:, None] * rows.residual).sum(2).reshape(-1, weights.shape[-1])
    if expected:
        residuals = 0 * residuals
        curvatures = weights.sum(0) / 2 * rows.projector
    else:
        curvatures = (weights * rows.squares()).sum(1) - frequencies.sum(0) / 2 * rows.projector
    factors = engine_of(residuals).xp.concatenate([by_class.sum(1), residuals, curvatures])
    return dot(rows.projector, factors.T)


def _mean_block(with_weights: Float[Array, "entries G"], p: int) -> Float[Array, "G*p G*p"]:
    """Σ uΠ for each class, and 0 between classes."""
    n_classes = with_weights.shape[1]
    by_class = with_weights[packing(p).place].transpose(2, 0, 1)
    same_class = np.eye(n_classes, dtype=with_weights.dtype)[:, None, :, None]
    return (by_class[:, :, None] * same_class).reshape(n_classes * p, -1)


def _cross_block(with_residuals: Float[Array, "entries G*p"], p: int) -> Float[Array, "G*p entries"]:
    """For a mean's entry i and Σ's entry (j, k): Σ u (Π_ij z_k + Π_ik z_j)."""
    row, column, place = packing(p)
    sums = with_residuals.reshape(len(row), -1, p)[place].transpose(2, 0, 1, 3)  # class, i, j, k
    both_orders = sums[:, :, row, column] + sums[:, :, column, row]
    return (both_orders * basis_scale(p).astype(sums.dtype)).reshape(-1, len(row))


def _cov_block(with_curvatures: Float[Array, "entries entries"], p: int) -> Float[Array, "entries entries"]:
    """For Σ's entries (i, j) and (k, m): Σ Π_ik C_jm, added over both orders of each pair."""
    row, column, place = packing(p)
    entry = engine_of(with_curvatures).xp.asarray(place)
    orders = (row, column), (column, row)
    total = sum(with_curvatures[entry[i][:, k], entry[j][:, m]] for i, j in orders for k, m in orders)
    scale = basis_scale(p).astype(with_curvatures.dtype)
    return total * scale * scale[:, None]


def score_products(blocks: PatternBlocks, mean: Array, cov: Array, tails: Tails, power: int = 1) -> Float[Array, "q q"]:
    """`score_products_at`, for an estimate in the data's own units."""
    return score_products_at(standardised_normal(mean, cov, blocks.columns), blocks, tails, power)


def score_products_at(normal: Normal, blocks: PatternBlocks, tails: Tails, power: int = 1) -> Float[Array, "q q"]:
    """The sum of the outer products of the rows' scores, times that power of their weights.

    The blocks must hold every row.
    """
    size = normal.mean.size + blocks.p * (blocks.p + 1) // 2 + tails.size

    def term(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
        scores = row_scores(normal, block, kernels, tails)
        return (engine_of(scores).weighted_products(scores, block.weights.ravel() ** power),)

    return blocks.stack.total(term, normal, [(size, size)])[0]


def row_scores(normal: Normal, block: Block, kernels: tuple[Kernel, ...], tails: Tails) -> Float[Array, "q rows"]:
    """(u z, u zzᵀ − Π) for each row."""
    rows = WhitenedRows.of(normal, block, kernels)
    weight = tails.row_weights(rows)
    scores = rows.as_parameters(weight * rows.residual, weight * rows.squares() - rows.projector[:, None])
    return engine_of(normal.cov).xp.vstack([scores, *tails.scores(rows)])
