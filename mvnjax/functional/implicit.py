"""The derivative of a maximum by the implicit function rule, for every model and solver.

At a maximum the slope F(θ, data) is zero, so θ moves by I⁻¹ ∂F, where I = −∂F/∂θ is the observed information. How
the solver got there does not matter, and none of its iterations are stored.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from mvnjax.engines.interface import T
from mvnjax.engines.modes import numpy_rules, varying
from mvnjax.engines.types import Array, Bool
from mvnjax.likelihood.model import Chart, Maximum, Model, Parameters, Problem
from mvnjax.likelihood.status import Status
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.solvers.drive import begin, solve, step
from mvnjax.solvers.interface import Outcome, Solver

_MAXIMUM = "mvnjax.maximum"
KEEP_MAXIMUM = jax.checkpoint_policies.save_only_these_names(_MAXIMUM)  # a checkpoint with it does not solve again


def maximise(solver: Solver, model: Model, blocks: PatternBlocks, start: Parameters | None = None) -> Outcome:
    """Any model's estimate, with its derivatives in the blocks and in the model's leaves."""
    problem = model.problem(blocks)
    start = None if start is None else problem.standardised(start)
    if not solver.finds_maximum:
        state = step(solver, problem, begin(solver, problem, start))
        return state.outcome(problem)
    searched = problem if model.reading.needs_rows else dataclasses.replace(problem, blocks=blocks.for_search())
    state = solve(*lax.stop_gradient((solver, searched, start)))
    state = jax.tree.map(lambda leaf: checkpoint_name(leaf, _MAXIMUM), state)
    top = at_maximum(_chart, *varying((problem.maximum(state.point), problem, state.status == Status.converged)))
    return state.outcome(problem, top)


def _chart(top: Maximum, problem: Problem, converged: Array) -> Chart:
    return problem.chart(top, converged)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_maximum(chart: Callable[[T, Any, Array], Chart], estimate: T, data: Any, converged: Bool[Array, ""]) -> T:
    """Any pytree of parameters at a maximum, as a function of the data. Its derivative is 0 unless `converged`."""
    return estimate


@partial(at_maximum.defjvp, symbolic_zeros=True)
@numpy_rules()
def _implicit_jvp(chart: Callable[..., Chart], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    estimate = at_maximum(chart, *primals)  # through this call the rule also gives higher derivatives
    _, data, converged = primals
    around = chart(estimate, data, converged)
    (_, found), (push, change) = _jvp(around.slope, data, tangents[1])
    tangent = around.response(jnp.where(converged, push, 0), found, change)
    return estimate, jax.tree.map(lambda part: jnp.where(converged, part, 0), tangent)


def _jvp(function: Callable, tree: Any, tangent: Any) -> Any:
    """`jax.jvp`, with no work for the leaves that do not move."""
    leaves, structure = jax.tree.flatten(tree)
    moves = jax.tree.leaves(tangent)
    moving = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}

    def of_moving(given: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
