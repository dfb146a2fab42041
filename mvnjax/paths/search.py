"""Finding a path model's maximum, and judging it."""

from typing import NamedTuple

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.errors import ValidationError
from mvnjax.fitting.driver import climb
from mvnjax.inference.definite import repaired
from mvnjax.likelihood.status import Status, status_name
from mvnjax.paths.coordinates import Coordinates
from mvnjax.paths.model import PathProblem
from mvnjax.paths.start import starting_point
from mvnjax.paths.study import Study
from mvnjax.paths.table import ParameterTable
from mvnjax.solvers.em import DEFAULT_SOLVER, EM
from mvnjax.structured.form import Implied
from mvnjax.structured.problem import Theta
from mvnjax.structured.verdict import judge

_STARTS = 6
_LATER_STEPS = 200  # for each start after the first; of 300 hard small tables with a maximum, none took more
_SAME = 1e-6  # a difference of log likelihoods


class FreeFit(NamedTuple):
    """Each group's own mean, around the study's center, and covariance."""

    mean: np.ndarray
    cov: np.ndarray
    loglik: float  # NaN if some group has no maximum


class Summit(NamedTuple):
    """Where a search ended."""

    phi: np.ndarray
    hessian: np.ndarray  # the observed information per row
    root: np.ndarray  # R, with RRᵀ the inverse of the information of all rows; NaN unless the search converged
    loglik: float
    n_iter: int
    status: str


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


def search(
    study: Study, table: ParameterTable, free: Implied, solver: EM, progress: Progress
) -> tuple[Coordinates, Summit]:
    """The first start that leads to a strict maximum, or else the one that gets highest."""
    best = _from_one_start(study, table, starting_point(table, free, study.center), solver, progress)
    shorter = EM(solver.tol, min(solver.max_iter, _LATER_STEPS))
    for attempt in range(1, _STARTS):
        if best[1].status == "converged" or len(table.leading) > study.n_moments:
            break
        try:
            start = starting_point(table, free, study.center, attempt)
        except ValidationError:  # these paths happen to give no covariance
            continue
        found = _from_one_start(study, table, start, shorter, progress)
        gain = found[1].loglik - best[1].loglik
        if found[1].status == best[1].status == "unidentified" and abs(gain) < _SAME:
            break
        if found[1].status == "converged" or gain > _SAME:
            best = found
    return best


def _from_one_start(
    study: Study, table: ParameterTable, start: Coordinates, solver: EM, progress: Progress
) -> tuple[Coordinates, Summit]:
    problem = study.problem(start.form(table))
    found = climb(NUMPY, problem, solver, progress, Theta(0 * start.origin))
    return start, judged(problem, found.parameters.vector, solver.tol, found.status, found.n_iter)


def judged(problem: PathProblem, phi: np.ndarray, tol: float, status: str = "converged", n_iter: int = 0) -> Summit:
    """`status` is the solver's, which knows nothing of saddles or of flat directions."""
    found = problem.scored(phi)
    hessian = np.asarray(problem.hessian(phi, found))
    verdict, root = judge(problem, phi, found, hessian, getattr(Status, status), tol)
    root = np.where(verdict == Status.converged, root.T / problem.weight**0.5, np.nan)
    loglik = float(found.loglik - problem.columns.log_jacobian())
    return Summit(phi, hessian, root, loglik, n_iter, status_name(verdict))
