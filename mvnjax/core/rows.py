"""The likelihood pass with its results kept row by row."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from mvnjax.core.arrays import AnyArray, correlation, namespace, on_host, standard_deviations
from mvnjax.core.blocks import Block, PatternBlocks
from mvnjax.core.conditioning import condition, factor
from mvnjax.core.flat import FlatPatterns, TooDelicate, is_light
from mvnjax.core.likelihood import check_moments, standardised_normal
from mvnjax.core.patterns import find_runs
from mvnjax.core.prepare import as_table, row_blocks


class RowTerms(NamedTuple):
    """What each row looks like given its observed cells, in the data's own units."""

    filled: AnyArray  # (n, p): observed cells as they were, expectations elsewhere
    variance: AnyArray  # (n, p): conditional; 0 for observed cells
    distance: AnyArray  # (n,): r_Oᵀ Σ_OO⁻¹ r_O
    logdet: AnyArray  # (n,): log|Σ_OO|


def row_terms(mean: Any, cov: Any, x: Any) -> RowTerms:
    """NumPy arrays if every input is concrete, else traced ones."""
    table, observed, dtype = as_table(x)
    if dtype == np.float64 and namespace(mean, cov, x) is np:
        with contextlib.suppress(TooDelicate), np.errstate(all="ignore"):
            if (terms := _light_terms(np.asarray(mean, float), np.asarray(cov, float), table.values)) is not None:
                return terms
    blocks, seating = row_blocks(table, observed, 1, dtype)
    places = seating.places()
    terms = RowTerms(*(_by_row(term, places) for term in _terms_by_place(*check_moments(mean, cov, blocks), blocks)))
    return terms._replace(filled=namespace(terms.filled).where(observed, table.values.astype(dtype), terms.filled))


def _light_terms(mean: np.ndarray, cov: np.ndarray, x: np.ndarray) -> RowTerms | None:
    """In NumPy. None if the table is not light, or if there is a fault for the compiled pass to report."""
    runs, p = find_runs(np.isnan(x)).widest_first(), x.shape[1]
    if (mean.shape, cov.shape) != ((p,), (p, p)) or not is_light(runs, runs.sizes):
        return None
    sd, rows = standard_deviations(cov), x[runs.order]
    normal, missing = factor(mean[None], correlation((cov + cov.T) / 2)), np.isnan(rows)
    patterns, residual, variance = FlatPatterns(runs), np.where(missing, 0, (rows - mean) / sd), np.zeros(x.shape)
    if not np.isfinite(normal.logdet + residual.sum()):
        return None
    entries, logs = patterns.fill(normal, residual)
    variance.ravel()[patterns.cells] = entries[patterns.cell_entries]
    logdet = normal.logdet + np.bincount(patterns.pivot_runs, logs, len(runs.sizes)) + 2 * ~runs.missing @ np.log(sd)
    terms = (
        np.where(missing, mean + sd * residual, rows),
        variance * sd**2,
        ((residual @ normal.whiten.T) ** 2).sum(1),
        logdet.repeat(runs.sizes),
    )
    back = np.argsort(runs.order)
    return RowTerms(*(term[back] for term in terms))


def class_deviances(means: Array, covs: Array, x: Any) -> AnyArray:
    """(n, G): −2 log density of each row's observed cells under each class, without the 2π term."""
    table, observed, dtype = as_table(x)
    blocks, seating = row_blocks(table, observed, 1, dtype)
    check_moments(np.empty(means.shape[1:]), np.empty(covs.shape[-2:]), blocks)
    return _by_row(_deviances_by_place(means, covs, blocks), seating.places())


def _by_row(term: Array, places: np.ndarray) -> AnyArray:
    return (np.asarray(term) if on_host(term) else term)[places]


@jax.jit
def _deviances_by_place(means: Array, covs: Array, blocks: PatternBlocks) -> Array:
    def deviance(g: Array) -> Array:
        terms = _terms_by_place(means[g], covs if covs.ndim == 2 else covs[g], blocks)
        return terms.distance + terms.logdet

    return lax.map(deviance, jnp.arange(len(means))).T


@jax.jit
def _terms_by_place(mean: Array, cov: Array, blocks: PatternBlocks) -> RowTerms:
    normal, columns = standardised_normal(mean, cov, blocks), blocks.columns

    def terms(block: Block) -> RowTerms:
        given = condition(normal, block, blocks.layout.widths)
        residual = given.residual.transpose(1, 2, 0)
        logdet = given.logdet + 2 * (block.observed.T * jnp.log(columns.scale)).sum(1)
        return RowTerms(
            mean.astype(blocks.dtype) + columns.scale * residual,
            jnp.broadcast_to(given.variance.T * columns.scale**2, residual.shape),
            given.distance,
            jnp.broadcast_to(logdet, given.distance.shape),
        )

    stacked = lax.map(jax.checkpoint(terms), blocks.stack)
    return RowTerms(*(jnp.where(columns.valid, term, jnp.nan).reshape(-1, *term.shape[3:]) for term in stacked))


def conditional_mean(mean: ArrayLike, cov: ArrayLike, x: ArrayLike) -> Float[Array, "n p"]:
    """`x` with each missing cell replaced by its expectation given the row's observed cells.

    Observed cells are returned as they are, and a row with no value gets the mean.

    Args:
        mean: (p,).
        cov: (p, p), positive definite.
        x: An (n, p) array with NaN for missing cells.
    """
    return jnp.asarray(row_terms(mean, cov, x).filled)
