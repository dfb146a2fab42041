"""Running an iterative solver on a sample, on the host's side of its compiled loop."""

from typing import Any

import jax
import numpy as np

from mvnjax.api.job import Estimate, Job
from mvnjax.api.sample import Sample
from mvnjax.core.problem import Moments, Point, Problem
from mvnjax.core.result import status_name
from mvnjax.solvers.drive import solve_in_stretches
from mvnjax.solvers.scipy_methods import SciPyMethod


def iterate(job: Job) -> Estimate:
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
        penalised=float(-state.point.objective * problem.weight - problem.log_jacobian()),
    )


def evaluate(sample: Sample, ridge: float, mean: np.ndarray, cov: np.ndarray) -> tuple[float, float]:
    """The log likelihood and the gradient norm at an estimate."""
    columns = sample.blocks.columns
    point: Point = _evaluate(Problem(sample.blocks, np.float64(ridge)), *columns.standardise(mean, cov))
    point = jax.tree.map(np.asarray, point)
    return float(point.loglik - columns.log_jacobian()), float(point.gradient_norm())


_evaluate = jax.jit(Problem.evaluate)
