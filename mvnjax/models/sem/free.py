"""The free model of each group, from which a path model starts and against which it is tested."""

from typing import NamedTuple

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.inference.definite import repaired
from mvnjax.models.sem.study import Study
from mvnjax.models.structured.form import Implied
from mvnjax.solvers.driver import climb
from mvnjax.solvers.em import DEFAULT_SOLVER


class FreeFit(NamedTuple):
    """Each group's own mean, around the study's center, and covariance."""

    mean: np.ndarray
    cov: np.ndarray
    loglik: float  # NaN if some group has no maximum


def fit_free(study: Study, progress: Progress, start: Implied | None = None) -> FreeFit:
    """What a group never observes follows the regressions of all rows together. Only starts rest on that."""
    pooled = None if study.is_given.all() else fit_free(study.part(slice(None)), progress)
    progress.topic = "the free model, "
    fits = []
    for g, (group, rows, is_given) in enumerate(zip(study.groups, study.members, study.is_given, strict=True)):
        problem = group if is_given.all() else study.part(rows, is_given).groups[0]
        given = start and problem.standardised((start.mean[[g]][:, is_given], start.cov[g][is_given][:, is_given]))
        found = climb(NUMPY, problem, DEFAULT_SOLVER, progress, given)
        loglik = found.loglik if found.loglik is not None and found.status == "converged" else np.nan
        fit = FreeFit(found.parameters.mean[0], found.parameters.cov, loglik)
        fits.append(fit if pooled is None or is_given.all() else _completed(fit, is_given, study, pooled))
    progress.topic = ""
    means, covs, logliks = zip(*fits, strict=True)
    return FreeFit(np.array(means), np.array(covs), sum(logliks))


def _completed(fit: FreeFit, is_given: np.ndarray, study: Study, pooled: FreeFit) -> FreeFit:
    mean, cov = (np.asarray(part[0]) for part in starting_moments(study, pooled))
    whiten = NUMPY.cholesky(cov[is_given][:, is_given])[1]
    slopes = cov[:, is_given] @ whiten.T @ whiten
    change = slopes @ (fit.cov - cov[is_given][:, is_given]) @ slopes.T
    return FreeFit(mean + slopes @ (fit.mean - mean[is_given]), cov + change, fit.loglik)


def starting_moments(study: Study, free: FreeFit) -> Implied:
    """A free covariance that has no maximum is drawn towards its diagonal."""
    if np.isfinite(free.loglik):
        return Implied(free.mean, free.cov)
    variances = study.sample.variances
    return Implied(free.mean, 0.8 * repaired(free.cov, variances, nearest=False) + 0.2 * np.diag(variances))
