"""What the pure fits return."""

import sys
from collections.abc import Callable
from dataclasses import field
from numbers import Integral
from typing import Any, Self

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import namespace, on_host
from mvnjax.engines.trees import Tree, leaves, map_arrays
from mvnjax.engines.types import Array, Bool, Float, Int
from mvnjax.likelihood.model import Model
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import Status
from mvnjax.solvers.interface import Outcome
from mvnjax.stored.state import Stored, public


class Fits(Stored, Tree):
    """One fit, or a batch of them."""

    @property
    def code(self) -> Int[Array, "*B"]:
        """The status as an integer, for logs and arrays: 0 is converged, and `Status` lists the others."""
        return vars(self)["status"].code

    def __len__(self) -> int:
        if not np.ndim(self.code):
            raise TypeError("This is one fit. Only the result of vmap or fit_batch has a length and can be indexed.")
        return len(self.code)

    def __getitem__(self, index: Any) -> Self:
        """One fit of a batch, or several by a slice, a mask or an array of positions."""
        count = len(self)
        indices = index if isinstance(index, tuple) else (index,)
        if len(indices) > self.code.ndim or isinstance(indices[0], Integral) and not -count <= int(indices[0]) < count:
            raise IndexError(f"A batch of shape {self.code.shape} has no fit {index}.")
        xp = engine_of(self.code, *(part for part in indices if not on_host(part))).xp
        indices = tuple(xp.asarray(part) if isinstance(part, list) else part for part in indices)
        return _pytrees()[0](lambda array: xp.asarray(array)[indices] if hasattr(array, "shape") else array, self)

    def __eq__(self, other: object) -> Any:
        """Whether every array is equal."""
        if type(other) is not type(self):
            return False
        mine, theirs = map(_pytrees()[1], (self, other))
        if len(mine) != len(theirs):
            return False
        xp = engine_of(*mine, *theirs).xp
        return xp.all(xp.array([xp.array_equal(a, b) for a, b in zip(mine, theirs, strict=True)]))

    def __bool__(self) -> bool:
        return True  # whatever its length; ask `converged`

    def _state(self) -> dict:
        return vars(self) | {"status": self.code}

    def _restore(self, state: dict) -> None:
        vars(self).update(state, status=Status(state["status"]))


def _pytrees() -> tuple[Callable[..., Any], Callable[[Any], list[Any]]]:
    """`map` and `leaves`. A fit can hold a user's own kinds of node only if JAX is loaded."""
    return (
        (sys.modules["jax"].tree.map, sys.modules["jax"].tree.leaves) if "jax" in sys.modules else (map_arrays, leaves)
    )


@public
class Fit(Fits):
    """The result of `fit`. Under `vmap` and from `fit_batch`, each field gains a first axis, and `fits[i]` is one fit.

    Attributes:
        mean: (p,), or (G, p) with groups.
        cov: (p, p), with divisor n. For the t it is NaN if ν ≤ 2.
        loglik: The log likelihood at the estimate, without the 2π term and without the ridge.
        n_iter: The solver's iterations.
        converged: Whether the estimate is within the tolerance of a maximum.
        status: Why the solver stopped.
    """

    mean: Float[Array, "... p"]
    cov: Float[Array, "*B p p"]
    loglik: Float[Array, "*B"]
    n_iter: Int[Array, "*B"]
    converged: Bool[Array, "*B"]
    status: Status
    _student: tuple[Array, Array] | None = field(default=None, repr=False)  # ν and the scatter
    _model: NormalModel | None = field(default=None, repr=False)  # unknown for a fit that was stored without it
    _dropped: Bool[Array, "*B p"] | None = field(default=None, repr=False)

    def _state(self) -> dict:
        return super()._state() | {"_model": self._model and self._model.state()}

    def _restore(self, state: dict) -> None:
        super()._restore(state | {"_model": state.get("_model") and Model.from_state(state["_model"])})

    @property
    def nu(self) -> Float[Array, "*B"]:
        """The degrees of freedom; infinite for the normal."""
        return namespace(self.loglik).full_like(self.loglik, np.inf) if self._student is None else self._student[0]

    @property
    def dropped(self) -> Bool[Array, "*B p"]:
        """(p,): the empty and constant columns that `drop_degenerate` set aside."""
        return namespace(self.cov).zeros(self.cov.shape[:-1], bool) if self._dropped is None else self._dropped

    @property
    def scatter(self) -> Float[Array, "*B p p"]:
        """The t's matrix, `cov` times (ν − 2) / ν. For the normal it is `cov`."""
        return self.cov if self._student is None else self._student[1]


def as_fit(model: NormalModel, found: Outcome, is_grouped: bool) -> Fit:
    """The public form of one outcome, or of a batch of them."""
    estimate = found.parameters
    xp = namespace(found.loglik)
    return Fit(
        estimate.mean if is_grouped else estimate.mean[..., 0, :],
        estimate.cov,
        found.loglik,
        found.n_iter,
        found.status == Status.converged,
        found.status,
        estimate.beyond_moments,
        map_arrays(lambda option: xp.asarray(option, found.loglik.dtype), model),
        found.dropped,
    )
