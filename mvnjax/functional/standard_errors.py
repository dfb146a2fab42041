"""Standard errors as a pure function."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, correlation, dot, on_host
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.packing import packing
from mvnjax.engines.trees import map_arrays
from mvnjax.engines.types import Array, ArrayLike, Float
from mvnjax.errors import ValidationError
from mvnjax.functional.prepare import as_array, as_blocks, as_table, check_moments, check_ridge
from mvnjax.functional.result import Fit
from mvnjax.inference import coordinates
from mvnjax.inference.clusters import kind_of_error, small_sample_factor, summed_scores
from mvnjax.likelihood import information as info
from mvnjax.likelihood.factored import standardised_normal
from mvnjax.likelihood.moments import StudentMoments
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.student import StudentModel, StudentT, as_model
from mvnjax.likelihood.tails import Tails
from mvnjax.patterns.columns import standardise
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.table import Table
from mvnjax.stored.state import public


@public
class FitErrors(NamedTuple):
    """Standard errors, each shaped like its estimate."""

    mean: Float[Array, "*G p"]
    cov: Float[Array, "p p"]
    correlation: Float[Array, "p p"]


jax.export.register_namedtuple_serialization(FitErrors, serialized_name="mvnjax.FitErrors")


@in_any_mode()
def standard_errors(
    fit: Fit,
    x: ArrayLike | PatternBlocks,
    kind: str = "observed",
    *,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    family: str | StudentT = "t",
) -> FitErrors:
    """The standard errors of a fit: a pytree with `mean`, `cov` and `correlation`, for `jit`, `vmap` and `grad`.

    They are NaN, with derivative 0, if the fit did not converge, and for two columns that no row observes together
    and for a dropped one.

    Args:
        fit: From `fit`. For a batch, `vmap` this function.
        x: What was fitted. `sandwich` and `survey` need the array and not blocks.
        kind: As in `MVNSolution.standard_errors`. Under `jit` it is static.
        weights: As they were for the fit.
        groups: Likewise.
        mask: Likewise.
        cluster: (n,) whole numbers that are equal for the rows of one cluster. The errors are then their sandwich.
        ridge: The fit knows its own. Give it only for one that was stored by a release that did not.
        family: Likewise, if that fit held ν.

    Examples:
        >>> import mvnjax
        >>> x = mvnjax.datasets.apple
        >>> print(mvnjax.standard_errors(mvnjax.fit(x), x).mean.round(2))
        [2.23 2.73]
    """
    kind = kind_of_error(kind, cluster is not None)
    by_row = kind in info.WEIGHT_POWERS
    if not isinstance(fit, Fit) or np.ndim(fit.loglik):
        raise ValidationError("Need one result of mvnjax.fit. For a batch use vmap; a solution has .standard_errors().")
    if by_row and isinstance(x, PatternBlocks):
        raise ValidationError(f"A {kind} standard error needs the array itself. Blocks do not keep its rows.")
    n_groups = None if groups is None else len(fit.mean)
    model = _model_of(fit, family)
    reading = model.reading._replace(needs_rows=by_row or model.reading.needs_rows)
    blocks = as_blocks(x, reading, weights=weights, groups=groups, mask=mask, n_groups=n_groups)
    ridge = check_ridge(ridge, blocks)
    model = dataclasses.replace(model, ridge=jnp.where(ridge > 0, ridge, model.ridge).astype(blocks.dtype))
    estimate = StudentMoments(*check_moments(fit.mean, fit.scatter, blocks), fit.nu)
    clustered = None if cluster is None else _Clustered.of(x, weights, groups, mask, cluster)
    return xla.compile(_errors, ("kind",))(model, blocks, estimate, fit.converged, clustered, kind=kind)


class _Clustered(NamedTuple):
    """The rows in their own order, which the blocks do not keep."""

    table: Table
    observed: Array
    labels: Array

    @classmethod
    def of(cls, x: Any, weights: Any, groups: Any, mask: Any, cluster: ArrayLike) -> "_Clustered":
        table, observed, _ = as_table(x, weights, groups, mask)
        labels = as_array(cluster)
        if labels.shape != observed.shape[:1] or labels.dtype.kind not in "iu":
            raise ValidationError(
                f"cluster must be {len(observed)} whole numbers, one a row, but is {labels.dtype} {labels.shape}."
            )
        return cls(table, observed, np.unique(labels, return_inverse=True)[1] if on_host(labels) else labels)

    def score_products(self, mean: Array, scatter: Array, tails: Tails, blocks: PatternBlocks) -> Array:
        """NaN if some class has a single cluster."""
        n = len(self.labels)
        rows, columns = standardise(self.table, self.observed, blocks.columns.means.shape[0], blocks.dtype)
        if blocks.columns.dropped is not None:
            rows = rows._replace(observed=rows.observed & ~blocks.columns.dropped)
        numbers = jnp.unique(self.labels, return_inverse=True, size=n)[1].astype(np.int32)
        is_used = jnp.zeros((len(columns.means), n), blocks.dtype).at[rows.classes, numbers].add(rows.weights) > 0
        factor = small_sample_factor(is_used.any(0).sum(dtype=blocks.dtype).clip(2))
        scores = summed_scores(standardised_normal(mean, scatter, columns), rows, tails, numbers, n)
        return dot(scores, scores.T) * jnp.where(is_used.sum(1).min() > 1, factor**2, np.nan)


def _model_of(fit: Fit, family: str | StudentT) -> NormalModel:
    """The fit's own model. Only a fit that was stored without one needs the caller's word on ν."""
    named = as_model(family)
    if fit._model is not None:
        return fit._model
    return NormalModel() if fit._student is None else StudentModel(nu=vars(named).get("nu"), is_robust=False)


def _errors(
    model: NormalModel,
    blocks: PatternBlocks,
    estimate: StudentMoments,
    converged: Array,
    clustered: _Clustered | None,
    kind: str,
) -> FitErrors:
    blocks = model.problem(blocks).blocks
    columns = blocks.columns
    row, column, place = packing(blocks.p)
    # A failed fit is swapped for a harmless one, because 0 · NaN would spoil what it shares with others.
    harmless = StudentMoments(columns.center, jnp.diag(columns.scale**2), np.inf)
    estimate = choose(converged, map_arrays(lambda part: part.astype(blocks.dtype), estimate), harmless)
    mean, scatter, _ = estimate
    scatter = columns.without_dropped(scatter, 1)
    estimate = estimate._replace(scatter=scatter)
    dropped = np.zeros(blocks.p, bool) if columns.dropped is None else columns.dropped
    tails = model.tails(estimate, columns)
    rho = correlation(scatter)
    size = mean.size + len(row)
    identity = jnp.eye(size + tails.size, dtype=blocks.dtype)
    lower = xla.cholesky(rho)[0]
    moves = coordinates.unwhiten(identity[:size], lower)

    unseen = (blocks.pairs.counts == 0)[row, column] & (model.ridge == 0)
    matrix = info.information(blocks, model.ridge, mean, scatter, tails, kind == "expected")
    matrix += jnp.pad(info.holding_unseen(lower, blocks, model.ridge), (0, tails.size))
    whiten = xla.cholesky(jnp.where(converged, matrix, identity))[1]
    root = dot(coordinates.with_correlations(tails.for_covariance(moves, identity[size:], rho), rho), whiten.T)
    if kind in info.WEIGHT_POWERS:
        bread = dot(root, whiten)
        if clustered is None:
            meat = info.score_products(blocks, mean, scatter, tails, info.WEIGHT_POWERS[kind])
        else:
            meat = clustered.score_products(mean, scatter, tails, blocks)
        variances = (dot(bread, meat) * bread).sum(1)
    else:
        variances = (root * root).sum(1)
    errors = jnp.where(variances <= 0, 0, jnp.sqrt(jnp.where(variances <= 0, 1, variances)))
    found = coordinates.in_units(errors, mean, scatter * tails.variance_factor)
    seen = converged & ~unseen[place] & ~(dropped | dropped[:, None])
    known = converged & ~dropped, seen & tails.has_covariance, seen
    return FitErrors(*(jnp.where(ok, part, jnp.nan) for ok, part in zip(known, found, strict=True)))
