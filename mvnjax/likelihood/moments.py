"""The estimates of the normal and of the t, which can be read alike."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import choose, flat, lifted, namespace
from mvnjax.engines.types import Array, Float, Number


class Moments(NamedTuple):
    mean: Float[Array, "*B G p"]
    cov: Float[Array, "*B p p"]

    @property
    def scatter(self) -> Array:
        return self.cov

    @property
    def nu(self) -> float:
        return np.inf

    @property
    def beyond_moments(self) -> None:
        """What the mean and covariance do not tell."""
        return None


class StudentMoments(NamedTuple):
    mean: Float[Array, "... p"]
    scatter: Float[Array, "*B p p"]
    nu: Number

    @property
    def cov(self) -> Array:
        return covariance(self.scatter, namespace(self.scatter, self.nu).asarray(1 / self.nu))

    @property
    def beyond_moments(self) -> tuple[Number, Array]:
        return self.nu, self.scatter


Distribution = Moments | StudentMoments


def covariance(scatter: Array, tail: Array) -> Array:
    """A t's scatter times ν / (ν − 2), where the `tail` is 1/ν; NaN if there is no covariance."""
    exists = tail < 0.5
    stretched = scatter / lifted(choose(exists, 1 - 2 * tail, 1), 2)
    return namespace(scatter, tail).where(lifted(exists, 2), stretched, np.nan)


def as_move(shift: Float[Array, "*B G p"], change: Float[Array, "*B p p"]) -> Float[Array, "*B q"]:
    """The means' rows, and then Σ's over √2, in one vector. Its length is in the information metric."""
    return namespace(change).concatenate([flat(shift), flat(change + change.mT) / 8**0.5], -1)
