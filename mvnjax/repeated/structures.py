"""Covariance structures: Σ as a function of its parameters, with its derivatives."""

import abc
from collections.abc import Callable
from dataclasses import field
from functools import lru_cache
from typing import Any

import numpy as np

from mvnjax.engines.arrays import dot, namespace
from mvnjax.engines.sweep import packing
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ValidationError
from mvnjax.stored import Stored, public
from mvnjax.wording import listed

TITLES = {
    "us": "unstructured",
    "cs": "compound symmetry",
    "csh": "heterogeneous compound symmetry",
    "ar1": "first-order autoregressive",
    "ar1h": "heterogeneous first-order autoregressive",
    "toep": "Toeplitz",
    "toeph": "heterogeneous Toeplitz",
    "adh": "first-order antedependence",
}
_FIRST_CORRELATION = 0.3


@public
class Structure(Stored, Tree):
    """A covariance structure of your own, for `mmrm` and `fit_regression`. Its derivatives are found by JAX.

    Attributes:
        start: The parameters to start from, an array or any pytree of them. Σ must be positive definite there.
        function: A JAX function from such parameters to the (p, p) covariance of the visits, in the outcome's own
            units. Reuse the object: each new one compiles again.
    """

    start: Any
    function: Callable[[Any], Any] = field(metadata={"static": True})

    def __post_init__(self) -> None:
        if not callable(self.function) or callable(self.start):
            raise ValidationError("Structure takes the start parameters, and then a function from them to Σ.")


class Form(abc.ABC):
    """A structure as the solver sees it, on the standardised scale."""

    @abc.abstractmethod
    def start(self, guess: Float[Array, "p p"]) -> Float[Array, " q"]:
        """From a positive definite guess at Σ."""

    @abc.abstractmethod
    def expand(self, theta: Float[Array, " q"]) -> tuple[Float[Array, "p p"], Float[Array, "q p*p"]]:
        """Σ, NaN if the parameters are out of range, and its derivative in each."""

    @abc.abstractmethod
    def bend(self, theta: Float[Array, " q"], slope: Float[Array, "p p"]) -> Float[Array, "q q"]:
        """The Hessian of ⟨slope, Σ⟩."""


def _averages(uses: np.ndarray) -> np.ndarray:
    return uses / np.maximum(uses.sum(1, keepdims=True), 1)


class _Linear(Form):
    """Each entry is one of the parameters."""

    def __init__(self, which: np.ndarray, guessed: np.ndarray) -> None:
        """`guessed` marks the entries that a start may rest on. Averages of others need not be positive definite."""
        self._which, self._basis = which, which.ravel() == np.arange(which.max() + 1)[:, None]
        self._averages = _averages(self._basis & guessed.ravel())

    def start(self, guess: Array) -> Array:
        return dot(self._averages.astype(guess.dtype), guess.ravel())

    def expand(self, theta: Array) -> tuple[Array, Array]:
        return theta[self._which], self._basis.astype(theta.dtype)

    def bend(self, theta: Array, slope: Array) -> Array:
        return np.zeros(theta.shape * 2, theta.dtype)


class _Product(Form):
    """Each entry is a product of whole powers of the parameters: standard deviations, and then correlations."""

    def __init__(self, of_deviations: np.ndarray, of_correlations: np.ndarray, lag: np.ndarray) -> None:
        self._powers = np.vstack([of_deviations, of_correlations]).astype(np.int32)
        self._averages = _averages(self._powers[:, lag == 0])
        self._is_deviation = self._averages.any(1)

    def start(self, guess: Array) -> Array:
        deviations = dot(self._averages.astype(guess.dtype), guess.diagonal()) ** 0.5
        return namespace(guess).where(self._is_deviation, deviations, _FIRST_CORRELATION)

    def _parts(self, theta: Array) -> tuple[Array, Array]:
        """The entries, and each power over its parameter, which is kept off 0 by less than rounding shows."""
        xp, eps = namespace(theta), np.finfo(theta.dtype).eps
        theta = xp.where(self._is_deviation & (theta <= 0), np.nan, theta + eps * (abs(theta) < eps / 2))
        powers = self._powers.astype(theta.dtype)
        return (theta[:, None] ** self._powers).prod(0).astype(theta.dtype), powers / theta[:, None]

    def expand(self, theta: Array) -> tuple[Array, Array]:
        (entries, rates), p = self._parts(theta), self._averages.shape[1]
        return entries.reshape(p, p), rates * entries

    def bend(self, theta: Array, slope: Array) -> Array:
        xp, (entries, rates) = namespace(theta), self._parts(theta)
        weighted, lowered = rates * entries * slope.ravel(), rates * (1 - 1 / self._powers.clip(1)).astype(theta.dtype)
        return xp.where(np.eye(len(theta), dtype=bool), (weighted * lowered).sum(1), dot(weighted, rates.T))


def check_covariance(covariance: Any) -> None:
    if not isinstance(covariance, Structure) and not (isinstance(covariance, str) and covariance in TITLES):
        raise ValidationError(f"Unknown covariance {covariance!r}. The choices are {listed([*TITLES, 'a Structure'])}.")


@lru_cache(maxsize=16)
def built_in(name: str, p: int) -> Form:
    row, column = np.indices((p, p)).reshape(2, -1)
    lag, steps = abs(row - column), np.arange(p)[:, None]
    if name in ("us", "cs", "toep"):
        which = {"us": packing(p).place, "cs": lag.clip(0, 1), "toep": lag}[name]
        return _Linear(which.reshape(p, p), (lag == 0) | (name != "toep"))
    correlations = {
        "csh": lag.clip(0, 1)[None],
        "ar1": lag[None],
        "ar1h": lag[None],
        "toeph": lag == steps[1:],
        "adh": (np.minimum(row, column) < steps[1:]) & (steps[1:] <= np.maximum(row, column)),
    }[name]
    deviations = np.full((1, p * p), 2) if name == "ar1" else (row == steps).astype(int) + (column == steps)
    return _Product(deviations, correlations[: p - 1], lag)
