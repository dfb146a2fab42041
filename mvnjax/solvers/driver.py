"""Running a solver on any model from the host, with progress and Ctrl-C."""

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import Engine
from mvnjax.engines.trees import map_arrays
from mvnjax.likelihood.model import Model, Parameters, Problem
from mvnjax.likelihood.status import status_name
from mvnjax.patterns.build import build_blocks
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.drive import solve_with_reports
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.interface import Solver, State


def problem_of(engine: Engine, sample: Sample, model: Model) -> Problem:
    return model.problem(build_blocks(engine, sample.table, model.reading, sample.n_classes, sample.runs))


def climb(
    engine: Engine, problem: Problem, solver: Solver, progress: Progress, start: Parameters | None = None
) -> Estimate:
    """The solver's estimate, from a standardised start or from the model's own."""
    jacobian = problem.columns.log_jacobian()
    trace = []
    for state, logliks in solve_with_reports(engine, solver, problem, start):
        trace.append(logliks)
        progress.iteration(int(state.n_iter), logliks[-1] - jacobian)
    info = {"algorithm": solver.algorithm, "method": type(solver).__name__, "engine": engine.NAME}
    estimate = estimate_at(problem, state, np.concatenate(trace), info)
    estimate.seeks_maximum = solver.finds_maximum
    return estimate


def estimate_at(problem: Problem, state: State, logliks: np.ndarray, info: dict[str, str]) -> Estimate:
    """The record of a last state on the host, and of the standardised log likelihoods that led there."""
    point = state.point
    jacobian = problem.columns.log_jacobian()
    return Estimate(
        problem.model,
        map_arrays(lambda array: np.asarray(array)[()], problem.in_units(problem.maximum(point))),
        info,
        float(point.loglik - jacobian),
        float(point.gradient_norm()),
        int(state.n_iter),
        status_name(state.status),
        logliks - jacobian,
        penalised=float(-point.objective * problem.weight - problem.log_jacobian()),
    )


def measure(engine: Engine, sample: Sample, model: Model, parameters: Parameters) -> tuple[float, float]:
    """The log likelihood and the gradient norm at given parameters."""
    problem = problem_of(engine, sample, model)
    point = engine.to_host(engine.compile(type(problem).evaluate)(problem, *problem.standardised(parameters)))
    return float(point.loglik - problem.columns.log_jacobian()), float(point.gradient_norm())
