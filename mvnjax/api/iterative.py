"""Running an iterative solver on a sample, in NumPy or through its compiled loop."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mvnjax.api.job import Estimate, Job
from mvnjax.api.sample import Sample
from mvnjax.core.flat import TooDelicate
from mvnjax.core.problem import Moments, Point, Problem
from mvnjax.core.result import status_name
from mvnjax.solvers.drive import solve_in_stretches, solve_lightly
from mvnjax.solvers.em import EM
from mvnjax.solvers.interface import State
from mvnjax.solvers.scipy_methods import SciPyMethod


def iterate(job: Job) -> Estimate:
    """EM runs in NumPy on a light table. Everything else is compiled."""
    sample = job.sample
    if type(job.choice.solver) is EM and (light := sample.light_problem(job.ridge)):
        with contextlib.suppress(TooDelicate):
            return _run(job, light, solve_lightly)
    return _run(job, Problem(sample.blocks, np.float64(job.ridge)), solve_in_stretches)


def _run(job: Job, problem: Problem, stretches: Callable[..., Iterator[tuple[State, np.ndarray]]]) -> Estimate:
    blocks, solver, jacobian = problem.blocks, job.choice.solver, problem.blocks.columns.log_jacobian()
    start = None if job.start is None else Moments(*blocks.columns.standardise(*job.start))
    trace: list[Any] = []
    if isinstance(solver, SciPyMethod):

        def report(n_iter: int, loglik: float) -> None:
            trace.append([loglik])
            job.progress.iteration(n_iter, loglik - jacobian)

        state = solver.solve(problem, start, report)
    else:
        for state, logliks in stretches(solver, problem, start):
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

    def measure(problem: Problem, evaluate: Callable[..., Point]) -> tuple[float, float]:
        columns = problem.blocks.columns
        point = jax.tree.map(np.asarray, evaluate(problem, *columns.standardise(mean, cov)))
        return float(point.loglik - columns.log_jacobian()), float(point.gradient_norm())

    if light := sample.light_problem(ridge):
        with contextlib.suppress(TooDelicate), np.errstate(all="ignore"):
            return measure(light, Problem.evaluate)
    return measure(Problem(sample.blocks, np.float64(ridge)), _evaluate)


_evaluate = jax.jit(Problem.evaluate)
