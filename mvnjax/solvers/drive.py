"""The loop that drives a solver, on either engine, and three ways to call it."""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mvnjax.engines import Engine, engine_of
from mvnjax.engines.arrays import choose
from mvnjax.engines.trees import concatenated, map_arrays
from mvnjax.engines.types import Array, Number, Truth
from mvnjax.likelihood.model import Parameters, Problem
from mvnjax.likelihood.status import Status
from mvnjax.solvers.interface import Solver, State

_LONGEST_RUN = 128  # steps between two reports
_REPORT_SECONDS = 0.3
_HOPELESS_STEPS = 3  # for a problem with no maximum; they give a complete table its sample covariance
_WORTH_SHRINKING = 2e5  # of `Problem.pass_cost`, summed over the problems that would leave

Search = TypeVar("Search")  # anything with a `status`


def advance(
    engine: Engine, step: Callable[[Search], Search], state: Search, wanted: Callable[[Search], Truth] | None = None
) -> Search:
    """Step each problem while it is running, and more steps are `wanted`."""
    return engine.repeat(is_running if wanted is None else lambda now: is_running(now) & wanted(now), step, state)


def solve(solver: Solver, problem: Problem, start: Parameters | None, spare: Number | None = None) -> State:
    """The solver's last state. With `spare`, it stops once only so many of several problems are still running."""
    state = begin(solver, problem, start)
    if spare is not None:
        return _finish_or_pause(solver, problem, _until_few_run(solver, problem, state, spare))
    return finish(solver, problem, advance(engine_of(problem.weight), partial(step, solver, problem), state))


def solve_shrinking(solver: Solver, problem: Problem, state: State, spare: int) -> tuple[State, State]:
    """`solve` for an axis of problems on NumPy, from a state. Whenever half have finished, those leave the arrays.

    Gives the last state of all, and that of the ones still running, from which they can go on.
    """
    numbers = np.arange(len(problem.weight))
    parts = []
    places = []
    state = step(solver, problem, state)
    while len(numbers):
        is_small = len(numbers) * problem.pass_cost() < _WORTH_SHRINKING
        state = _until_few_run(solver, problem, state, spare if is_small else max(spare, len(numbers) // 2))
        running = np.asarray(is_running(state))
        staying = running & (running.sum() > spare)
        parts.append(_select(_finish_or_pause(solver, problem, state), ~staying))
        places.append(numbers[~staying])
        numbers = numbers[staying]
        if len(numbers):
            state = _select(state, staying)
            problem = problem.select(np.flatnonzero(staying))
    return concatenated(parts, places), _select(state, running)


def _until_few_run(solver: Solver, problem: Problem, state: State, few: Number) -> State:
    engine = engine_of(problem.weight)
    return advance(engine, partial(step, solver, problem), state, lambda now: engine.count(is_running(now)) > few)


def _finish_or_pause(solver: Solver, problem: Problem, state: State) -> State:
    ended = finish(solver, problem, state)
    return ended._replace(status=choose(is_running(state), state.status, ended.status))


def _select(state: State, chosen: np.ndarray) -> State:
    return map_arrays(lambda array: np.broadcast_to(array, (len(chosen), *np.shape(array)[1:]))[chosen], state)


def solve_with_reports(
    engine: Engine, solver: Solver, problem: Problem, start: Parameters | None
) -> Iterator[tuple[State, np.ndarray]]:
    """Run a solver a few steps at a time, so that Python can show progress or be interrupted in between.

    Yields the state, without the solver's memory, and the log likelihood after each of those steps. The
    result does not depend on where the reports fall.
    """
    state = begin(solver, problem, start)
    run = engine.compile(_recorded_steps, ("engine",))
    length = 1e9 * _REPORT_SECONDS / problem.pass_cost()
    while True:
        steps = int(min(max(length, 1), _LONGEST_RUN))
        began = perf_counter()
        state, trace, taken = run(solver, problem, state, steps, engine=engine)
        seen = engine.to_host(state._replace(memory=None))
        trace = np.asarray(trace)[: int(taken), 0]
        if not is_running(seen):
            break
        yield seen, trace
        length = min(4 * steps, steps * _REPORT_SECONDS / (perf_counter() - began))
    if type(solver).finish is not Solver.finish:
        seen = engine.to_host(engine.compile(finish)(solver, problem, state))
    yield seen, trace


def is_running(state: Any) -> Truth:
    return state.status == Status.running


def begin(solver: Solver, problem: Problem, start: Parameters | None) -> State:
    if solver.needs_normal:
        problem.model.require_normal(type(solver).__name__, "Use EM.")
    return solver.init(problem, start)


def step(solver: Solver, problem: Problem, state: State) -> State:
    state = _unless_faulty(solver, problem, solver.step(problem, state))
    return _off_saddles(solver, problem, state) if problem.has_saddles else state


def _off_saddles(solver: Solver, problem: Problem, state: State) -> State:
    """The state, unless it has ended on a saddle. Then the solver starts again from a higher point."""
    has_ended = (state.status == Status.converged) | (state.status == Status.stalled)

    def examined() -> State:
        is_saddle, higher = problem.way_out(state.point)
        again = state._replace(status=Status.running, memory=solver.init(problem, higher).memory)
        return choose(is_saddle & has_ended, again, state)

    engine = engine_of(problem.weight)
    return engine.switch(engine.largest(has_ended), [lambda: state, examined])


def finish(solver: Solver, problem: Problem, state: State) -> State:
    return _unless_faulty(solver, problem, solver.finish(problem, state))._replace(memory=None)


def _unless_faulty(solver: Solver, problem: Problem, state: State) -> State:
    status = state.status
    if solver.finds_maximum:
        status = choose(problem.is_hopeless & (state.n_iter >= _HOPELESS_STEPS), Status.singular, status)
    status = choose(problem.fault == Status.running, status, problem.fault)
    return State(state.point, state.n_iter, status, state.memory)


class _Recording(NamedTuple):
    state: State
    logliks: Array
    taken: Array

    @property
    def status(self) -> Status:
        return self.state.status


def _recorded_steps(solver: Solver, problem: Problem, state: State, steps: int, engine: Engine) -> _Recording:
    xp = engine.xp

    def record(old: _Recording) -> _Recording:
        new = step(solver, problem, old.state)
        return _Recording(new, engine.with_row(old.logliks, old.taken, new.point.loglik), old.taken + 1)

    start = _Recording(state, xp.zeros((_LONGEST_RUN, 1), problem.dtype), xp.zeros((), np.int32))
    return advance(engine, record, start, lambda now: now.taken < steps)
