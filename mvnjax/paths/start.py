"""Where a path model's fit begins, from each group's free mean and covariance.

Each latent variable stands in as the first principal axis of its indicators. That gives all the variables one
covariance, from which regressions give the paths, and their residuals the variances.
"""

import numpy as np

from mvnjax.engines import NUMPY
from mvnjax.engines.arrays import correlation, diagonal, outer, standard_deviations
from mvnjax.errors import ValidationError
from mvnjax.paths.coordinates import Coordinates, by_intercepts, mean_slopes
from mvnjax.paths.form import PathForm
from mvnjax.paths.table import ParameterTable
from mvnjax.structured.form import Implied

_STRONGEST = 0.9  # correlation, for what only stands in
_LEAST_RESIDUAL = 0.1  # of a variance, likewise
_THINNEST = 0.02  # of the free covariance in any direction, if the fixed values allow that
_INSISTENCE = 1e4  # the weight of a start that the model gives, beside ours for an equal parameter


def starting_point(table: ParameterTable, free: Implied, center: np.ndarray, attempt: int = 0) -> Coordinates:
    """The free means are around `center`.

    The second attempt finds the paths by instrumental variables, which can reach a maximum that a pole parts from the
    first. Later ones scatter the paths at random.
    """
    form = table.form()
    cells = form.cells
    given = np.where(table.is_free, table.starts, table.fixed)
    paths, cov = np.stack(
        [_stand_ins(table, form, *pair, attempt == 1) for pair in zip(given, free.cov, strict=True)], 1
    )
    sd = standard_deviations(cov)
    units = cells.units(sd)
    wanted = np.where(cells.is_path, paths[:, cells.target, cells.source], 0)
    if attempt > 1:
        rng = np.random.default_rng(attempt)
        wanted = wanted * rng.uniform(0.3, 1.5, len(cells.target)) + 0.2 * units * rng.standard_normal(
            len(cells.target)
        )

    weights = np.where(np.isnan(table.starts), 1, _INSISTENCE) / units
    scale = units.flat[table.leading]
    design = (table.weights * weights[..., None] * scale).reshape(-1, len(scale))
    projection = np.linalg.solve(design.T @ design, design.T)

    def nearest(wanted: np.ndarray) -> np.ndarray:
        """The parameters whose terms come nearest to these, or to the model's own starts."""
        return scale * (projection @ ((np.where(np.isnan(given), wanted, given) - table.fixed) * weights).ravel())

    residual_cov = _residual_cov(form, form.matrices(form.values(nearest(wanted)))[0], cov)
    residuals = residual_cov[:, cells.target, cells.source] * cells.is_covariance
    theta = None
    for step in range(40):  # first the covariances shrink, and then the variances grow
        factors = np.where(cells.is_variance, 2.0 ** max(0, step - 4), 0.6**step)
        tried = nearest(np.where(cells.is_covariance, residuals * factors, wanted))
        implied = form.moments(tried).cov
        if _is_definite(implied - _THINNEST * free.cov):
            theta = tried
            break
        if theta is None and _is_definite(implied - 1e-9 * implied * np.eye(form.p)):
            theta = tried
    if theta is None:
        raise ValidationError(
            "The model's fixed values and starts make its covariance singular or indefinite. Free a variance that is "
            "fixed at 0 or below, or a covariance or feedback loop that is fixed too high."
        )
    misfit = (center + free.mean - form.moments(theta).mean) / sd[:, : form.p]
    moves = by_intercepts(form, mean_slopes(form, theta, sd) * scale, misfit.reshape(-1, 1))
    return Coordinates.around(table, theta + scale * moves[:, 0], center, sd)


def _is_definite(covs: np.ndarray) -> bool:
    return all(np.isfinite(NUMPY.cholesky(cov)[0]).all() for cov in covs)


def _stand_ins(
    table: ParameterTable, form: PathForm, given: np.ndarray, free_cov: np.ndarray, by_instruments: bool
) -> tuple[np.ndarray, np.ndarray]:
    """One group's paths A, and a covariance of all its variables. `given` has NaN for a term that is left to us."""
    _, _, target, source = form.cells
    p = form.p
    v = len(table.roles.variables)
    cov = np.eye(v)
    cov[:p, :p] = free_cov
    paths = np.zeros((v, v))
    is_loading = np.array([term.operator == "=~" for term in table.terms]) & (given != 0)
    shares = np.bincount(target[is_loading], minlength=v).clip(1) ** -0.5
    is_known = np.arange(v) < p
    while not is_known.all():
        unknown = np.flatnonzero(~is_known)
        factor = unknown[np.bincount(source[is_loading & ~is_known[target]], minlength=v)[unknown].argmin()]
        terms = np.flatnonzero(is_loading & (source == factor) & is_known[target])
        is_known[factor] = True
        if not len(terms):
            continue
        items = target[terms]
        sd = standard_deviations(cov)
        rho = cov[items] / sd[items, None] / sd
        axis = _principal_axis(rho[:, items])
        if by_instruments and len(items) > 1:
            axis = axis[0] * _instrumented_loadings(rho[:, :p], items)
        loadings = axis * shares[items]
        scale = _factor_scale(loadings, given[terms] / sd[items], given[form.places[v + factor, factor]], sd[items])
        with_others = (axis @ rho / (axis @ axis)).clip(-_STRONGEST, _STRONGEST)
        with_others[items] = axis.clip(-1, 1)
        with_others[len(table.roles.observed) : p] = 0  # an auxiliary column goes only with residuals
        cov[factor] = cov[:, factor] = scale * with_others * sd
        cov[factor, factor] = scale**2
        paths[items, factor] = loadings * sd[items] / scale

    is_given = form.cells.is_path & ~np.isnan(given)
    paths[target[is_given], source[is_given]] = given[is_given]
    is_slope = form.cells.is_path & ~is_given & ~is_loading
    is_instrument = np.isin(np.arange(v), target[form.cells.is_path], invert=True) & by_instruments
    sd = standard_deviations(cov)
    for outcome in np.unique(target[is_slope]):
        x = source[is_slope & (target == outcome)]
        left = (cov[outcome] - cov @ paths[outcome]) / sd
        paths[outcome, x] = _slopes(correlation(cov), left, x, np.flatnonzero(is_instrument), p) / sd[x]
    if len(form.mediators) > 1 and not by_instruments:  # least squares overstates the gain of a feedback loop
        gain = abs(np.linalg.eigvals(abs(paths * sd / sd[:, None]).clip(max=1e9))).max()
        paths[target[is_slope], source[is_slope]] /= max(1, 3 * gain)
    return paths, cov


def _slopes(rho: np.ndarray, with_outcome: np.ndarray, x: np.ndarray, instruments: np.ndarray, p: int) -> np.ndarray:
    """Two-stage least squares on the standardised variables x, or plain if the instruments are too few."""
    z = instruments if len(instruments) >= len(x) else x
    values, axes = np.linalg.eigh(rho[np.ix_(z, z)])
    least = 1e-12 if z.max() < p else _LEAST_RESIDUAL
    whiten = axes.T / values.clip(least)[:, None] ** 0.5
    design = whiten @ rho[np.ix_(z, x)] if z is instruments else np.linalg.inv(whiten).T
    return np.linalg.lstsq(design, whiten @ with_outcome[z])[0]


def _instrumented_loadings(rho: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Each item's over the first one's, from their correlations with all other columns (Hägglund 1982)."""
    instruments = rho[0] * (np.arange(rho.shape[1]) != items[:, None]) * (np.arange(rho.shape[1]) != items[0])
    return np.nan_to_num((instruments * rho).sum(1) / (instruments @ rho[0]), nan=1).clip(-10, 10)


def _principal_axis(rho: np.ndarray) -> np.ndarray:
    """Standardised loadings, with each item's strongest correlation as its communality. The first is positive."""
    if len(rho) == 1:
        return np.ones(1)
    apart = rho - np.eye(len(rho))
    values, axes = np.linalg.eigh(apart + np.diag(abs(apart).max(0)))
    axis = axes[:, -1] * np.sqrt(max(values[-1], 0))
    return np.where((axis < 0) == (axis[0] < 0), 1, -1) * abs(axis).clip(0.1, _STRONGEST)


def _factor_scale(loadings: np.ndarray, given: np.ndarray, variance: float, sd: np.ndarray) -> float:
    """A factor's standard deviation, negative if it runs against its axis. `given` loadings are in the items' `sd`."""
    is_given = ~np.isnan(given)
    sign = -1 if loadings[is_given] @ given[is_given] < 0 else 1
    if variance > 0:
        return sign * variance**0.5
    if is_given.any():
        return sign * float(np.linalg.norm(loadings[is_given]) / np.linalg.norm(given[is_given]))
    return float(np.mean(abs(loadings) * sd))


def _residual_cov(form: PathForm, paths: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """S, given A and C. What rests on a stand-in is kept within bounds."""
    v = cov.shape[-1]
    without = np.eye(v) - paths
    found = without @ cov @ without.mT
    is_rough = without[..., form.p :].any(-1)
    shares = diagonal(found) / diagonal(cov)
    variances = diagonal(cov) * np.where(is_rough, shares.clip(_LEAST_RESIDUAL, 1), shares.clip(1e-12))
    most = np.where(is_rough[..., None] | is_rough[..., None, :], _STRONGEST**4, 1)
    units = outer(variances**0.5)
    return np.where(np.eye(v, dtype=bool), 1, (found / units).clip(-most, most)) * units
