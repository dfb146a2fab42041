"""Running the chosen algorithm on a sample, on the host's side of the compiled loops."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from mvnjax.api.options import Choice
from mvnjax.api.progress import Progress
from mvnjax.api.sample import Sample
from mvnjax.core.columns import observed_variances
from mvnjax.core.problem import Moments, Point, Problem
from mvnjax.core.result import status_name
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.memory import require_memory
from mvnjax.solvers.drive import solve_in_stretches
from mvnjax.solvers.monotone import DegenerateRegression, closed_form
from mvnjax.solvers.scipy_methods import SciPyMethod
from mvnjax.wording import named


@dataclass
class Estimate:
    """A result in the data's own units. A `loglik` or `gradient_norm` of None takes a pass to find."""

    mean: np.ndarray  # (G, p)
    cov: np.ndarray
    info: dict[str, Any]
    loglik: float | None = None
    gradient_norm: float | None = None
    n_iter: int = 0
    status: str = "converged"  # the name of a `Status`
    trace: np.ndarray = field(default_factory=lambda: np.empty(0))
    notes: list[MVNWarning] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    sample: Sample
    choice: Choice
    ridge: float
    start: tuple[np.ndarray, np.ndarray] | None
    progress: Progress


def estimate(job: Job) -> Estimate:
    sample, choice = job.sample, job.choice
    closed = choice.algorithm in ("auto", "monotone") and sample.monotone_order is not None
    floats = 12 * sample.p**2 if closed else choice.solver.floats_needed(sample.p, sample.n_classes)
    remedy = "Use fewer columns" + (", or algorithm='em'." if choice.algorithm == "direct" else ".")
    require_memory(
        floats + 2 * sample.table.values.size, f"Fitting {sample.p:,} columns by {choice.method}", remedy
    )
    return _ALGORITHMS.get(choice.algorithm, _iterate)(job)


def _auto(job: Job) -> Estimate:
    if job.sample.monotone_order is None:
        return _iterate(job)
    try:
        return _closed_form(job, job.sample.monotone_order)
    except DegenerateRegression as error:
        result = _iterate(job)
        if result.status == "converged":
            column = named([job.sample.columns[error.column]])
            note = (
                f"The maximum is not unique: the rows that observe {column} do not determine how it depends "
                "on the other columns. Pass ridge=1 to settle it with a weak prior."
            )
            result.notes.append(MVNWarning(note))
        return result


def _monotone(job: Job) -> Estimate:
    if job.sample.monotone_order is None:
        raise ValidationError(
            "The data are not monotone: in no order of the columns is every missing cell followed only by "
            "missing cells. Use algorithm='em' or 'auto'."
        )
    try:
        return _closed_form(job, job.sample.monotone_order)
    except DegenerateRegression as error:
        raise ValidationError(
            f"The closed form cannot regress {named([job.sample.columns[error.column]])} on the columns "
            "before it: too few rows observe it, or the columns are collinear in those rows. "
            "Pass ridge=1, or drop columns."
        ) from None


def _closed_form(job: Job, order: np.ndarray) -> Estimate:
    sample = job.sample
    variances = observed_variances(sample.table) if job.ridge else None
    mean, cov, loglik = closed_form(sample.table, sample.runs, order, sample.n_classes, job.ridge, variances)
    job.progress.update(f"closed form: log likelihood {loglik:.6f}")
    return Estimate(
        mean, cov, {"algorithm": "monotone", "method": "closed form"}, loglik, trace=np.array([loglik])
    )


def _iterate(job: Job) -> Estimate:
    blocks, solver = job.sample.blocks, job.choice.solver
    problem, jacobian = Problem(blocks, np.float64(job.ridge)), blocks.columns.log_jacobian()
    start = None if job.start is None else Moments(*blocks.columns.standardise(*job.start))
    trace: list[Any] = []
    if isinstance(solver, SciPyMethod):

        def report(n_iter: int, loglik: float) -> None:
            trace.append([loglik])
            job.progress.iteration(n_iter, loglik - jacobian)

        state = solver.solve(problem, start, report)
    else:
        for state, logliks in solve_in_stretches(solver, problem, start):
            trace.append(logliks)
            job.progress.iteration(int(state.n_iter), state.point.loglik - jacobian)
    algorithm = "em" if job.choice.algorithm == "auto" else job.choice.algorithm
    return Estimate(
        *blocks.columns.restore(state.point.mean, state.point.cov),
        {"algorithm": algorithm, "method": job.choice.method},
        float(state.point.loglik - jacobian),
        float(state.point.gradient_norm()),
        int(state.n_iter),
        status_name(state.status),
        np.concatenate([[], *trace]) - jacobian,
    )


_ALGORITHMS: dict[str, Callable[[Job], Estimate]] = {"auto": _auto, "monotone": _monotone}


def evaluate(sample: Sample, ridge: float, mean: np.ndarray, cov: np.ndarray) -> tuple[float, float]:
    """The log likelihood and the gradient norm at an estimate."""
    columns = sample.blocks.columns
    point: Point = _evaluate(Problem(sample.blocks, np.float64(ridge)), *columns.standardise(mean, cov))
    point = jax.tree.map(np.asarray, point)
    return float(point.loglik - columns.log_jacobian()), float(point.gradient_norm())


_evaluate = jax.jit(Problem.evaluate)
