"""The loops that drive a solver, on either engine."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

from mvnjax.engines import Engine, engine_of
from mvnjax.engines.arrays import choose
from mvnjax.engines.types import Array, Float, Truth
from mvnjax.likelihood.problem import Moments, Problem
from mvnjax.likelihood.status import Status
from mvnjax.solvers.interface import Solver, State

_LONGEST_RUN = 128  # steps between two reports
_REPORT_SECONDS = 0.3


def solve(solver: Solver, problem: Problem, start: Moments | None) -> State:
    """Run a solver to its end in one loop, on the engine of the problem."""
    state = engine_of(problem.weight).repeat(
        is_running, lambda state: step(solver, problem, state), solver.init(problem, start)
    )
    return finish(solver, problem, state)


def solve_with_reports(
    engine: Engine, solver: Solver, problem: Problem, start: Moments | None
) -> Iterator[tuple[State, np.ndarray]]:
    """Run a solver a few steps at a time, so that Python can show progress or be interrupted in between.

    Yields the state, without the solver's memory, and the log likelihood after each of those steps. The
    result does not depend on where the reports fall.
    """
    state, advance = solver.init(problem, start), engine.compile(_advance, ("engine",))
    length = 1e9 * _REPORT_SECONDS / (problem.likelihood.n_rows * problem.p**3)  # at worst, in nanoseconds
    while True:
        steps, began = int(min(max(length, 1), _LONGEST_RUN)), perf_counter()
        state, trace, taken = advance(solver, problem, state, steps, engine=engine)
        seen, trace = engine.to_host(state._replace(memory=None)), np.asarray(trace)[: int(taken)]
        if not is_running(seen):
            break
        yield seen, trace
        length = min(4 * steps, steps * _REPORT_SECONDS / (perf_counter() - began))
    if type(solver).finish is not Solver.finish:
        seen = engine.to_host(engine.compile(finish)(solver, problem, state))
    yield seen, trace


def is_running(state: State) -> Truth:
    return state.status == Status.running


def step(solver: Solver, problem: Problem, state: State) -> State:
    return _unless_faulty(problem, solver.step(problem, state))


def finish(solver: Solver, problem: Problem, state: State) -> State:
    return _unless_faulty(problem, solver.finish(problem, state))._replace(memory=None)


def _unless_faulty(problem: Problem, state: State) -> State:
    return state._replace(status=choose(problem.fault == Status.running, state.status, problem.fault))


def _advance(solver: Solver, problem: Problem, state: State, steps: int, engine: Engine) -> tuple[State, Array, Array]:
    xp, slots = engine.xp, np.arange(_LONGEST_RUN, dtype=np.int32)

    def advance(carry: tuple[State, Float[Array, " steps"], Array]) -> tuple[State, Array, Array]:
        state, trace, taken = carry
        state = step(solver, problem, state)
        return state, xp.where(slots == taken, state.point.loglik, trace), taken + 1

    start = (state, xp.zeros(_LONGEST_RUN, problem.dtype), xp.zeros((), np.int32))
    return engine.repeat(lambda carry: is_running(carry[0]) & (carry[2] < steps), advance, start)
