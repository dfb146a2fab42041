"""What a fit returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int


class Status(eqx.Enumeration):
    """How a fit ended. Compare with `==`; `Status[fit.status]` gives the sentence."""

    converged: Any = "The estimate is within the tolerance of a maximum."
    running: Any = "The solver has not finished."
    max_iter: Any = "The iteration limit was reached first. Raise max_iter."
    singular: Any = (
        "The likelihood has no maximum: the covariance tends to a singular matrix, because columns are "
        "collinear or too few rows observe them together. Drop columns or pass ridge=."
    )
    stalled: Any = (
        "The solver cannot get within the tolerance of a maximum. Use EM in float64, or pass ridge= if "
        "columns are nearly collinear."
    )
    empty_column: Any = "A column is never observed (in some class, if there are groups). Drop it."
    constant_column: Any = "A column has the same value wherever it is observed. Drop it."
    invalid_input: Any = (
        "A cell is infinite, a weight or the ridge is negative or not finite, a class number is out of "
        "range, or the start is not positive definite. Correct the input."
    )
    not_monotone: Any = "The closed form needs monotone data. Use EM."
    bound: Any = "A parameter reached its bound, so the maximum was not reached. Use EM or BFGS."


def _code(status: Status) -> int:
    return int(jax.tree.leaves(status)[0])


_NAMES = {_code(getattr(Status, name)): name for name in Status.__annotations__}


def status_name(status: Status) -> str:
    """The attribute of `Status` that a concrete status equals. It is much quicker than `==`."""
    return _NAMES[_code(status)]


def has_status(statuses: Status, *names: str) -> np.ndarray:
    """Which of many concrete statuses have one of the names."""
    return np.isin(jax.tree.leaves(statuses)[0], [_code(getattr(Status, name)) for name in names])


def status_sentence(name: str) -> str:
    return Status[getattr(Status, name)]  # type: ignore[misc]


class Fit(eqx.Module):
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
