"""The loops that drive a solver."""

from collections.abc import Iterator
from time import perf_counter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mvnjax.core.light import LightProblem
from mvnjax.core.problem import Moments, Problem
from mvnjax.core.result import Fit, Status, status_name
from mvnjax.solvers.em import EM
from mvnjax.solvers.interface import Solver, State

_LONGEST_STRETCH = 128  # steps
_STRETCH_SECONDS = 0.3


def solve(solver: Solver, problem: Problem, start: Moments | None) -> State:
    """Run a solver to its end in one loop."""
    state = lax.while_loop(is_running, lambda state: step(solver, problem, state), init(solver, problem, start))
    return finish(solver, problem, state)


def solve_in_stretches(solver: Solver, problem: Problem, start: Moments | None) -> Iterator[tuple[State, np.ndarray]]:
    """Run a solver in short compiled stretches, between which Python can report or be interrupted.

    Yields the state after each, without the solver's memory, and the log likelihood after each of
    its steps. The result does not depend on where the stretches end.
    """
    state = solver.init(problem, start)
    # A pass takes about a nanosecond per cell and column at worst.
    length = 1e9 * _STRETCH_SECONDS / (problem.blocks.stack.values.size * problem.blocks.p)
    while True:
        steps, began = int(min(max(length, 1), _LONGEST_STRETCH)), perf_counter()
        state, trace, taken = _stretch(solver, problem, state, steps)
        seen, trace = jax.tree.map(np.asarray, state._replace(memory=None)), np.asarray(trace)[: int(taken)]
        if status_name(seen.status) != "running":
            break
        yield seen, trace
        length = min(4 * steps, steps * _STRETCH_SECONDS / (perf_counter() - began))
    if type(solver).finish is not Solver.finish:
        seen = jax.tree.map(np.asarray, _compiled_finish(solver, problem, state))
    yield seen, trace


def solve_lightly(solver: EM, problem: LightProblem, start: Moments | None) -> Iterator[tuple[State, np.ndarray]]:
    """`solve_in_stretches` in NumPy. Raises `TooDelicate` if the problem needs the compiled pass."""
    state = solver.init(problem, start)
    fault, advance = problem.fault(Status.running), solver.step  # Equinox is slow to bind a method
    while state.status is Status.running:
        trace: list[Array] = []
        with np.errstate(all="ignore"):  # as in XLA, a step that fails gives NaN
            while state.status is Status.running and len(trace) < _LONGEST_STRETCH:
                state = advance(problem, state)
                state = state if fault is Status.running else state._replace(status=fault)
                trace.append(state.point.loglik)
        yield state, np.array(trace)


def is_running(state: State) -> Array:
    return state.status == Status.running


def init(solver: Solver, problem: Problem, start: Moments | None) -> State:
    # Statuses are NumPy constants, and a loop's carry must not change type.
    return jax.tree.map(jnp.asarray, solver.init(problem, start))


def step(solver: Solver, problem: Problem, state: State) -> State:
    state = solver.step(problem, state)
    return state._replace(status=problem.fault(state.status))


def finish(solver: Solver, problem: Problem, state: State) -> State:
    state = solver.finish(problem, state)
    return state._replace(status=problem.fault(state.status), memory=None)


def as_fit(problem: Problem, state: State, mean: Array, cov: Array, loglik: Array) -> Fit:
    """A standardised estimate in the data's own units."""
    blocks, converged = problem.blocks, state.status == Status.converged
    mean, cov = blocks.columns.restore(mean, cov)
    jacobian = blocks.columns.log_jacobian()
    loglik = loglik - jnp.where(converged, jacobian, lax.stop_gradient(jacobian))
    return Fit(mean if blocks.grouped else mean[0], cov, loglik, state.n_iter, converged, state.status)


_compiled_finish = jax.jit(finish)


@jax.jit
def _stretch(solver: Solver, problem: Problem, state: State, steps: int) -> tuple[State, Array, Array]:
    def advance(carry: tuple[State, Float[Array, " steps"], Array]) -> tuple[State, Array, Array]:
        state, trace, taken = carry
        state = step(solver, problem, state)
        return state, jnp.where(jnp.arange(len(trace)) == taken, state.point.loglik, trace), taken + 1

    start = (state, jnp.zeros(_LONGEST_STRETCH, problem.blocks.dtype), jnp.zeros((), np.int32))
    return lax.while_loop(lambda carry: is_running(carry[0]) & (carry[2] < steps), advance, start)
