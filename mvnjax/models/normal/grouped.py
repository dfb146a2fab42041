"""`mlest_grouped`: a mean for each class, and a shared covariance or one for each."""

import dataclasses
from itertools import compress
from time import perf_counter
from typing import Any

import numpy as np

from mvnjax.data.frames import check_row_order
from mvnjax.data.labels import encode, split_labels
from mvnjax.data.types import GroupsLike, TableLike, WeightsLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import issue, named, quoted
from mvnjax.engines.types import ArrayLike
from mvnjax.errors import ConvergenceWarning, MVNWarning, SingularCovarianceError, ValidationError
from mvnjax.likelihood.moments import Moments
from mvnjax.models.normal.base import Fitted
from mvnjax.models.normal.estimation import diagnosed, estimate
from mvnjax.models.normal.grouped_solution import GroupedSolution
from mvnjax.models.normal.mlest import request_for
from mvnjax.models.normal.options import resolve
from mvnjax.models.normal.request import Request
from mvnjax.models.normal.ridge import Ridge, checked_ridge
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.interface import Solver

_WITH_CLASSES = {"monotone": "epem"}  # the names that algorithms go by here


def mlest_grouped(
    data: TableLike | PatternBlocks,
    groups: GroupsLike,
    *,
    equal_cov: bool = True,
    algorithm: str = "auto",
    backend: str | None = None,
    method: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    regularize: bool = True,
    verbose: bool = False,
    solver: Solver | None = None,
    weights: WeightsLike | None = None,
    ridge: Ridge = 0.0,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    engine: str = "auto",
) -> GroupedSolution:
    """The means and covariances of several classes, from a table with missing cells.

    The arguments not listed here are those of `mlest`.

    Args:
        data: As in `mlest`.
        groups: One label per row, of any type, or the name of the column that holds them.
        equal_cov: Whether the classes share one covariance (linear discriminant analysis) or each
            has its own (quadratic).
        algorithm: `auto` (`epem` if it applies, else `em`), `epem` (the exact closed form for monotone
            data), `em` or `direct` (the exact maximum for any pattern), or `dper` (pairwise).
        start: (G, p) means and a (p, p) covariance to start from.

    Examples:
        >>> import mvnjax
        >>> air = mvnjax.datasets.airquality
        >>> fit = mvnjax.mlest_grouped(air[:, :4], air[:, 4])  # a class for each month
        >>> fit.muhat[:, 0].round(1)
        array([20.8, 36.9, 57.9, 59.3, 31.1])
        >>> fit.predict(air[:3, :4])
        array([5., 9., 9.])
    """
    began = perf_counter()
    chosen = resolve(algorithm, method, solver, tol, max_iter)
    ridge = checked_ridge(ridge)
    check_row_order(data, weights, "weights")
    design, labels = split_labels(data, groups)
    classes, numbers = encode(labels)
    sample = Sample.of(design, weights, numbers, len(classes))
    sample.check_classes(classes)
    with Progress(0 if verbose else None) as progress:
        request = request_for(sample, chosen, progress, "normal", ridge, start, backend, engine, apart=not equal_cov)
        solution = solve_classes(request, classes, equal_cov, regularize, began)
    issue(solution._notes)
    return solution


def solve_classes(
    request: Request, classes: np.ndarray, equal_cov: bool, regularize: bool = True, began: float | None = None
) -> GroupedSolution:
    """`mlest_grouped` for a checked request. The warnings are kept, but left to the caller to issue."""
    sample = request.sample
    if equal_cov:
        parts = []
        found = diagnosed(request.sample, estimate(request), regularize)
    else:
        parts = [_one_class(request, number, label, regularize) for number, label in enumerate(classes.tolist())]
        found = _side_by_side([part for _, part in parts])
    found.info["algorithm"] = _WITH_CLASSES.get(found.info["algorithm"], found.info["algorithm"])
    notes = [*sample.notes, *found.notes]
    return GroupedSolution(Fitted(sample, found), request.backend, notes, request.timings(began), classes, parts)


def _one_class(request: Request, number: int, label: Any, regularize: bool) -> Fitted:
    whole = request.sample
    table = whole.table.select(np.flatnonzero(whole.table.classes == number))._replace(classes=None)
    start = request.start and (request.start[0][number], request.start[1])
    request = dataclasses.replace(request, sample=Sample(table, whole.columns, whole.rows), start=start)
    prefix = f"In class {quoted(label)}: "
    fixed = np.fmax.reduce(table.values) == np.fmin.reduce(table.values)
    try:
        if fixed.any() and request.algorithm.seeks_maximum:
            found = _with_fixed_columns(request, fixed, whole.variances, regularize)
        else:
            found = diagnosed(request.sample, estimate(request), regularize)
    except (ValidationError, SingularCovarianceError) as error:
        raise type(error)(f"{prefix}{error}") from None
    found.notes = [type(note)(f"{prefix}{note}") for note in found.notes]
    return Fitted(request.sample, found)


def _with_fixed_columns(request: Request, fixed: np.ndarray, variances: np.ndarray, regularize: bool) -> Estimate:
    """Fit the columns that vary in this class. The others get a variance only from the ridge."""
    sample = request.sample
    ridge = request.model.ridge
    free = np.flatnonzero(~fixed)
    moments = Moments(
        np.fmax.reduce(sample.table.values)[None] + sample.table.offset,
        np.diag(ridge * variances / (sample.counts + ridge)),
    )
    info = {"algorithm": request.algorithm.name, "method": request.algorithm.method, "condition_number": 1.0}
    found = Estimate(request.model, moments, info | {"positive_definite": True})
    if len(free):
        table = sample.table._replace(values=sample.table.values[:, free], offset=0.0)
        rest = Sample(table, tuple(sample.columns[j] for j in free), None)
        found = diagnosed(rest, estimate(dataclasses.replace(request, sample=rest, start=None)), regularize)
        np.asarray(moments.mean)[:, free] = found.parameters.mean + (sample.table.offset + np.zeros(sample.p))[free]
        np.asarray(moments.cov)[np.ix_(free, free)] = found.parameters.cov
    problem = f"Only one value is observed in {named(compress(sample.columns, fixed))}"
    if ridge:
        note = MVNWarning(f"{problem}, so the variance there is the prior's alone.")
    else:
        note = ConvergenceWarning(f"{problem}, so the likelihood has no maximum. Pass ridge='auto', or equal_cov=True.")
        if not regularize:
            raise SingularCovarianceError(str(note))
        found.status = "singular"
        found.info |= {"positive_definite": False, "condition_number": np.inf}
    return dataclasses.replace(found, parameters=moments, loglik=None, gradient_norm=None, notes=[*found.notes, note])


def _side_by_side(parts: list[Estimate]) -> Estimate:
    """One record for classes that were fitted apart, with the status of the worst."""
    worst = next((part for part in parts if part.status != "converged"), max(parts, key=lambda part: part.n_iter))
    info = worst.info | {
        "status": worst.status,
        "condition_number": max(part.info["condition_number"] for part in parts),
        "positive_definite": all(part.info["positive_definite"] for part in parts),
    }
    means, covs = zip(*(part.parameters for part in parts), strict=True)
    length = max(len(part.trace) for part in parts)
    traces = [np.pad(part.trace, (0, length - len(part.trace)), "edge") for part in parts if len(part.trace)]
    return Estimate(
        worst.model,
        Moments(np.concatenate(means), np.stack(covs)),
        info,
        n_iter=max(part.n_iter for part in parts),
        status=worst.status,
        trace=np.sum(traces, 0) if len(traces) == len(parts) else np.empty(0),
        notes=[note for part in parts for note in part.notes],
        seeks_maximum=worst.seeks_maximum,
    )
