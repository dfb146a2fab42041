"""Where the factor model's solver begins, and where it goes on from a saddle."""

from typing import Protocol

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import choose, dot, inner, ratio
from mvnjax.engines.types import Array, Float
from mvnjax.likelihood.scores import ColumnTerms
from mvnjax.patterns.columns import Columns

_SPARE_AXES = 10
_POWER_STEPS = 3


class FactorData(Protocol):
    """What a start reads of a `FactorProblem`."""

    @property
    def k(self) -> int: ...
    @property
    def has_equal_noise(self) -> bool: ...
    @property
    def columns(self) -> Columns: ...
    @property
    def values(self) -> Array: ...
    @property
    def present(self) -> Array: ...
    @property
    def weights(self) -> Array: ...
    @property
    def weight(self) -> Array: ...
    @property
    def share(self) -> Array: ...
    @property
    def noise_unit(self) -> Array: ...


def principal_start(data: FactorData, least_noise: float) -> tuple[Float[Array, "k+1 p"], Float[Array, " p"]]:
    """The leading principal components of the table with means in its holes, and the variance that they leave."""
    xp = engine_of(data.values).xp
    k = data.k
    unit = data.noise_unit
    variances = data.columns.variances
    values, axes = _leading_axes(data, data.values, unit, k + 1)
    loadings = axes[:k] * xp.sqrt(values[:k, None] * unit)
    left = (variances - (loadings**2).sum(0)) / unit
    if data.has_equal_noise:  # the next eigenvalue stands in where rounding has lost the difference
        mean_left = xp.maximum(inner(data.share, left), values[k] * data.share.max()) / data.share.sum()
        left = mean_left + 0 * left
    else:
        left = xp.maximum(left, 10 * least_noise)
    return xp.concatenate([loadings, data.columns.means * (variances > 0)]), choose(left > 0, left, 1)


def with_missed_factor(data: FactorData, coefficients: Array, psi: Array) -> Float[Array, "2 k+1 p"]:
    """Two trial coefficients that take up the leading direction of the residuals, in units of the noise.

    The first has it in place of the weakest factor. The second adds it to the factor that is weakest in its columns.
    """
    engine = engine_of(coefficients, data.values)
    xp = engine.xp
    scores = ColumnTerms.of(coefficients, psi).scores(data.values, data.present).mean
    residuals = dot(xp.concatenate([scores, xp.ones_like(scores[:1])]).T, coefficients)
    residuals -= data.values
    residuals *= data.present
    values, axes = _leading_axes(data, residuals, psi, 1)
    missed = axes[0] * xp.sqrt(xp.maximum(values[0] - 1, 0) * psi)

    loadings = coefficients[:-1]
    mean = coefficients[-1:]
    weakest = engine.eigh(dot(loadings / psi, loadings.T))[1][:, -1:]
    weakest_there = engine.eigh(dot(loadings * axes[0] ** 2 / psi, loadings.T))[1][:, -1:]
    trials = loadings + weakest * (missed - dot(weakest.T, loadings)), loadings + weakest_there * missed
    return xp.stack([xp.concatenate([trial, mean]) for trial in trials])


def _leading_axes(
    data: FactorData, cells: Array, unit: Array, k: int
) -> tuple[Float[Array, " k"], Float[Array, "k p"]]:
    """Eigenvalues and vectors of the cells' mean products, in these units of variance, with 0 in the holes.

    They come from subspace iteration (Halko, Martinsson and Tropp 2011).
    """
    engine = engine_of(cells)
    p = cells.shape[1]
    gain = ratio((data.share > 0) / unit**0.5, data.share**0.5)  # it undoes what the holes take from a variance

    def refine(step: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        scores = dot(found[1] * gain, cells.T) * (data.weights / data.weight)
        return engine.svd(dot(scores, cells) * gain)

    probes = np.random.default_rng(0).standard_normal((min(k + _SPARE_AXES, p), p), cells.dtype) + 0 * gain
    values, axes = engine.loop(_POWER_STEPS + 1, refine, (probes[:, 0], probes))
    return values[:k], axes[:k] * (data.share > 0)
