"""Rows given their observed cells under Σ = WWᵀ + Ψ, on XLA. No p × p matrix is formed for a density.

The quick form inverts each row's precision of its k scores (`scores.py`). That matrix is nearly singular where a row's
cells have little noise and do not tell the factors apart, and does not exist for a cell with no noise. The careful form
takes in one cell at a time, and updates a root S of the scores' covariance (Potter and Stern 1963). With f = Sᵀw and
v = fᵀf + ψ, the cell's innovation e moves the scores by Sf e / v, and S by −Sf fᵀ / (v + √(vψ)).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla
from mvnjax.engines.arrays import constant, dot, indicator
from mvnjax.engines.modes import numpy_rules, varying
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.likelihood.factored import is_faint, is_thin
from mvnjax.likelihood.given import LowRank, Solved
from mvnjax.likelihood.scores import ColumnTerms, Scores, packed_products


def solve_rows(cov: LowRank, residual: Float[Array, "n p"], observed: Bool[Array, "n p"]) -> Solved:
    def quick(scores: Scores, noise: Array) -> Solved:
        """The distance is a sum of squares, which does not cancel as rᵀΨ⁻¹r − bᵀz would."""
        present = indicator(observed, residual.dtype)
        expected = dot(scores.mean.T, cov.loadings.T)
        distance = dot(((residual - expected) * present) ** 2, 1 / noise) + (scores.mean**2).sum(0)
        return Solved(expected, distance, scores.logdet + dot(present, jnp.log(noise)))

    def careful(taken: _Taken) -> Solved:
        return Solved(
            dot(taken.mean.T, cov.loadings.T) + 0 * constant(taken.logdet)[:, None], taken.distance, taken.logdet
        )

    return _by_either_form(cov, residual, observed, quick, careful)


def conditional_covs(cov: LowRank, observed: Bool[Array, "n p"]) -> Float[Array, "n p p"]:
    """0 wherever a cell is observed."""

    def quick(scores: Scores, _: Array) -> Array:
        of_scores = scores.cov[packing(cov.loadings.shape[1]).place].transpose(2, 0, 1)
        return dot(dot(cov.loadings, of_scores), cov.loadings.T)

    def careful(taken: _Taken) -> Array:
        root = dot(cov.loadings, taken.root.transpose(2, 0, 1))
        return dot(root, root.mT) + 0 * taken.logdet[:, None, None]

    covs = _by_either_form(cov, None, observed, quick, careful) + jnp.diag(cov.noise_variances)
    return jnp.where(observed[:, None] | observed[..., None], 0, (covs + covs.mT) / 2)


def conditional_variances(cov: LowRank, observed: Bool[Array, "n p"]) -> Float[Array, "n p"]:
    def quick(scores: Scores, _: Array) -> Array:
        row, column, _ = packing(cov.loadings.shape[1])
        products = packed_products(cov.loadings.T, cov.loadings.T) * (1 + (row != column))[:, None].astype(np.float32)
        return dot(scores.cov.T, products)

    def careful(taken: _Taken) -> Array:
        def add(j: Array, total: Any) -> Any:
            return total + dot(xla.row_of(taken.root.swapaxes(0, 1), j).T, cov.loadings.T) ** 2

        return xla.loop(len(taken.root), add, jnp.zeros(observed.shape, taken.root.dtype) + 0 * taken.logdet[:, None])

    return jnp.where(observed, 0, _by_either_form(cov, None, observed, quick, careful) + cov.noise_variances)


def _by_either_form(
    cov: LowRank, residual: Array | None, observed: Array, quick: Callable[..., Any], careful: Callable[..., Any]
) -> Any:
    """The careful form serves all the rows if one needs it."""
    present = indicator(observed, cov.loadings.dtype)
    values = 0 * present if residual is None else residual
    has_noise = ~is_faint(cov.noise_variances, (cov.loadings**2).sum(1))
    noise = jnp.where(has_noise, cov.noise_variances, 1)
    terms = ColumnTerms.of(jnp.pad(cov.loadings.T, [(0, 1), (0, 0)]), noise)

    # The scores' precision is at least I, so its diagonal bounds its inflation, and mostly settles the matter.
    on_diagonal = np.diagonal(packing(cov.loadings.shape[1]).place)
    fixed = constant(terms)
    precisions = 1 + dot(fixed.products[on_diagonal], present.T)

    def is_inflated() -> Any:
        return is_thin((precisions * fixed.scores(0 * present, present).cov[on_diagonal]).max(initial=1))

    needs_care: Any = xla.switch(xla.largest(is_thin(precisions.max(initial=1))), [lambda: np.False_, is_inflated])
    needs_care |= (observed.any(0) & ~has_noise).any()
    branches = [
        lambda: quick(terms.scores(values, present), noise),
        lambda: jax.checkpoint(lambda *parts: careful(_cell_by_cell(*parts)))(cov, values, observed),
    ]
    return xla.switch(xla.largest(needs_care), branches)


class _Taken(NamedTuple):
    """Each row's scores given the cells that have been taken in."""

    mean: Float[Array, "k n"]
    root: Float[Array, "k k n"]  # S
    distance: Float[Array, " n"]
    logdet: Float[Array, " n"]  # NaN if a cell was determined by those before it


def _least_variances(loadings: Array) -> Array:
    """Above the rounding of the root, and far below that of the covariance itself."""
    return constant((loadings**2).sum(-1)) * np.finfo(loadings.dtype).eps ** 1.5


@jax.custom_jvp
def _cell_by_cell(cov: LowRank, residual: Array, observed: Array) -> _Taken:
    return _in_turn(cov, residual, observed)


@_cell_by_cell.defjvp
@numpy_rules()
def _cell_by_cell_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_Taken, _Taken]:
    """The root has no slope in a noise of 0, so the slopes are taken where each cell has a little."""
    cov, residual, observed = primals
    lent = constant(jnp.maximum(2 * _least_variances(cov.loadings) - cov.noise_variances, 0))
    nearby = LowRank(cov.loadings, cov.noise_variances + lent)
    found, change = jax.jvp(lambda cov, residual: _in_turn(cov, residual, observed), (nearby, residual), tangents[:2])
    is_singular = jnp.isnan(_in_turn(*constant(primals)).logdet)
    return found._replace(logdet=found.logdet + jnp.where(is_singular, np.nan, 0).astype(lent.dtype)), change


@numpy_rules()
def _in_turn(cov: LowRank, residual: Array, observed: Array) -> _Taken:
    p, k = cov.loadings.shape
    dtype = cov.loadings.dtype

    def take_in(old: _Taken, column: tuple[Array, ...]) -> tuple[_Taken, None]:
        loadings, noise, cell, is_seen = column
        along = (old.root * loadings[:, None, None]).sum(0)
        variance = jnp.where(is_seen, (along**2).sum(0) + noise, 1)
        is_determined = is_seen & (variance <= _least_variances(loadings))
        gain = jnp.where(is_seen, (old.root * along).sum(1), 0)
        innovation = jnp.where(is_seen, cell - (old.mean * loadings[:, None]).sum(0), 0)
        noise_sd = jnp.where(noise > 0, jnp.sqrt(jnp.where(noise > 0, noise, 1)), 0)
        return _Taken(
            old.mean + gain * (innovation / variance),
            old.root - gain[:, None] * (along / (variance + jnp.sqrt(variance) * noise_sd)),
            old.distance + innovation**2 / variance,
            old.logdet + jnp.where(is_determined, np.nan, jnp.log(variance)),
        ), None

    # In √p runs of columns, so that a derivative keeps 2√p roots for each row, and not p.
    length = math.isqrt(p)
    columns = cov.loadings, cov.noise_variances, residual.T, observed.T
    runs = [jnp.pad(part, [(0, -p % length)] + [(0, 0)] * (part.ndim - 1)) for part in columns]
    runs = [part.reshape(-(-p // length), length, *part.shape[1:]) for part in runs]
    zero = jnp.zeros(residual.shape[:1], dtype)
    nothing = _Taken(jnp.zeros((k, 1), dtype) + zero, np.eye(k, dtype=dtype)[..., None] + zero, zero, zero)
    take_run = jax.checkpoint(lambda old, run: jax.lax.scan(take_in, old, run))
    return jax.lax.scan(take_run, varying(nothing, *columns), runs)[0]
