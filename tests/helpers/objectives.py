"""Each model's objective, written row by row from docs/methods.md, and Newton's distance to its maximum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln


class Objective(NamedTuple):
    deviance: Callable  # of a vector of parameters
    at: np.ndarray  # the estimate
    n_flat: int = 0  # directions that change no distribution, as a rotation of factors does not


def row_terms(mean, cov, x):
    """Each row's log determinant, distance and number of cells."""
    seen = ~np.isnan(x)
    blocks = np.where(seen[:, None] & seen[..., None], cov, np.eye(x.shape[1]))
    residuals = np.where(seen, x - mean, 0)
    distances = (residuals * np.linalg.solve(blocks, residuals[..., None])[..., 0]).sum(1)
    return np.linalg.slogdet(blocks)[1], distances, seen.sum(1)


def normal_deviance(mean, cov, x):
    logdets, distances, _ = row_terms(mean, cov, x)
    return logdets.sum() + distances.sum()


def bulk_variances(x):
    found = []
    for column in x.T:
        cells = column[~np.isnan(column)]
        deviations = abs(cells - np.median(cells))
        shares = np.clip(2 - deviations / np.median(deviations[deviations > 0]) / 5, 0, 1)
        found.append(np.cov(cells, aweights=shares, ddof=0))
    return np.array(found)


def free(solution, x, is_t, holds_nu):
    p, ridge = x.shape[1], solution.ridge
    lower = np.tril_indices(p)
    prior = bulk_variances(x) if is_t else np.nanvar(x, 0)
    estimates_nu = is_t and not holds_nu and solution.nu < np.inf

    def deviance(theta):
        cov = np.zeros((p, p))
        cov[lower] = cov.T[lower] = theta[p : p + len(lower[0])]
        logdets, d, k = row_terms(theta[:p], cov, x)
        total = logdets.sum() + ridge * (np.linalg.slogdet(cov)[1] + np.diag(np.linalg.inv(cov)) @ prior)
        nu = 1 / theta[-1] if estimates_nu else solution.nu
        if nu == np.inf:
            return total + d.sum()

        def surplus(offset):
            return ((nu + k) / (nu + d + offset)).mean() - 1

        offset = brentq(surplus, 0, 1e3) if ridge and surplus(0) > 0 else 0
        densities = gammaln((nu + k) / 2) - gammaln(nu / 2) - k / 2 * np.log(nu)
        return total - 2 * densities.sum() + (nu + k) @ np.log1p((d + offset) / nu) - len(x) * offset

    return Objective(deviance, np.r_[solution.muhat, solution.scatter[lower], [1 / solution.nu] * int(estimates_nu)])


def factors(solution, x):
    p, k = solution.loadings.shape

    def deviance(theta):
        loadings = theta[p : p + p * k].reshape(p, k)
        return normal_deviance(theta[:p], loadings @ loadings.T + np.eye(p) * theta[p + p * k :], x)

    loadings = solution.loadings @ np.linalg.cholesky(solution.factor_correlations)
    noise = solution.noise_variances[: 1 if solution.noise == "equal" else p]
    return Objective(deviance, np.r_[solution.muhat, loadings.ravel(), noise], k * (k - 1) // 2)


def paths(solution, x):
    """A factor model whose free terms are those that have an error in all groups, and whose means are free."""
    fit, p = solution.fit, x.shape[1]
    table = fit.estimates()
    place = {f"v{j}": j for j in range(p)} | {name: p + k for k, name in enumerate(fit.latent)}
    names = [tuple((name[0] if fit.groups else name).split()) for name in table.names]
    fixed = {name for name, error in zip(names, table.standard_error, strict=True) if not error > 0}
    terms = {name: (value, name not in fixed) for name, value in zip(names, table.estimate, strict=True)}
    terms = {term: found for term, found in terms.items() if term[1] != "~"}
    values, is_free = map(np.array, zip(*terms.values(), strict=True))

    def deviance(theta):
        effects, cov = np.eye(p, len(place)), np.zeros((len(place),) * 2)
        values[is_free] = theta[p:]
        for (left, operator, right), value in zip(terms, values, strict=True):
            if operator == "=~":
                effects[place[right], place[left]] = value
            else:
                cov[place[left], place[right]] = cov[place[right], place[left]] = value
        return normal_deviance(theta[:p], effects @ cov @ effects.T, x)

    return Objective(deviance, np.r_[solution.muhat, values[is_free]])


def curvatures_and_step(objective):
    """The Hessian's eigenvalues, lowest first, and Newton's step among those that are not flat."""
    f, at, n_flat = objective
    axes = np.eye(len(at))
    slope = np.array([f(at + 1e-5 * axis) - f(at - 1e-5 * axis) for axis in axes]) / 2e-5
    middle, hessian = f(at), np.zeros((len(at),) * 2)
    for i, j in zip(*np.tril_indices(len(at)), strict=True):
        step = 2e-4 * (axes[i] + axes[j])
        hessian[i, j] = hessian[j, i] = (f(at + step) + f(at - step) - 2 * middle) / 4e-8
    own = np.diag(hessian) / 4
    values, vectors = np.linalg.eigh((hessian - own - own[:, None]) / 2)
    return values, vectors[:, n_flat:] @ (slope @ vectors[:, n_flat:] / values[n_flat:])
