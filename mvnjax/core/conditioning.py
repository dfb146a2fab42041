"""One block's rows given their observed cells: the kernel under the likelihood pass."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from mvnjax.core.arrays import AnyArray, add_up, constant, dot, namespace, one_hot
from mvnjax.core.blocks import Block
from mvnjax.core.kernels import IN_BOUNDS, cholesky, packing, sweep, take


class Normal(NamedTuple):
    """A normal distribution with one mean per class, factored once for all blocks."""

    mean: Float[Array, "G p"]
    cov: Float[Array, "p p"]
    lower: Float[Array, "p p"]  # L, with Σ = LLᵀ
    whiten: Float[Array, "p p"]  # L⁻¹
    precision: Float[Array, "p p"]  # Ω
    logdet: Float[Array, ""]
    inflation: Float[Array, ""]  # the largest variance inflation factor, Σ_jj Ω_jj


def factor(mean: AnyArray, cov: AnyArray) -> Normal:
    lower, whiten = cholesky(cov)
    precision = dot(whiten.T, whiten)
    logdet = 2 * namespace(cov).log(lower.diagonal()).sum()
    return Normal(mean, cov, lower, whiten, precision, logdet, (cov * precision).diagonal().max())


def is_delicate(normal: Normal) -> Bool[Array, ""]:
    """Whether to avoid the missing side, which starts from Ω and so loses digits faster as Σ nears singularity."""
    return constant(normal.inflation) > np.finfo(normal.cov.dtype).eps ** -0.4


class Conditioned(NamedTuple):
    residual: Float[Array, "p depth lanes"]  # y − μ, with expectations for the missing cells
    distance: Float[Array, "depth lanes"]  # r_Oᵀ Σ_OO⁻¹ r_O
    logdet: Float[Array, " lanes"]  # log|Σ_OO|
    variance: Float[Array, "p lanes"]  # of each missing cell; 0 for observed ones
    cov_sum: Float[Array, "p p"]  # the lower triangle of Σ weight · Cov[y | observed]


def _residual(normal: Normal, block: Block) -> Array:
    n_classes = len(normal.mean)
    means = normal.mean[0][:, None, None]
    if n_classes > 1:
        membership = one_hot(block.classes.ravel(), n_classes).astype(means.dtype)
        means = dot(normal.mean.T, membership).reshape(block.values.shape)
    return jnp.where(block.observed[:, None], block.values - means, 0)


def condition_with_covariances(normal: Normal, block: Block) -> tuple[Array, Float[Array, "entries lanes"]]:
    """The filled residuals of a block, and each pattern's packed Cov[y | observed]."""
    given, cov = _sweep_observed(normal, block, _residual(normal, block))
    return given.residual, cov


def condition(normal: Normal, block: Block, widths: tuple[int, ...]) -> Conditioned:
    """Condition every row of a block on its observed cells."""
    residual = _residual(normal, block)
    if not widths:
        return _from_observed_side(normal, block, residual)
    delicate = unvmap_any(is_delicate(normal))
    kernels: list[Callable[..., Conditioned]] = [
        *(partial(_from_missing_side, width) for width in widths),
        _from_observed_side,
    ]
    return lax.switch(jnp.where(delicate, len(widths), block.kernel), kernels, normal, block, residual)


def _from_observed_side(normal: Normal, block: Block, residual: Array) -> Conditioned:
    return _sweep_observed(normal, block, residual)[0]


def _sweep_observed(normal: Normal, block: Block, residual: Array) -> tuple[Conditioned, Array]:
    """Sweep Σ on the observed columns: p³ per pattern, with no indexing by pattern."""
    p, _, lanes = residual.shape
    row, column, place = packing(p)
    triangle = jnp.broadcast_to(take(normal.cov, (row, column))[:, None], (len(row), lanes))
    swept = sweep(triangle, residual.swapaxes(0, 1), block.observed)
    solved = swept.rows.swapaxes(0, 1)
    cov = jnp.where(take(block.observed, row) | take(block.observed, column), 0, swept.triangle)
    return Conditioned(
        jnp.where(block.observed[:, None], residual, -solved),
        add_up(residual * solved),
        swept.logdet,
        take(cov, np.diagonal(place)),
        jnp.tril(take(dot(cov, add_up(block.weights)), place)),
    ), cov


def _from_missing_side(width: int, normal: Normal, block: Block, residual: Array) -> Conditioned:
    """Sweep Ω_MM: m³ per pattern. With g = Ωr and C = Ω_MM⁻¹, the missing cells expect −C g_M."""
    p, depth, lanes = residual.shape
    row, column, place = packing(width)
    index, lane = block.missing_first[:width], jnp.arange(lanes, dtype=np.int32)
    missing = np.arange(width, dtype=np.int32)[:, None] < block.n_missing
    entries = take(index, row) * p + take(index, column)
    cells = (index * depth + np.arange(depth, dtype=np.int32)[:, None, None]) * lanes + lane
    pull = dot(normal.precision, residual.reshape(p, -1)).reshape(residual.shape)
    pull_missing = take(pull.ravel(), cells)
    swept = sweep(take(normal.precision.ravel(), entries), pull_missing, missing)
    fill = jnp.where(missing, -swept.rows, 0)
    cov = jnp.where(take(missing, row), -swept.triangle, 0)

    def spread(target: Array, places: Array, values: Array) -> Array:
        return target.ravel().at[places.ravel()].add(values.ravel(), **IN_BOUNDS).reshape(target.shape)

    return Conditioned(
        spread(residual, cells, fill),
        add_up(residual * pull) + add_up((fill * pull_missing).swapaxes(0, 1)),
        normal.logdet + swept.logdet,
        spread(jnp.zeros_like(residual[:, 0]), index * lanes + lane, take(cov, np.diagonal(place))),
        spread(jnp.zeros_like(normal.cov), entries, cov * add_up(block.weights)),
    )
