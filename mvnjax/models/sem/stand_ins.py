"""Rough paths for one group, from its free covariance.

Each latent variable stands in as the first principal axis of its indicators. That gives all the variables one
covariance, from which regressions give the other paths. `given` has each term's value, or NaN if that is left to us.
"""

import numpy as np

from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.table import ParameterTable

LEAST_RESIDUAL = 0.1  # of a variance, for what rests on a stand-in
_STRONGEST = 0.9  # correlation, likewise


def rough_paths(
    table: ParameterTable, form: PathForm, given: np.ndarray, free_cov: np.ndarray, attempt: int
) -> tuple[np.ndarray, np.ndarray]:
    """A, and a covariance of all the variables.

    Attempt 1 finds the paths by instrumental variables. With feedback the likelihood falls without limit where I − A is
    singular, so no climb from attempt 0 reaches a maximum on the other side, and this start may lie there.
    Each later one turns each factor towards another of its items, the weakest first.
    """
    by_instruments = attempt == 1
    is_path, _, target, source = form.cells
    is_loading = np.array([term.operator == "=~" for term in table.terms])
    is_phantom = np.isin(source, source[is_loading], invert=True) & (source >= form.p)  # it has only regressions
    is_loading = (is_loading | (is_path & is_phantom)) & (given != 0)
    paths, cov = _with_factors(table, form, is_loading, given, free_cov, attempt)
    is_given = is_path & ~np.isnan(given)
    paths[target[is_given], source[is_given]] = given[is_given]
    is_slope = is_path & ~is_given & ~is_loading
    instruments = np.flatnonzero(np.isin(np.arange(len(cov)), target[is_path], invert=True) & by_instruments)
    sd = standard_deviations(cov)
    for outcome in np.unique(target[is_slope]):
        x = source[is_slope & (target == outcome)]
        left = (cov[outcome] - cov @ paths[outcome]) / sd
        paths[outcome, x] = _slopes(correlation(cov), left, x, instruments, form.p) / sd[x]
    if len(form.mediators) > 1 and not by_instruments:  # least squares overstates the gain of a feedback loop
        gain = abs(np.linalg.eigvals(np.nan_to_num(abs(paths * sd / sd[:, None])).clip(max=1e9))).max()
        paths[target[is_slope], source[is_slope]] /= max(1, 3 * gain)
    return paths, cov


def _with_factors(
    table: ParameterTable,
    form: PathForm,
    is_loading: np.ndarray,
    given: np.ndarray,
    free_cov: np.ndarray,
    attempt: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The loadings in A, and the covariance. A factor of factors comes after those."""
    _, _, target, source = form.cells
    p = form.p
    v = len(table.roles.variables)
    cov = np.eye(v)
    cov[:p, :p] = free_cov
    paths = np.zeros((v, v))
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
        if attempt == 1 and len(items) > 1:
            axis = axis[0] * _instrumented_loadings(rho[:, :p], items)
        elif attempt > 1 and len(items) > 1:
            axis = _as_axis(_STRONGEST * rho[np.argsort(abs(axis), kind="stable")[(attempt - 2) % len(items)], items])
        loadings = axis * shares[items]
        variance = given[form.variances[factor]]
        if np.isnan([variance, *given[terms]]).all():  # another group may set its scale
            variance = table.fixed[:, form.variances[factor]].max()
        scale = _factor_scale(loadings, given[terms] / sd[items], variance, sd[items])
        with_others = (axis @ rho / (axis @ axis)).clip(-_STRONGEST, _STRONGEST)
        with_others[items] = axis.clip(-1, 1)
        with_others[len(table.roles.observed) : p] = 0  # an auxiliary column goes only with residuals
        cov[factor] = cov[:, factor] = scale * with_others * sd
        cov[factor, factor] = scale**2
        paths[items, factor] = loadings * sd[items] / scale
    return paths, cov


def _slopes(rho: np.ndarray, with_outcome: np.ndarray, x: np.ndarray, instruments: np.ndarray, p: int) -> np.ndarray:
    """Two-stage least squares on the standardised variables x, or plain if the instruments are too few."""
    z = instruments if len(instruments) >= len(x) else x
    values, axes = np.linalg.eigh(rho[np.ix_(z, z)])
    least = 1e-12 if z.max() < p else LEAST_RESIDUAL
    whiten = axes.T / values.clip(least)[:, None] ** 0.5
    design = whiten @ rho[np.ix_(z, x)] if z is instruments else np.linalg.inv(whiten).T
    return np.linalg.lstsq(design, whiten @ with_outcome[z])[0]


def _instrumented_loadings(rho: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Each item's over the first one's, from their correlations with all other columns (Hägglund 1982)."""
    instruments = rho[0] * (np.arange(rho.shape[1]) != items[:, None]) * (np.arange(rho.shape[1]) != items[0])
    return np.nan_to_num((instruments * rho).sum(1) / (instruments @ rho[0]), nan=1).clip(-10, 10)


def _principal_axis(rho: np.ndarray) -> np.ndarray:
    """Standardised loadings, with each item's strongest correlation as its communality."""
    if len(rho) == 1:
        return np.ones(1)
    apart = rho - np.eye(len(rho))
    values, axes = np.linalg.eigh(apart + np.diag(abs(apart).max(0)))
    return _as_axis(axes[:, -1] * np.sqrt(max(values[-1], 0)))


def _as_axis(axis: np.ndarray) -> np.ndarray:
    """With the first loading positive, and none near 0 or 1."""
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
