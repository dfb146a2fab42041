"""Standard errors as a pure function."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, correlation, dot
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.trees import map_arrays
from mvnjax.engines.types import Array, ArrayLike, Float
from mvnjax.errors import ValidationError
from mvnjax.functional.clustered import Clustered
from mvnjax.functional.prepare import as_blocks, check_moments, check_ridge
from mvnjax.functional.result import Fit
from mvnjax.inference.clusters import kind_of_error, summed_scores
from mvnjax.inference.sampling import Sampling
from mvnjax.inference.spread import Spread
from mvnjax.likelihood import information as info
from mvnjax.likelihood.factored import standardised_normal
from mvnjax.likelihood.moments import StudentMoments
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.student import StudentModel, StudentT, as_model
from mvnjax.patterns.pattern_blocks import PatternBlocks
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
        raise ValidationError(
            "Need one result of mvnjax.fit; a solution has .standard_errors(). For many tables call "
            "mlest_batch(tables).standard_errors(), or inside jit use vmap."
        )
    if by_row and isinstance(x, PatternBlocks):
        raise ValidationError(f"A {kind} standard error needs the array itself. Blocks do not keep its rows.")
    n_groups = None if groups is None else len(fit.mean)
    model = _model_of(fit, family)
    reading = model.reading._replace(needs_rows=by_row or model.reading.needs_rows)
    blocks = as_blocks(x, reading, weights=weights, groups=groups, mask=mask, n_groups=n_groups)
    ridge = check_ridge(ridge, blocks)
    model = dataclasses.replace(model, ridge=jnp.where(ridge > 0, ridge, model.ridge).astype(blocks.dtype))
    estimate = StudentMoments(*check_moments(fit.mean, fit.scatter, blocks), fit.nu)
    clustered = None if cluster is None else Clustered.of(x, weights, groups, mask, cluster)
    return xla.compile(_errors, ("kind",))(model, blocks, estimate, fit.converged, clustered, kind=kind)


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
    clustered: Clustered | None,
    kind: str,
) -> FitErrors:
    blocks = model.problem(blocks).blocks
    columns = blocks.columns
    # A failed fit is swapped for a harmless one, because 0 · NaN would spoil what it shares with others.
    harmless = StudentMoments(columns.center, jnp.diag(columns.scale**2), np.inf)
    estimate = choose(converged, map_arrays(lambda part: part.astype(blocks.dtype), estimate), harmless)
    mean, scatter, _ = estimate
    scatter = columns.without_dropped(scatter, 1)
    estimate = estimate._replace(scatter=scatter)
    dropped = np.zeros(blocks.p, bool) if columns.dropped is None else columns.dropped
    tails = model.tails(estimate, columns)
    lower = xla.cholesky(correlation(scatter))[0]
    matrix = info.information(blocks, model.ridge, mean, scatter, tails, kind == "expected")
    matrix += jnp.pad(info.holding_unseen(lower, blocks, model.ridge), (0, tails.size))
    spread = Spread.of_definite(jnp.where(converged, matrix, jnp.eye(len(matrix), dtype=blocks.dtype)))
    if clustered is not None:
        rows, of_rows = clustered.rows(blocks)
        numbers, factor = clustered.numbers(rows, len(columns.means))
        scores = factor * summed_scores(standardised_normal(mean, scatter, of_rows), rows, tails, numbers, len(numbers))
        spread = spread.sandwich(dot(scores, scores.T))
    elif kind in info.WEIGHT_POWERS:
        spread = spread.sandwich(info.score_products(blocks, mean, scatter, tails, info.WEIGHT_POWERS[kind]))
    found = Sampling.of(estimate, tails, spread).errors()
    is_unseen = (blocks.pairs.counts == 0) & (model.ridge == 0)
    has_pair = converged & ~is_unseen & ~(dropped | dropped[:, None])
    is_known = converged & ~dropped, has_pair, has_pair
    return FitErrors(*(jnp.where(ok, part, jnp.nan) for ok, part in zip(is_known, found, strict=True)))
