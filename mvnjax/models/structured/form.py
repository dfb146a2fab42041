"""What a structured model must say: its moments as a function of a vector of parameters, with their derivatives."""

import abc
from typing import NamedTuple

from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Float


class Implied(NamedTuple):
    """Moments, or the slope of a function in them. The first axis is 1 if they are shared, else the groups or rows."""

    mean: Float[Array, "... p"]
    cov: Float[Array, "... p p"]


class Penalty(NamedTuple):
    """A number that is taken from the log likelihood, with its derivatives."""

    value: Float[Array, ""]
    gradient: Float[Array, " q"]
    hessian: Float[Array, "q q"]


class Form(Tree, abc.ABC):
    """μ(θ) and Σ(θ), in the data's own units."""

    @abc.abstractmethod
    def moments(self, theta: Float[Array, "*B q"]) -> Implied:
        """With the shapes (K, *B, p) and (K, *B, p, p)."""

    @abc.abstractmethod
    def jacobian(self, theta: Float[Array, "*B q"]) -> Implied:
        """With the shapes (K, *B, q, p) and (K, *B, q, p, p)."""

    @abc.abstractmethod
    def curvature(self, theta: Float[Array, " q"], slopes: Implied) -> Float[Array, "q q"]:
        """The Hessian of ⟨slopes, moments⟩."""

    def penalty(self, theta: Float[Array, "*B q"]) -> Penalty | None:
        return None

    def bends(self, theta: Float[Array, "*B q"], slopes: Implied) -> Float[Array, "*B q"]:
        """The diagonal of `curvature`, if a parameter can lose its first derivative, as a root does at 0."""
        return 0 * theta
