"""From a request to an estimate with its warnings, also where the likelihood has no maximum."""

import contextlib
from dataclasses import replace

import numpy as np

from mvnjax.engines.arrays import correlation
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning, SingularCovarianceError
from mvnjax.inference.definite import is_definite
from mvnjax.inference.diagnosis import diagnose
from mvnjax.likelihood.causes import involved, too_few_rows
from mvnjax.likelihood.moments import Moments
from mvnjax.models.normal.algorithms import by_closed_form
from mvnjax.models.normal.request import Request
from mvnjax.patterns.layout import PassCosts
from mvnjax.patterns.relations import LIMIT_RIDGE, THIN, Reduction, find_relations
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.em import DEFAULT_SOLVER, EM
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.monotone import DegenerateRegression
from mvnjax.system.memory import require_memory

_ILL_CONDITIONED = 1e12
_LIMIT_STEPS = 1000
_STEPS_WITHOUT_RIDGE = 100  # for the other columns; a fit that needs more is finished sooner under the vanishing ridge
_WEAK_RIDGE = 1e-4  # per row; under a weaker one, a pass needs the careful form
_MOST_HOPELESS_COLUMNS = 1200
_HOPELESS_TIME = 1e9  # nanoseconds


def diagnosed(sample: Sample, found: Estimate, regularize: bool = True) -> Estimate:
    """The estimate with all its warnings as its `notes`, and with its conditioning in its `info`."""
    about_conditioning = _examine(sample, found, regularize)
    found.notes = diagnose(sample, found, regularize) + about_conditioning
    return found


@np.errstate(all="ignore")
def estimate(request: Request) -> Estimate:
    """The algorithm's estimate, or with no maximum the limit of a vanishing ridge."""
    sample = request.sample
    algorithm = request.algorithm
    is_hopeless = sample.is_too_wide and not request.model.ridge and algorithm.may_go_to_limit
    has_formula = algorithm.has_formula(sample, request.model)
    floats = 12 * sample.p**2 if has_formula else algorithm.solver.floats_needed(sample.p, sample.n_classes)
    remedy = too_few_rows(sample) if is_hopeless else algorithm.memory_remedy
    require_memory(floats + 2 * sample.table.values.size, f"Fitting {sample.p:,} columns by {algorithm.method}", remedy)
    if is_hopeless:
        return _near_limit(request)
    found = algorithm.run(request)
    return _limit(request, found) if found.status == "singular" and algorithm.may_go_to_limit else found


def _with_ridge(request: Request, ridge: float) -> Request:
    return replace(request, model=replace(request.model, ridge=ridge))


def _as_limit(request: Request, found: Estimate, ridge: float) -> Estimate:
    return replace(found, model=request.model, status="singular", limit=ridge)


def _steps_left(request: Request, used: int) -> int:
    return int(getattr(request.algorithm.solver, "max_iter", DEFAULT_SOLVER.max_iter)) - used


def _near_limit(request: Request) -> Estimate:
    """Values for a table with more columns than rows, in seconds: those under a very weak ridge."""
    sample = request.sample
    on_host = replace(request, backend=Backend())
    if sample.p > _MOST_HOPELESS_COLUMNS:
        raise SingularCovarianceError(too_few_rows(sample))
    if request.model.closed_form_order(sample) is not None:
        with contextlib.suppress(DegenerateRegression):
            ridge = LIMIT_RIDGE * sample.n
            return _as_limit(request, by_closed_form(_with_ridge(on_host, ridge)), ridge)
    ridge = _WEAK_RIDGE * sample.n
    steps = min(_steps_left(request, 0), int(np.clip(_HOPELESS_TIME / PassCosts.of(sample.runs).by_pattern, 1, 30)))
    return _as_limit(request, _with_ridge(on_host, ridge).iterate(EM(max_iter=steps)), ridge)


def _limit(request: Request, stopped: Estimate) -> Estimate:
    """The estimate as the ridge goes to 0. A solver stops at a singular matrix with its other entries unfinished."""
    sample = request.sample
    ridge = max(float(request.model.ridge), LIMIT_RIDGE * sample.n)
    if (steps := _steps_left(request, stopped.n_iter + 1)) < 1:
        return stopped
    if reduced := _without_spare_columns(request, stopped, steps):
        return _as_limit(request, reduced, ridge)
    start = stopped.parameters.mean, stopped.parameters.scatter + THIN * np.diag(sample.variances)
    found = replace(_with_ridge(request, ridge), start=start).iterate(EM(max_iter=min(steps, _LIMIT_STEPS)))
    if not np.isfinite(found.loglik or np.nan):
        return stopped
    found.n_iter += stopped.n_iter + 1
    found.trace = np.concatenate([stopped.trace, found.trace])
    found.info = stopped.info
    return _as_limit(request, found, ridge)


def _without_spare_columns(request: Request, stopped: Estimate, steps: int) -> Estimate | None:
    """The limit from a fit of the other columns, if some only repeat them. That spares EM many slow steps."""
    sample = request.sample
    algorithm = request.algorithm
    if not sample.runs.missing.any() or not (relations := request.model.spare_relations(sample, stopped.parameters)):
        return None
    rest = Reduction(sample, relations)
    if not rest.n_spare:
        return None

    def within(limit: int) -> Request:
        solver = (
            replace(algorithm.solver, max_iter=limit) if hasattr(algorithm.solver, "max_iter") else algorithm.solver
        )
        return replace(request, sample=rest.sample, algorithm=replace(algorithm, solver=solver), start=None)

    part = estimate(within(min(steps, _STEPS_WITHOUT_RIDGE)))
    if part.status == "max_iter":
        part = _limit(within(steps), part)
    if part.status not in ("converged", "singular"):
        return None
    moments = Moments(*rest.restored(*part.parameters))
    return Estimate(request.model, moments, stopped.info, n_iter=part.n_iter, trace=part.trace)


def _examine(sample: Sample, found: Estimate, regularize: bool) -> list[MVNWarning]:
    """The warnings about a matrix that is hard or impossible to invert. Adds its condition number to the `info`."""
    scatter = found.parameters.scatter
    values = np.linalg.eigvalsh(correlation(scatter))
    condition = float(np.abs(values).max() / max(np.abs(values).min(), np.finfo(float).eps))
    definite = is_definite(scatter, values)
    found.info |= {"status": found.status, "condition_number": condition, "positive_definite": definite}
    if not (found.seeks_maximum or definite):
        note = (
            f"DPER's covariance is not positive definite (smallest eigenvalue of its correlations: {values[0]:.2g}). "
            "Use nearest_positive_definite(), or algorithm='em' with ridge=."
        )
        if not regularize:
            raise SingularCovarianceError(note)
        return [MVNWarning(note)]
    if condition <= _ILL_CONDITIONED or sample.is_too_wide:
        return []
    note = (
        f"The correlation matrix is ill-conditioned (condition number {condition:.1e}) in "
        f"{involved(sample, find_relations(sample, scatter))}, so its inverse has few correct digits. "
        "Drop a column, or pass ridge='auto'."
    )
    return [MVNWarning(note)]
