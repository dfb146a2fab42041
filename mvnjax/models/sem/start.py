"""Where a path model's fit begins: rough paths, the variances that they leave, and the intercepts that fit best."""

from collections.abc import Callable

import numpy as np

from mvnjax.engines import NUMPY
from mvnjax.engines.arrays import diagonal, outer, standard_deviations
from mvnjax.engines.sparse import inverse_root, sparse_dot
from mvnjax.engines.types import Array
from mvnjax.errors import ValidationError
from mvnjax.models.sem.coordinates import Coordinates, by_intercepts, mean_slopes
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.stand_ins import LEAST_RESIDUAL, rough_paths
from mvnjax.models.sem.table import ParameterTable
from mvnjax.models.structured.form import Implied

_STRONGEST = 0.65  # correlation of residuals that rest on a stand-in
_THINNEST = 0.02  # of the free covariance in any direction, if the fixed values allow that
_INSISTENCE = 1e4  # the weight of a start that the model gives, beside ours for an equal parameter


def starting_point(table: ParameterTable, free: Implied, center: np.ndarray, attempt: int = 0) -> Coordinates:
    """The free means are around `center`. Attempts differ as in `rough_paths`, and from 2 on are also scattered."""
    form = table.form()
    cells = form.cells
    given = np.where(table.is_free, table.starts, table.fixed)
    groups = zip(given, np.asarray(free.cov), strict=True)
    paths, cov = np.stack([rough_paths(table, form, *group, attempt) for group in groups], 1)
    sd = standard_deviations(cov)
    units = cells.units(sd)
    wanted = np.where(cells.is_path, paths[:, cells.target, cells.source], 0)
    if attempt > 1:
        factors, shifts = np.random.default_rng(attempt).uniform(-1, 1, (2, len(table.terms)))
        wanted = wanted * (1 + 0.3 * factors) + 0.2 * units * shifts * cells.is_path

    weights = np.where(np.isnan(table.starts), 1, _INSISTENCE) / units
    scale = units.flat[table.leading]
    design = (table.weights * weights[..., None] * scale).reshape(-1, len(scale))
    root = inverse_root(sparse_dot(design.T, design) * (1 + 1e-14 * np.eye(len(scale))))

    def nearest(wanted: np.ndarray) -> np.ndarray:
        """The parameters whose terms come nearest to these, or to the model's own starts."""
        gaps = (np.where(np.isnan(given), wanted, given) - table.fixed) * weights
        return np.asarray(scale * (root @ (gaps.ravel() @ design) @ root))

    residual_cov = _residual_cov(form, form.matrices(form.values(nearest(wanted)))[0], cov)
    wanted = np.where(cells.is_covariance, residual_cov[:, cells.target, cells.source], wanted)
    theta = _made_definite(form, wanted, nearest, free.cov)
    misfit = (center + free.mean - form.moments(theta).mean) / sd[:, : form.p]
    moves = by_intercepts(form, mean_slopes(form, theta, sd) * scale, misfit.reshape(-1, 1))
    return Coordinates.around(table, theta + scale * moves[:, 0], center, sd)


def _made_definite(
    form: PathForm, wanted: np.ndarray, nearest: Callable[[np.ndarray], np.ndarray], free_cov: Array
) -> np.ndarray:
    """The parameters once the covariances have shrunk, and then the variances grown, as far as need be."""
    cells = form.cells
    fallback = None
    for step in range(40):
        factors = np.where(cells.is_variance, 2.0 ** max(0, step - 4), 0.6 ** (step * cells.is_covariance))
        theta = nearest(wanted * factors)
        implied = form.moments(theta).cov
        if _is_definite(implied - _THINNEST * free_cov):
            return theta
        if fallback is None and _is_definite(implied * (1 - 1e-9 * np.eye(form.p))):
            fallback = theta
    if fallback is None:
        raise ValidationError(
            "The model's fixed values and starts make its covariance singular or indefinite. Free a variance that is "
            "fixed at 0 or below, or a covariance or feedback loop that is fixed too high. With auto=False, a "
            "variance is 0 unless it is written."
        )
    return fallback


def _is_definite(covs: Array) -> bool:
    return all(np.isfinite(NUMPY.cholesky(cov)[0]).all() for cov in covs)


def _residual_cov(form: PathForm, paths: Array, cov: np.ndarray) -> np.ndarray:
    """S, given A and C. What rests on a stand-in is kept within bounds."""
    v = cov.shape[-1]
    without = np.eye(v) - paths
    found = without @ cov @ without.mT
    is_rough = np.asarray(without[..., form.p :].any(-1))
    shares = diagonal(found) / diagonal(cov)
    variances = diagonal(cov) * np.where(is_rough, shares.clip(LEAST_RESIDUAL, 1), shares.clip(1e-12))
    most = np.where(is_rough[..., None] | is_rough[..., None, :], _STRONGEST, 1)
    units = outer(variances**0.5)
    return np.where(np.eye(v, dtype=bool), 1, (found / units).clip(-most, most)) * units
