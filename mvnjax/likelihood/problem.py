"""The objective that every solver minimises, on the standardised scale."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import choose, dot, inner, larger, namespace, ratio, symmetric
from mvnjax.engines.types import Array, Float, Number
from mvnjax.likelihood.normal import Normal, factor
from mvnjax.likelihood.status import Status, first_that_holds
from mvnjax.likelihood.sums import BlockLikelihood, Likelihood
from mvnjax.patterns.columns import Columns, Rows


class Moments(NamedTuple):
    mean: Float[Array, "G p"]
    cov: Float[Array, "p p"]


Move = Float[Array, "G+p p"]
"""A whitened move: the means' rows, then Σ's over √2. Its length is its distance in the information metric."""


def as_move(shift: Float[Array, "G p"], change: Float[Array, "p p"]) -> Move:
    return namespace(change).concatenate([shift, (change + change.T) / 8**0.5])


def from_move(move: Move) -> tuple[Float[Array, "G p"], Float[Array, "p p"]]:
    p = move.shape[1]
    return move[:-p], 2**0.5 * move[-p:]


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

    likelihood: Likelihood
    ridge: Number
    weight: Float[Array, ""]  # n + k
    root_share: Float[Array, "G 1"]  # the root of each class's share of that
    missing_odds: Float[Array, " p"]  # each column's missing cells over its observed ones and the prior, by weight
    least_slowdown: Float[Array, ""]  # a bound on 1 / (1 − EM's rate): a mean is known only where it is observed
    prior_scatter: Float[Array, "p p"]  # kD
    fault: Status  # why the data cannot be fitted at all; `running` if they can

    @classmethod
    def of(cls, likelihood: Likelihood, ridge: Number) -> "Problem":
        columns = likelihood.columns
        weight = columns.class_weights.sum() + ridge
        share, prior = ratio(columns.class_weights, weight), ridge * columns.variances
        fault = first_that_holds(
            (~(columns.valid & (ridge >= 0) & (ridge < np.inf)), Status.invalid_input),
            ((columns.counts == 0).any(), Status.empty_column),
            ((columns.variances == 0).any(), Status.constant_column),
            otherwise=Status.running,
        )
        return cls(
            likelihood,
            ridge,
            weight,
            choose(share > 0, share, 1)[:, None] ** 0.5,
            ratio(weight, columns.counts.sum(0) + ridge) - 1,
            ratio(weight, columns.counts.min()),
            namespace(prior).diag(prior),
            fault,
        )

    @property
    def columns(self) -> Columns:
        return self.likelihood.columns

    @property
    def p(self) -> int:
        return len(self.missing_odds)

    @property
    def dtype(self) -> np.dtype:
        return self.columns.center.dtype

    def rows(self) -> Rows:
        """For the solvers that read the rows themselves, and so need the general form of the likelihood."""
        assert isinstance(self.likelihood, BlockLikelihood)
        return self.likelihood.blocks.rows()

    def log_jacobian(self) -> Float[Array, ""]:
        """What standardising adds to the penalised log likelihood."""
        columns = self.columns
        return columns.log_jacobian() + self.ridge * namespace(columns.scale).log(columns.scale).sum()

    def penalty(self, normal: Normal) -> Float[Array, ""]:
        """log|Σ| + tr Σ⁻¹D."""
        return normal.logdet + inner(normal.precision.diagonal(), self.columns.variances)

    def evaluate(self, mean: Float[Array, "G p"], cov: Float[Array, "p p"]) -> Point:
        """One likelihood pass."""
        normal, variances = factor(mean, cov), self.columns.variances
        sums = self.likelihood.sums(normal)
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
