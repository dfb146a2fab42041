"""Covariance structures: Σ as a function of its parameters, with its derivatives."""

import abc
from collections.abc import Callable
from dataclasses import field
from functools import lru_cache
from typing import Any

import numpy as np

from mvnjax.display.wording import listed
from mvnjax.engines.arrays import dot, flat, namespace
from mvnjax.engines.packing import packing
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ValidationError
from mvnjax.stored.state import Stored, public

TITLES = {
    "us": "unstructured",
    "cs": "compound symmetry",
    "csh": "heterogeneous compound symmetry",
    "ar1": "first-order autoregressive",
    "ar1h": "heterogeneous first-order autoregressive",
    "toep": "Toeplitz",
    "toeph": "heterogeneous Toeplitz",
    "adh": "first-order antedependence",
    "sp_exp": "spatial exponential",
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

    most_scoring_steps = 2**30  # after so many, Newton's step is tried however far the maximum seems

    def params(self, theta: Float[Array, "*G q"]) -> Any:
        """The user's own pytree for these numbers; None for a built-in structure."""
        return None

    @abc.abstractmethod
    def start(self, guess: Float[Array, "p p"]) -> Float[Array, " q"]:
        """From a positive definite guess at Σ."""

    @abc.abstractmethod
    def expand(self, theta: Float[Array, "*B q"]) -> tuple[Float[Array, "*B p p"], Float[Array, "*#B q p*p"]]:
        """Σ, NaN if the parameters are out of range, and its derivative in each."""

    @abc.abstractmethod
    def curvature(self, theta: Float[Array, "*B q"], slope: Float[Array, "*B p p"]) -> Float[Array, "*#B q q"]:
        """The Hessian of ⟨slope, Σ⟩."""


def _averages(uses: np.ndarray) -> np.ndarray:
    return uses / np.maximum(uses.sum(1, keepdims=True), 1)


class _Linear(Form):
    """Each entry is one of the parameters."""

    def __init__(self, which: np.ndarray, guessed: np.ndarray) -> None:
        """`guessed` marks the entries that a start may rest on. Averages of others need not be positive definite."""
        self._which = which.astype(np.int32)
        self._basis = which.ravel() == np.arange(which.max() + 1)[:, None]
        self._averages = _averages(self._basis & guessed.ravel())

    def start(self, guess: Array) -> Array:
        return dot(self._averages.astype(guess.dtype), guess.ravel())

    def expand(self, theta: Array) -> tuple[Array, Array]:
        return theta[..., self._which], self._basis.astype(theta.dtype)

    def curvature(self, theta: Array, slope: Array) -> Array:
        return np.zeros(theta.shape[-1:] * 2, theta.dtype)


class _Product(Form):
    """Each entry is a product of whole powers of the parameters: standard deviations, and then correlations."""

    def __init__(self, of_deviations: np.ndarray, of_correlations: np.ndarray, lag: np.ndarray) -> None:
        self._powers = np.vstack([of_deviations, of_correlations])
        self._averages = _averages(self._powers[:, lag == 0])
        self._is_deviation = self._averages.any(1)

    def start(self, guess: Array) -> Array:
        deviations = dot(self._averages.astype(guess.dtype), guess.diagonal()) ** 0.5
        return namespace(guess).where(self._is_deviation, deviations, _FIRST_CORRELATION)

    def _factors(self, theta: Array) -> Array:
        return theta[..., None] ** self._powers.astype(np.int32)

    def _parts(self, theta: Array) -> tuple[Array, Array]:
        """The entries Π θ_a^e_a, and the rates e_a / θ_a. A parameter is kept off 0 by less than rounding shows."""
        xp = namespace(theta)
        eps = np.finfo(theta.dtype).eps
        theta = xp.where(self._is_deviation & (theta <= 0), np.nan, theta + eps * (abs(theta) < eps / 2))
        entries = self._factors(theta).prod(-2).astype(theta.dtype)
        return entries, self._powers.astype(theta.dtype) / theta[..., None]

    def expand(self, theta: Array) -> tuple[Array, Array]:
        entries, rates = self._parts(theta)
        p = self._averages.shape[1]
        return entries.reshape(*theta.shape[:-1], p, p), rates * entries[..., None, :]

    def curvature(self, theta: Array, slope: Array) -> Array:
        """An entry's second derivative is itself times two rates, and twice in θ_a times e_a (e_a − 1) / θ_a²."""
        entries, rates = self._parts(theta)
        weighted = rates * (entries * flat(slope))[..., None, :]
        lowered = rates * (1 - 1 / self._powers.clip(1)).astype(theta.dtype)
        twice = (weighted * lowered).sum(-1)[..., None]
        return namespace(theta).where(np.eye(theta.shape[-1], dtype=bool), twice, dot(weighted, rates.mT))


class _Exponential(_Product):
    """σ² ρ^|t − s|. The parameters are σ and the root of the closest visits' correlation.

    So no correlation at all is an ordinary point and not an edge, though Fisher's matrix vanishes there.
    """

    most_scoring_steps = 3

    def __init__(self, times: np.ndarray) -> None:
        gaps = np.diff(np.sort(times))
        closest = gaps.min(initial=np.inf)
        lag = np.abs(times[:, None] - times).ravel() / closest
        super().__init__(np.full((1, len(lag)), 2), 2 * lag[None][: len(gaps)], lag)
        self._usual_lag = np.median(gaps) / closest if len(gaps) else 1

    def start(self, guess: Array) -> Array:
        theta = super().start(guess)
        return np.where(self._is_deviation, theta, theta ** (0.5 / self._usual_lag))

    def _factors(self, theta: Array) -> Array:
        return np.abs(theta)[..., None] ** self._powers


def check_covariance(covariance: Any) -> None:
    if not isinstance(covariance, Structure) and not (isinstance(covariance, str) and covariance in TITLES):
        raise ValidationError(f"Unknown covariance {covariance!r}. The choices are {listed([*TITLES, 'a Structure'])}.")


@lru_cache(maxsize=16)
def built_in(name: str, p: int, times: tuple[float, ...] = ()) -> Form:
    if name == "sp_exp":
        if not times:
            raise ValidationError("'sp_exp' needs the visits' times. Use mmrm, a Structure, or 'ar1' for equal steps.")
        return _Exponential(np.array(times, float))
    row, column = np.indices((p, p)).reshape(2, -1)
    lag = abs(row - column)
    steps = np.arange(p)[:, None]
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
