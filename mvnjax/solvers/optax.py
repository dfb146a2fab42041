"""Any Optax optimiser as a solver."""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mvnjax.engines.arrays import choose, dot
from mvnjax.engines.modes import numpy_rules
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ValidationError
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem, Point, as_move
from mvnjax.likelihood.status import Status
from mvnjax.solvers.certify import certify
from mvnjax.solvers.gaussian import Gaussian, evaluate_parameters, flatten
from mvnjax.solvers.interface import Solver, State, as_limit, as_tolerance
from mvnjax.solvers.stopping import Monitor, is_finite
from mvnjax.stored.state import public


class _Memory(NamedTuple):
    theta: Float[Array, " q"]  # where the next pass looks
    optimizer_state: Any
    monitor: Monitor


@public
class Optax(Solver[NormalProblem]):
    """An Optax optimiser, `optax.lbfgs` included, on the parameters of `Gaussian`.

    It minimises minus the log likelihood per row of the standardised data, so one learning rate
    suits tables of any size and units. A claim of convergence is checked by EM.

    Attributes:
        optimizer: Such as `optax.adam(1e-2)`. Reuse the object: each new one compiles again.
        tol: The estimated distance from the maximum at which to stop, in standard deviations.
            In float32 it is at least 1e-4.
        max_iter: The most updates.
    """

    optimizer: Any = field(metadata={"static": True})
    tol: Any = field(default=1e-6, metadata={"converter": as_tolerance})
    max_iter: Any = field(default=10_000, metadata={"converter": as_limit})

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise ValidationError(f"Need an optimiser such as optax.adam(1e-2), but got {self.optimizer!r}.")

    def init(self, problem: NormalProblem, start: Moments | None) -> State:
        start = problem.start(start, self.tol)
        theta = flatten(Gaussian.from_moments(*start))
        return State.before(problem, start, _Memory(theta, self.optimizer.init(theta), Monitor.start(theta.dtype)))

    def step(self, problem: NormalProblem, state: State) -> State:
        @jax.custom_jvp
        @numpy_rules()
        def objective(theta: Array) -> Array:
            return evaluate_parameters(problem, theta)[0].objective

        @objective.defjvp
        @numpy_rules()
        def objective_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            point, gradient = evaluate_parameters(problem, *primals)
            return jnp.where(is_finite(point), point.objective, jnp.inf), dot(gradient, *tangents)

        old: _Memory = state.memory
        trial, gradient = evaluate_parameters(problem, old.theta)
        try:
            updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
                gradient, old.optimizer_state, old.theta, value=trial.objective, grad=gradient, value_fn=objective
            )
        except TypeError as error:
            if not jax.sharding.get_abstract_mesh().manual_axes:
                raise
            raise ValidationError(
                "Optax's line searches do not pass the type checks of shard_map. Use mvnjax.BFGS(), an optimiser "
                "with no line search, or check_vma=False."
            ) from error
        # With float64 enabled, some optimisers would widen a float32 state.
        optimizer_state = jax.tree.map(lambda new, was: new.astype(was.dtype), optimizer_state, old.optimizer_state)
        point = choose(is_finite(trial), trial, state.point)
        n_iter = state.n_iter + 1
        size = point.gradient_norm()
        monitor = old.monitor.observe(problem, point, *_secant(problem, state.point, point), size)
        status = monitor.verdict(problem, point, size, jnp.zeros_like(size), self.tol, n_iter >= self.max_iter)
        status = Status.where(is_finite(trial) | (n_iter == 0), status, Status.stalled)
        theta = old.theta + jnp.asarray(updates, old.theta.dtype)
        return State(point, n_iter, status, _Memory(theta, optimizer_state, monitor))

    def finish(self, problem: NormalProblem, state: State) -> State:
        short = certify(problem, state.point)
        near = short.distance <= 10 * jnp.maximum(self._reachable(problem), 1e-7)
        failure = Status.where(state.status == Status.max_iter, Status.max_iter, Status.stalled)
        status = Status.where(near, Status.converged, failure)
        return state._replace(status=Status.where(short.status == Status.converged, status, short.status))

    def _reachable(self, problem: NormalProblem) -> Array:
        return jnp.maximum(self.tol, precision_of(problem.dtype).tol)


def _secant(problem: NormalProblem, old: Point, new: Point) -> tuple[Array, Array]:
    """The whitened move between two points, and the change of the whitened gradient over it."""
    shift = dot(new.mean - old.mean, new.whiten.T) * problem.root_share
    change = dot(dot(new.whiten, new.cov - old.cov), new.whiten.T)
    return as_move(shift, change), as_move(old.shift - new.shift, old.excess - new.excess)
