"""Finding a path model's maximum, and judging it."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.engines.arrays import outer
from mvnjax.errors import ValidationError
from mvnjax.likelihood.status import Status, status_name
from mvnjax.models.sem.coordinates import Coordinates
from mvnjax.models.sem.free import FreeFit, fit_free, starting_moments
from mvnjax.models.sem.model import PathProblem
from mvnjax.models.sem.start import starting_point
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.table import ParameterTable
from mvnjax.models.structured.form import Implied
from mvnjax.models.structured.problem import Theta
from mvnjax.models.structured.verdict import judge
from mvnjax.solvers.driver import climb
from mvnjax.solvers.em import EM
from mvnjax.solvers.estimate import Estimate

IMPROPER = 1e-6  # a standardised variance further below 0 is no rounding

_STARTS = 6
_POOR = 0.1  # an RMSEA from which a model may well have several maxima
_LATER_STEPS = 200  # for each start after the first; of 300 hard small tables with a maximum, none took more
_SAME = 1e-6  # a difference of log likelihoods


class Summit(NamedTuple):
    """Where a search ended."""

    phi: np.ndarray
    hessian: np.ndarray  # the observed information per row
    root: np.ndarray  # R, with RRᵀ the inverse of the information of all rows; NaN unless the search converged
    loglik: float
    n_iter: int
    status: str


def search(
    study: Study, table: ParameterTable, free: FreeFit, solver: EM, progress: Progress
) -> tuple[ParameterTable, Coordinates, Summit]:
    """The best end of several starts. The table comes back with any auxiliary covariance that no row observes fixed."""
    moments = starting_moments(study, free)
    shorter = EM(solver.tol, min(solver.max_iter, _LATER_STEPS))

    def climbed(attempt: int, starts: np.ndarray | None = None) -> _End:
        start = starting_point(
            table if starts is None else table._replace(starts=starts), moments, study.center, attempt
        )
        problem = study.problem(start.form(table))
        found = climb(NUMPY, problem, shorter if attempt else solver, progress, Theta(0 * start.origin))
        return _End(table, start, problem, found, solver.tol)

    best = climbed(0)
    if (is_unseen := _unseen_auxiliaries(study, table)).any():
        table = table.fixing(is_unseen, best.theta)  # a value that keeps the covariance positive definite
        best = climbed(0)
    spare = study.n_moments(table.has_means) - len(table.leading)
    has_choice = spare >= 0 and table.is_free[:, table.cells(table.terms).is_path].any()  # starts differ in their paths
    if not has_choice:
        return table, best.start, best.summit
    share = spare / len(study.groups)
    is_poor = 2 * _shortfalls(best, free) - share > _POOR**2 * study.sizes * share + _SAME
    if is_poor.any() or not best.is_proper or not best.has_converged:
        if len(study.groups) > 1 and study.is_given.all() and table.weights.any(1).sum(0).max() == 1:
            found = climbed(0, _each_group_by_itself(study, table, solver, progress))
            best = found if found.has_converged or not best.has_converged else best
            return table, best.start, best.summit
        for attempt in range(1, _STARTS):
            with suppress(ValidationError):  # its paths happen to give no covariance
                found = climbed(attempt)
                is_same = abs(found.loglik - best.loglik) < _SAME
                if is_same and best.summit.status == "unidentified" and not found.has_converged:
                    break
                best = found if found.is_better_than(best) else best
    return table, best.start, best.summit


def _shortfalls(end: "_End", free: FreeFit) -> np.ndarray:
    """How far each group's log likelihood lies below that of its free model; NaN if some free model has no maximum."""
    problem = end.problem
    if problem.n_groups == 1 or np.isnan(free.loglik):
        return np.array([free.loglik - end.loglik])
    pairs = problem.standardised_moments(Implied(free.mean, free.cov)), problem.moments(end.found.parameters.vector)
    logliks = [
        [group.evaluate(mean[None], cov).loglik for group, mean, cov in zip(problem.groups, *moments, strict=True)]
        for moments in pairs
    ]
    return np.array(logliks[0]) - np.array(logliks[1])


def _each_group_by_itself(study: Study, table: ParameterTable, solver: EM, progress: Progress) -> np.ndarray:
    """(G, terms): where each group's own search ends. Groups that share no parameter each have their own best start."""
    values = []
    for number in range(len(study.groups)):
        alone = study.part(study.members[number])
        own, coordinates, summit = search(alone, table.of_group(number), fit_free(alone, progress), solver, progress)
        values.append((own.fixed + own.weights @ coordinates.thetas(own, summit.phi[None])[0])[0])
    return np.where(np.isfinite(values), values, table.starts)


@dataclass
class _End:
    """Where one start has led. It is judged only if that is asked for, since the information is costly."""

    table: ParameterTable
    start: Coordinates
    problem: PathProblem
    found: Estimate
    tol: float

    @property
    def loglik(self) -> float:
        return float(self.found.trace[-1])

    @property
    def theta(self) -> np.ndarray:
        return self.start.thetas(self.table, self.found.parameters.vector[None])[0]

    @cached_property
    def summit(self) -> Summit:
        return judged(self.problem, self.found.parameters.vector, self.tol, self.found.status, self.found.n_iter)

    @property
    def has_converged(self) -> bool:
        return self.found.status == "converged" and self.summit.status == "converged"

    @property
    def is_proper(self) -> bool:
        covs = residual_covs(self.table, self.start, self.found.parameters.vector)
        return bool(np.isfinite(covs).all() and np.linalg.eigvalsh(covs).min() > -IMPROPER)

    def is_better_than(self, other: "_End") -> bool:
        """A strict maximum beats any other end, and the higher beats the lower, unless it alone is improper."""
        is_higher = self.loglik > other.loglik + _SAME
        if not other.has_converged:
            return is_higher or self.has_converged
        return is_higher and (self.is_proper or not other.is_proper) and self.has_converged


def residual_covs(table: ParameterTable, coordinates: Coordinates, phi: np.ndarray) -> np.ndarray:
    """Each group's S in rough standard deviations, without the auxiliary columns, whose part need not be proper."""
    form = coordinates.form(table)
    is_own = np.array([name not in table.roles.auxiliary for name in table.roles.variables])
    return np.asarray(form.matrices(form.values(phi))[1] / outer(coordinates.sd))[:, is_own][..., is_own]


def _unseen_auxiliaries(study: Study, table: ParameterTable) -> np.ndarray:
    """Which parameters are covariances of an auxiliary column that no row observes."""
    if not table.roles.auxiliary:
        return np.zeros(len(table.leading), bool)
    cells = table.cells(table.terms)
    is_auxiliary = np.array([term.left in table.roles.auxiliary for term in table.terms])
    is_unseen = np.zeros(table.fixed.shape, bool)
    is_unseen[:, is_auxiliary] = ~study.seen[:, cells.target[is_auxiliary], cells.source[is_auxiliary]]
    return is_unseen.flat[table.leading]


def judged(problem: PathProblem, phi: np.ndarray, tol: float, status: str = "converged", n_iter: int = 0) -> Summit:
    """`status` is the solver's, which knows nothing of saddles or of flat directions."""
    found = problem.scored(phi)
    hessian = np.asarray(problem.hessian(phi, found))
    verdict, spread = judge(problem, phi, found, hessian, getattr(Status, status), tol)
    root = np.where(verdict == Status.converged, spread.root, np.nan)
    loglik = float(found.loglik - problem.columns.log_jacobian())
    return Summit(phi, hessian, root, loglik, n_iter, status_name(verdict))
