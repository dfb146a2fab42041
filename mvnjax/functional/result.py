"""What `fit` returns."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from mvnjax.engines.types import Array, Bool, Float, Int
from mvnjax.likelihood.problem import Problem
from mvnjax.likelihood.status import Status
from mvnjax.solvers.interface import State
from mvnjax.stored import Stored, public


@public
class Fit(Stored, eqx.Module):
    """The result of `fit`. Under `vmap` and from `fit_batch`, each field gains a first axis.

    Attributes:
        mean: (p,), or (G, p) with groups.
        cov: (p, p), with divisor n.
        loglik: The log likelihood at the estimate, without the 2π term and without the ridge.
        n_iter: The solver's iterations.
        converged: Whether the estimate is within the tolerance of a maximum.
        status: Why the solver stopped.
    """

    mean: Float[Array, "*G p"]
    cov: Float[Array, "p p"]
    loglik: Float[Array, ""]
    n_iter: Int[Array, ""]
    converged: Bool[Array, ""]
    status: Status

    def _state(self) -> dict:
        return vars(self) | {"status": self.status.code}

    def _restore(self, state: dict) -> None:
        vars(self).update(state, status=Status(state["status"]))


def as_fit(problem: Problem, state: State, mean: Array, cov: Array, loglik: Array, grouped: bool = False) -> Fit:
    """A standardised estimate in the data's own units."""
    converged, jacobian = state.status == Status.converged, problem.columns.log_jacobian()
    mean, cov = problem.columns.restore(mean, cov)
    loglik = loglik - jnp.where(converged, jacobian, lax.stop_gradient(jacobian))
    return Fit(mean if grouped else mean[0], cov, loglik, state.n_iter, converged, state.status)
