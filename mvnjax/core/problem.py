"""The objective that every solver minimises, on the standardised scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mvnjax.core.arrays import AnyArray, choose, dot, inner, larger, namespace, ratio, symmetric
from mvnjax.core.blocks import PatternBlocks
from mvnjax.core.conditioning import Normal, factor
from mvnjax.core.gaussian import Gaussian, flatten, unflatten
from mvnjax.core.likelihood import Sums, expected_sums
from mvnjax.core.result import Status


class Moments(NamedTuple):
    mean: Float[Array, "G p"]
    cov: Float[Array, "p p"]


def as_vector(shift: Float[Array, "G p"], change: Float[Array, "p p"]) -> Float[Array, " q"]:
    """A whitened move as one vector, whose length is the move's distance in the information metric."""
    return namespace(change).concatenate([shift.ravel(), (change + change.T).ravel() / 8**0.5])


def from_vector(vector: Float[Array, " q"], p: int) -> tuple[Float[Array, "G p"], Float[Array, "p p"]]:
    return vector[: -p * p].reshape(-1, p), 2**0.5 * vector[-p * p :].reshape(p, p)


class Point(NamedTuple):
    """The objective at one mean and covariance, with its slope in whitened coordinates.

    A whitened move (a, B) leads to μ_g + L a_g / √share_g and Σ + L B Lᵀ, where Σ = LLᵀ. The
    objective falls at the rate ⟨shift, a⟩ + ⟨excess, B⟩ / 2, and complete data would give it unit
    curvature in every direction, whatever the units and correlations.
    """

    mean: Float[Array, "G p"]
    cov: Float[Array, "p p"]
    lower: Float[Array, "p p"]  # L
    whiten: Float[Array, "p p"]  # L⁻¹
    objective: Float[Array, ""]  # minus the penalised log likelihood, per row
    loglik: Float[Array, ""]  # unpenalised
    shift: Float[Array, "G p"]  # √share · L⁻¹ (mean of E[r])
    excess: Float[Array, "p p"]  # L⁻¹ (mean of E[rrᵀ]) L⁻ᵀ − I
    inflation: Float[Array, ""]  # how near to singular Σ is; 1 at best

    def gradient_norm(self) -> Float[Array, ""]:
        return (inner(self.shift, self.shift) + inner(self.excess, self.excess) / 2) ** 0.5


class Problem(NamedTuple):
    """Data and the weight k of the prior, which adds k (log|Σ| + tr Σ⁻¹D) to −2 log likelihood."""

    blocks: PatternBlocks
    ridge: AnyArray

    @property
    def weight(self) -> Float[Array, ""]:
        """n + k."""
        return self.blocks.columns.class_weights.sum() + self.ridge

    @property
    def root_share(self) -> Float[Array, "G 1"]:
        share = ratio(self.blocks.columns.class_weights, self.weight)
        return choose(share > 0, share, 1)[:, None] ** 0.5

    @property
    def missing_odds(self) -> Float[Array, " p"]:
        """The weight of each column's missing cells over that of its observed ones and the prior."""
        return ratio(self.weight, self.blocks.columns.counts.sum(0) + self.ridge) - 1

    @property
    def slowest(self) -> Float[Array, ""]:
        """A lower bound on 1 / (1 − the rate of plain EM): a mean is known only from the rows that observe it."""
        return ratio(self.weight, self.blocks.columns.counts.min())

    @property
    def prior_scatter(self) -> Float[Array, "p p"]:
        """kD."""
        variances = self.blocks.columns.variances
        return namespace(variances).diag(self.ridge * variances)

    def log_jacobian(self) -> Float[Array, ""]:
        """What standardising adds to the penalised log likelihood."""
        columns = self.blocks.columns
        return columns.log_jacobian() + self.ridge * namespace(columns.scale).log(columns.scale).sum()

    def penalty(self, normal: Normal) -> Float[Array, ""]:
        """log|Σ| + tr Σ⁻¹D."""
        return normal.logdet + inner(normal.precision.diagonal(), self.blocks.columns.variances)

    def sums(self, normal: Normal) -> Sums:
        return expected_sums(normal, self.blocks)

    def evaluate(self, mean: Float[Array, "G p"], cov: Float[Array, "p p"]) -> Point:
        """One likelihood pass."""
        normal, variances = factor(mean, cov), self.blocks.columns.variances
        sums = self.sums(normal)
        collapse = normal.precision.diagonal() * variances
        scatter = ratio(sums.scatter + self.prior_scatter, self.weight)
        return Point(
            mean,
            cov,
            normal.lower,
            normal.whiten,
            ratio(sums.deviance + self.ridge * self.penalty(normal), 2 * self.weight),
            -sums.deviance / 2,
            dot(ratio(sums.residual / self.root_share, self.weight), normal.whiten.T),
            dot(dot(normal.whiten, scatter - cov), normal.whiten.T),
            # With several classes a variance can collapse with no correlation nearing 1.
            larger(normal.inflation, 1e-8 * collapse.max()),
        )

    def hidden_odds(self, point: Point) -> Float[Array, "p p"]:
        """E, such that the inverse curvature takes a whitened (a, B) to about (a + aE, B + BE + EB).

        A missing cell hides one whitened direction, its column of L⁻¹. Along it, a step should be longer by
        the odds that the cell is missing.
        """
        odds = ratio(self.missing_odds, (point.whiten * point.whiten).sum(0))
        return dot(point.whiten * odds, point.whiten.T)

    def moved(self, point: Point, shift: Array, change: Array) -> Moments:
        """Where the whitened move (shift, change) leads from a point."""
        return Moments(
            point.mean + dot(shift / self.root_share, point.lower.T),
            symmetric(point.cov + dot(dot(point.lower, change), point.lower.T)),
        )

    def fault(self, otherwise: Status) -> Status:
        """The status for data that cannot be fitted at all."""
        columns = self.blocks.columns
        status = choose((columns.variances == 0).any(), Status.constant_column, otherwise)
        status = choose((columns.counts == 0).any(), Status.empty_column, status)
        return choose(columns.valid & (self.ridge >= 0) & (self.ridge < np.inf), status, Status.invalid_input)

    def evaluate_parameters(self, theta: Float[Array, " q"]) -> tuple[Point, Float[Array, " q"]]:
        """One pass at a flattened `Gaussian`, and the gradient of the objective in it."""
        gaussian = unflatten(theta, self.blocks.p)
        point = self.evaluate(gaussian.mean, gaussian.cov)
        by_factor = dot(point.excess, point.lower.T)
        gradient = Gaussian(
            -dot(point.shift * self.root_share, point.whiten),
            jnp.diagonal(by_factor * point.whiten),
            by_factor[np.tril_indices(len(by_factor), -1)],
        )
        return point, flatten(gradient)
