"""The compiled loop that drives every solver."""

from collections.abc import Iterator
from time import perf_counter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mvnjax.core.problem import Moments, Problem
from mvnjax.core.result import Status
from mvnjax.solvers.interface import Solver, State

_LONGEST_STRETCH = 128  # steps
_STRETCH_SECONDS = 0.3


def solve(solver: Solver, problem: Problem, start: Moments | None) -> State:
    """Run a solver to its end in one loop."""
    state = lax.while_loop(
        _is_running, lambda state: _step(solver, problem, state), _init(solver, problem, start)
    )
    return _finish(solver, problem, state)


def solve_in_stretches(
    solver: Solver, problem: Problem, start: Moments | None
) -> Iterator[tuple[State, np.ndarray]]:
    """Run a solver in short compiled stretches, between which Python can report or be interrupted.

    Yields the state after each, without the solver's memory, and the log likelihood after each of
    its steps. The result does not depend on where the stretches end.
    """
    state = _compiled_init(solver, problem, start)
    # A pass takes about a nanosecond per cell and column at worst.
    length = (
        1e9
        * _STRETCH_SECONDS
        / (problem.blocks.stack.values.size * problem.blocks.p * solver.passes_per_step(problem))
    )
    while True:
        steps, began = int(np.clip(length, 1, _LONGEST_STRETCH)), perf_counter()
        state, trace, taken = _stretch(solver, problem, state, steps)
        seen, trace = jax.tree.map(np.asarray, state._replace(memory=None)), np.asarray(trace)[: int(taken)]
        if seen.status != Status.running:
            break
        yield seen, trace
        length = min(4 * steps, steps * _STRETCH_SECONDS / (perf_counter() - began))
    if type(solver).finish is not Solver.finish:
        seen = jax.tree.map(np.asarray, _compiled_finish(solver, problem, state))
    yield seen, trace


def _is_running(state: State) -> Array:
    return state.status == Status.running


def _init(solver: Solver, problem: Problem, start: Moments | None) -> State:
    # Statuses are NumPy constants, and a loop's carry must not change type.
    return jax.tree.map(jnp.asarray, solver.init(problem, start))


def _step(solver: Solver, problem: Problem, state: State) -> State:
    state = solver.step(problem, state)
    return state._replace(status=problem.fault(state.status))


def _finish(solver: Solver, problem: Problem, state: State) -> State:
    state = solver.finish(problem, state)
    return state._replace(status=problem.fault(state.status), memory=None)


_compiled_init = jax.jit(_init)
_compiled_finish = jax.jit(_finish)


@jax.jit
def _stretch(solver: Solver, problem: Problem, state: State, steps: int) -> tuple[State, Array, Array]:
    def advance(carry: tuple[State, Float[Array, " steps"], Array]) -> tuple[State, Array, Array]:
        state, trace, taken = carry
        state = _step(solver, problem, state)
        return state, jnp.where(jnp.arange(len(trace)) == taken, state.point.loglik, trace), taken + 1

    start = (state, jnp.zeros(_LONGEST_STRETCH, problem.blocks.dtype), jnp.zeros((), np.int32))
    return lax.while_loop(lambda carry: _is_running(carry[0]) & (carry[2] < steps), advance, start)
