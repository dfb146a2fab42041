"""Information matrices, in the whitened parameters of `inference/coordinates.py`. `whitened.py` defines z and Π."""

import numpy as np

from mvnjax.display.wording import listed
from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot, lifted
from mvnjax.engines.packed import entries, packed, picked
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
) -> Float[Array, "*B q q"]:
    """`information_at`, for an estimate in the data's own units."""
    return information_at(standardised_normal(mean, cov, blocks.columns), blocks, ridge, tails, expected)


def information_at(
    normal: Normal, blocks: PatternBlocks, ridge: Number, tails: Tails, expected: bool = False
) -> Float[Array, "*B q q"]:
    """The Hessian of minus the penalised log likelihood, or its expectation under MCAR.

    For changes a, b of a mean and A, B of Σ, a row with the weight u (1 for the normal) adds

        u aᵀΠb  +  u (aᵀΠBz + bᵀΠAz)  +  tr ΠACB,   with C = u zzᵀ − Π/2.

    In expectation the middle term is 0, and C = uΠ/2. The parameters of the tails come last.
    """
    xp = engine_of(normal.cov).xp
    *problems, n_classes, p = normal.mean.shape
    row, column, _ = packing(p)

    def term(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
        rows = WhitenedRows.of(normal, block, kernels)
        return _projector_products(rows, tails, expected), *tails.information(rows, expected)

    size = n_classes * p + len(row) + tails.size
    shapes = [(len(row), n_classes * (p + 1) + len(row)), *[(size, size)] * tails.size]
    products, *of_tails = blocks.stack.total(term, normal, list(shapes))
    with_weights, with_residuals, with_curvatures = xp.split(products, [n_classes, n_classes * (p + 1)], -1)

    # The prior is `ridge` complete rows, so Π = I, whose mean zzᵀ is the whitened D.
    identity = (row == column).astype(blocks.dtype)
    prior_scatter = packed(dot(normal.whiten * blocks.columns.variances[..., None, :], normal.whiten.mT))
    prior_curvature = lifted(ridge) * (identity / 2 if expected else prior_scatter - identity / 2)
    with_curvatures = with_curvatures + identity[:, None] * prior_curvature[..., None, :]

    mean_mean = _mean_block(with_weights, p)
    mean_cov = _cross_block(with_residuals, p)
    matrix = xp.block([[mean_mean, mean_cov], [mean_cov.mT, _cov_block(with_curvatures, p)]])
    if tails.size:
        matrix = sum(of_tails, xp.pad(matrix, [(0, 0)] * len(problems) + [(0, tails.size)] * 2))
    return tails.holding(matrix, blocks.columns.class_weights.sum(-1))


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


def _projector_products(rows: WhitenedRows, tails: Tails, expected: bool) -> Array:
    """The sums over rows of each entry of Π times u, uz and C. One matrix product collects them all."""
    frequencies = rows.weights[..., None, :, :]
    weights = (rows.weights * tails.row_weights(rows, expected))[..., None, :, :]
    residuals = _over_depth(rows.by_class(weights * rows.residual))
    if expected:
        residuals = 0 * residuals
        curvatures = _over_depth(weights) / 2 * rows.projector
    else:
        curvatures = _over_depth(weights * rows.squares()) - _over_depth(frequencies) / 2 * rows.projector
    factors = engine_of(residuals).xp.concatenate([_over_depth(rows.membership * weights), residuals, curvatures], -2)
    return dot(rows.projector, factors.mT)


def _over_depth(array: Float[Array, "*B k depth lanes"]) -> Float[Array, "*B k lanes"]:
    """The sum over each pattern's rows."""
    return array[..., 0, :] if array.shape[-2] == 1 else array.sum(-2)


def _mean_block(with_weights: Float[Array, "*B entries G"], p: int) -> Float[Array, "*B G*p G*p"]:
    """Σ uΠ for each class, and 0 between classes."""
    *problems, _, n_classes = with_weights.shape
    by_class = picked(with_weights.mT, packing(p).place, -1)
    same_class = np.eye(n_classes, dtype=with_weights.dtype)[:, None, :, None]
    return (by_class[..., None, :] * same_class).reshape(*problems, n_classes * p, -1)


def _cross_block(with_residuals: Float[Array, "*B entries G*p"], p: int) -> Float[Array, "*B G*p entries"]:
    """For a mean's entry i and Σ's entry (j, k): Σ u (Π_ij z_k + Π_ik z_j)."""
    row, column, place = packing(p)
    first_of_class, i = (part[:, None] for part in divmod(np.arange(with_residuals.shape[-1]), p))
    orders = (row, column), (column, row)
    total = sum(entries(with_residuals, place[i, j], first_of_class * p + k) for j, k in orders)
    return total * basis_scale(p).astype(with_residuals.dtype)


def _cov_block(with_curvatures: Float[Array, "*B entries entries"], p: int) -> Float[Array, "*B entries entries"]:
    """For Σ's entries (i, j) and (k, m): Σ Π_ik C_jm, added over both orders of each pair."""
    row, column, place = packing(p)
    entry = engine_of(with_curvatures).xp.asarray(place)
    orders = (row, column), (column, row)
    total = sum(entries(with_curvatures, entry[i][:, k], entry[j][:, m]) for i, j in orders for k, m in orders)
    scale = basis_scale(p).astype(with_curvatures.dtype)
    return total * (scale * scale[:, None])


def score_products(
    blocks: PatternBlocks, mean: Array, cov: Array, tails: Tails, power: int = 1
) -> Float[Array, "*B q q"]:
    """`score_products_at`, for an estimate in the data's own units."""
    return score_products_at(standardised_normal(mean, cov, blocks.columns), blocks, tails, power)


def score_products_at(normal: Normal, blocks: PatternBlocks, tails: Tails, power: int = 1) -> Float[Array, "*B q q"]:
    """The sum of the outer products of the rows' scores, times that power of their weights.

    The blocks must hold every row.
    """
    *problems, n_classes, p = normal.mean.shape
    size = n_classes * p + p * (p + 1) // 2 + tails.size

    def term(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
        scores = row_scores(normal, block, kernels, tails)
        return (engine_of(scores).weighted_products(scores, block.weights.reshape(*problems, -1) ** power),)

    return blocks.stack.total(term, normal, [(size, size)])[0]


def row_scores(normal: Normal, block: Block, kernels: tuple[Kernel, ...], tails: Tails) -> Float[Array, "*B q rows"]:
    """(u z, u zzᵀ − Π) for each row, and then the scores of the tails."""
    rows = WhitenedRows.of(normal, block, kernels)
    residual, squares = rows.residual, rows.squares()
    if not tails.size:
        return rows.as_parameters(residual, squares - rows.projectors())
    weight = tails.row_weights(rows)[..., None, :, :]
    scores = rows.as_parameters(weight * residual, weight * squares - rows.projectors())
    return engine_of(normal.cov).xp.concatenate([scores, tails.scores(rows)], -2)
