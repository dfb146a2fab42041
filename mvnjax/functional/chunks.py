"""Many problems at once: vectorised chunks of bounded size, on every core."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from mvnjax.engines.arrays import choose
from mvnjax.engines.devices import on_every_core
from mvnjax.engines.types import Array, Truth
from mvnjax.functional.result import Fit, as_fit
from mvnjax.likelihood.problem import Problem
from mvnjax.solvers.drive import finish, is_running, step
from mvnjax.solvers.interface import Solver

Build = Callable[[Any, Any], Problem]  # from what all share and one's own arrays; traced under vmap

_STRAGGLERS = 16  # a chunk does not wait for its slowest one in this many


def solve_many(
    solver: Solver,
    build: Build,
    shared: Any,
    own: Callable[[np.ndarray], Any],
    members: np.ndarray,
    size: int,
    mesh: Mesh | None,
) -> Iterator[tuple[np.ndarray, Fit]]:
    """Yield the numbers and the fits of the members as they finish, `size` to a device at a time.

    A vectorised loop runs as long as its slowest member. So a chunk stops when few are left, and
    those start again together in the next round. Their answers do not depend on their company.
    """
    width = size * (1 if mesh is None else mesh.size)

    def run(spare: int, chunk: np.ndarray) -> tuple[np.ndarray, Fit, np.ndarray]:
        padded = np.resize(chunk, width)
        found = _solve_chunk(build, mesh, solver, shared, own(padded), np.arange(width) < len(chunk), spare)
        fits, unfinished = jax.tree.map(lambda array: np.asarray(array)[: len(chunk)], found)
        return chunk, fits, unfinished

    while len(members):
        chunks = np.split(members, np.arange(width, len(members), width))
        spare = size // _STRAGGLERS if len(chunks) > 1 else 0
        left = []
        for chunk, fits, unfinished in on_every_core(partial(run, spare), chunks, None if mesh is None else 1):
            left.append(chunk[unfinished])
            yield chunk[~unfinished], fits[~unfinished]
        members = np.concatenate(left)


@partial(jax.jit, static_argnums=(0, 1))
def _solve_chunk(
    build: Build, mesh: Mesh | None, solver: Solver, shared: Any, own: Any, real: Array, spare: int
) -> tuple[Fit, Truth]:
    def one(solver: Solver, shared: Any, spare: Array, own: Any, real: Array) -> tuple[Fit, Truth]:
        problem = build(shared, own)

        def advance(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state = choose(is_running(carry[0]), step(solver, problem, carry[0]), carry[0])
            return state, lax.psum((real & is_running(state)).astype(np.int32), "chunk") > spare

        state = lax.while_loop(lambda carry: carry[1], advance, (solver.init(problem, None), jnp.asarray(True)))[0]
        last = finish(solver, problem, state)
        return as_fit(problem, last, last.point.mean, last.point.cov, last.point.loglik), is_running(state)

    many = jax.vmap(one, (None, None, None, 0, 0), axis_name="chunk")
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
        specs = (whole, whole, whole, split, split)
        many = jax.shard_map(many, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return many(solver, shared, jnp.asarray(spare), own, real)
