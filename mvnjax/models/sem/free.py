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
    progress.topic = "the free model, "
    fits = [
        climb(NUMPY, group, DEFAULT_SOLVER, progress, start and group.standardised((start.mean[[g]], start.cov[g])))
        for g, group in enumerate(study.groups)
    ]
    progress.topic = ""
    means, covs = zip(*(fit.parameters for fit in fits), strict=True)
    loglik = sum(fit.loglik if fit.loglik is not None and fit.status == "converged" else np.nan for fit in fits)
    return FreeFit(np.concatenate(means), np.array(covs), loglik)


def starting_moments(study: Study, free: FreeFit) -> Implied:
    """A free covariance that has no maximum is drawn towards its diagonal."""
    if np.isfinite(free.loglik):
        return Implied(free.mean, free.cov)
    variances = study.sample.variances
    return Implied(free.mean, 0.8 * repaired(free.cov, variances, nearest=False) + 0.2 * np.diag(variances))
