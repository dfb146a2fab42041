"""The estimates behind multiple imputation: one for each bootstrap resample."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mvnjax.batches.chunks import Task
from mvnjax.batches.fit import fit_task
from mvnjax.display.progress import Progress
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning, SingularCovarianceError
from mvnjax.likelihood.causes import involved
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import Status
from mvnjax.models.normal.estimation import estimate
from mvnjax.models.normal.options import resolve
from mvnjax.models.normal.request import Request
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.relations import Reduction, find_relations, is_collinear, thin_directions
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.em import DEFAULT_SOLVER

_FITTED = (Status.converged, Status.singular, Status.stalled)


class Resamples(NamedTuple):
    weights: np.ndarray  # (m, n)
    means: np.ndarray  # (m, G, p)
    covs: np.ndarray  # (m, p, p)
    converged: np.ndarray
    collinear: bool = False  # the estimates are limits, and their thin directions are relations
    has_maximum: bool = True  # of the whole table


def bootstrap(
    sample: Sample, m: int, rng: np.random.Generator, ridge: float, backend: Backend, progress: bool, every_row: bool
) -> tuple[Resamples, list[MVNWarning]]:
    """m estimates. Bayesian weights keep `every_row`, and also replace a resample that has no maximum."""
    n = len(sample.table.values)
    notes: list[MVNWarning] = []
    weights = n * rng.dirichlet(np.ones(n), m) if every_row else rng.multinomial(n, np.full(n, 1 / n), m).astype(float)
    request = Request(sample, NormalModel(ridge), resolve("em"), backend, Progress(None))
    whole = estimate(request)
    mean, cov = whole.parameters
    may_be_collinear = whole.limit and not sample.is_too_wide
    relations = find_relations(sample, cov) if may_be_collinear and is_collinear(sample, cov) else []
    rest = Reduction(sample, relations) if relations else None
    unresolved = len(relations) - rest.n_spare if rest else 0
    if rest:
        notes.append(MVNWarning(f"Found {involved(sample, relations)} collinear. The draws keep that relation."))
        request = dataclasses.replace(request, sample=rest.sample)
    if rest and unresolved:
        start = mean[:, rest.kept], cov[np.ix_(rest.kept, rest.kept)]
        ridge = whole.limit
        request = dataclasses.replace(request, start=start)

    def fit_each(weights: np.ndarray, ridge: float, progress: bool) -> Resamples:
        found = _fit_each(dataclasses.replace(request, model=NormalModel(ridge)), weights, progress)
        if unresolved:  # rounding may stop such a fit, which is sound unless it has lost another dimension
            thin = [
                len(thin_directions(request.sample, one)) if np.isfinite(one).all() else np.inf for one in found.covs
            ]
            found.converged[:] = np.array(thin) <= unresolved
        return Resamples(weights, *rest.restored(found.means, found.covs), found.converged) if rest else found

    found = fit_each(weights, ridge, progress)
    first = len(notes)
    remedies = (
        (ridge, "Bayesian bootstrap weights, which keep every row"),
        (ridge + 1, f"those and ridge={ridge + 1:.4g}"),
    )
    for prior, remedy in remedies:
        if len(failed := np.flatnonzero(~found.converged)):
            note = (
                f"{len(failed)} of the {m} bootstrap resamples {'still ' * (len(notes) > first)}had no maximum, "
                f"and were replaced using {remedy}. The table has few rows for its columns: consider a larger ridge=."
            )
            notes.append(MVNWarning(note))
            again = fit_each(n * rng.dirichlet(np.ones(n), len(failed)), prior, False)
            for field, replacement in zip(found[:4], again[:4], strict=True):
                field[failed] = replacement
    if count := np.count_nonzero(~found.converged):
        raise SingularCovarianceError(f"{count} resamples cannot be fitted. Drop columns, or raise ridge=.")
    return found._replace(collinear=bool(relations), has_maximum=whole.status == "converged"), notes


def _fit_each(request: Request, weights: np.ndarray, progress: bool) -> Resamples:
    sample = request.sample
    m = len(weights)
    batch = Batch.of_weightings(sample.table, weights, sample.n_classes)
    starts = request.start and Moments(*(np.broadcast_to(part, (m, *part.shape)) for part in request.start))
    fits = fit_task(Task(batch, DEFAULT_SOLVER, request.model.repeated(m), starts), request.backend, progress)
    is_fitted = np.isin(fits.status.code, [status.code for status in _FITTED])
    covs = np.where(is_fitted[:, None, None], fits.parameters.cov, np.nan)
    return Resamples(weights, np.array(fits.parameters.mean), covs, np.array(fits.status == Status.converged))
