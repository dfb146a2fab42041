"""The normal model: a free covariance, and a mean for each class."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvnjax.data.checks import is_frequency
from mvnjax.engines import engine_of
from mvnjax.engines.arrays import (
    choose,
    diagonal,
    diagonal_matrix,
    dot,
    flat,
    inner,
    larger,
    lifted,
    magnitude,
    namespace,
    one_hot,
    ratio,
    standard_deviations,
    symmetric,
)
from mvnjax.engines.types import Array, Bool, Float, Number, Truth
from mvnjax.likelihood import causes
from mvnjax.likelihood.factored import Normal, factor, standardised_normal
from mvnjax.likelihood.model import Chart, Maximum, Model, Move, Problem
from mvnjax.likelihood.moments import Distribution, Moments, as_move
from mvnjax.likelihood.start import starting_point
from mvnjax.likelihood.status import Status, first_that_holds
from mvnjax.likelihood.sums import Sums, expected_sums
from mvnjax.likelihood.tails import Tails
from mvnjax.patterns.build import Reading
from mvnjax.patterns.columns import Columns
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.relations import LIMIT_RIDGE, Relation, find_relations
from mvnjax.patterns.sample import Sample

_MOST_FORMED = 20 * 21  # entries of a move; with more, products with the information are quicker than forming it


class Point(NamedTuple):
    """The objective at one mean and covariance, with its slope in whitened coordinates.

    A whitened move (a, B) leads to μ_g + L a_g / √share_g and Σ + L B Lᵀ, where Σ = LLᵀ. The
    objective falls at the rate ⟨shift, a⟩ + ⟨excess, B⟩ / 2, and complete data would give it unit
    curvature in every direction, whatever the units and correlations.
    """

    mean: Float[Array, "*B G p"]
    cov: Float[Array, "*B p p"]
    lower: Float[Array, "*B p p"]  # L
    whiten: Float[Array, "*B p p"]  # L⁻¹
    objective: Float[Array, "*B"]  # minus the penalised log likelihood, per row
    loglik: Float[Array, "*B"]  # unpenalised
    shift: Float[Array, "*B G p"]  # √share · L⁻¹ (mean of E[r])
    excess: Float[Array, "*B p p"]  # L⁻¹ (mean of E[rrᵀ]) L⁻ᵀ − I
    inflation: Float[Array, "*B"]  # how near to singular Σ is; 1 at best
    profiled: Any = ()  # as in `Sums`

    def gradient_norm(self) -> Float[Array, "*B"]:
        shift = flat(self.shift)
        excess = flat(self.excess)
        return (inner(shift, shift) + inner(excess, excess) / 2) ** 0.5


class NormalModel(Model, causes.Account):
    """The `ridge` is the weight k of a prior, which adds k (log|Σ| + tr Σ⁻¹D) to −2 log likelihood."""

    ridge: Number = 0.0
    drops_degenerate: bool = field(default=False, kw_only=True, metadata={"static": True})

    name: ClassVar[str] = "normal"
    remedy: ClassVar[str] = "Drop it, or pass ridge='auto'."
    estimate_type: ClassVar[type] = Moments
    has_closed_form: ClassVar[bool] = True  # for monotone holes
    tails_size: ClassVar[int] = Tails.size

    @property
    def reading(self) -> Reading:
        return Reading(drops_degenerate=self.drops_degenerate)

    @property
    def n_tail_parameters(self) -> int:
        """Those that are estimated beside the means and the covariance."""
        return 0

    def problem(self, blocks: PatternBlocks) -> "NormalProblem":
        return NormalProblem.of(self, blocks)

    def tails(self, estimate: Distribution, columns: Columns) -> Tails:
        """What standard errors need to know of an estimate's tails."""
        return Tails()

    def loglik(self, estimate: Distribution, blocks: PatternBlocks) -> float:
        """That of other rows under an estimate, on their own standardised scale."""
        normal = standardised_normal(estimate.mean, estimate.scatter, blocks.columns)
        return float(self.without_prior().problem(blocks).sums(normal).loglik)

    def without_prior(self) -> "NormalModel":
        return NormalModel()

    def require_normal(self, what: str, remedy: str) -> None:
        """It is."""

    def closed_form_order(self, sample: Sample) -> np.ndarray | None:
        """The order of the columns in which the maximum is a chain of regressions; None if it needs a solver."""
        return sample.monotone_order if self.has_closed_form else None

    def spare_relations(self, sample: Sample, estimate: Distribution) -> list[Relation]:
        """The relations of a singular estimate, if a fit without the columns that they determine gives its limit."""
        return [] if self.ridge else find_relations(sample, np.asarray(estimate.cov))

    @property
    def is_least_squares(self) -> bool:
        """Whether the regressions that it implies for complete rows are the ordinary ones."""
        return not np.any(self.ridge)

    def unidentified(self, sample: Sample) -> str:
        return causes.arbitrary_covariances(sample)

    def why_singular(self, sample: Sample, parameters: Distribution) -> str:
        return causes.why_singular(sample, np.asarray(parameters.scatter))


class NormalProblem(Problem):
    model: NormalModel
    root_share: Float[Array, "*B G 1"]  # the root of each class's share of the weight
    missing_ratio: Float[Array, "*B p"]  # each column's missing cells over its observed ones and the prior, by weight
    prior_scatter: Float[Array, "*B p p"]  # kD

    can_form_information: ClassVar[bool] = True  # for derivatives; else they take products with it

    @classmethod
    def of(cls, model: NormalModel, blocks: PatternBlocks, is_valid: Truth = True) -> "NormalProblem":
        columns = blocks.columns
        ridge = model.ridge
        weight = columns.class_weights.sum(-1) + ridge
        counts = columns.counts
        n_kept: Any = blocks.p
        if columns.dropped is not None:  # they count as complete, since nothing in them is to be learnt
            n_kept = (~columns.dropped).sum(-1)
            is_apart = (columns.dropped & lifted(n_kept > 0))[..., None, :]
            counts = namespace(counts, is_apart).where(is_apart, columns.class_weights[..., None], counts)
        share = ratio(columns.class_weights, lifted(weight))
        fault = first_that_holds(
            (~(columns.valid & is_frequency(ridge) & is_valid), Status.invalid_input),
            ((flat(counts) == 0).any(-1), Status.empty_column),
            ((columns.variances == 0).any(-1), Status.constant_column),
            otherwise=Status.running,
        )
        return cls(
            model=model,
            blocks=blocks,
            weight=weight,
            least_slowdown=ratio(weight, flat(counts).min(-1)),  # a mean is known only where it is observed
            is_hopeless=(columns.free_rows < n_kept) & (ridge == 0),  # docs/methods.md has the reason
            fault=fault,
            root_share=choose(share > 0, share, 1)[..., None] ** 0.5,
            missing_ratio=ratio(lifted(weight), counts.sum(-2) + lifted(ridge)) - 1,
            prior_scatter=diagonal_matrix(lifted(ridge) * columns.variances),
        )

    @property
    def ridge(self) -> Number:
        return self.model.ridge

    @property
    def move_size(self) -> int:
        return (self.root_share.shape[-2] + self.p) * self.p

    def pass_cost(self) -> float:
        return self.blocks.stack.n_rows * self.p**3

    def log_jacobian(self) -> Float[Array, "*B"]:
        columns = self.columns
        return columns.log_jacobian() + self.ridge * namespace(columns.scale).log(columns.scale).sum(-1)

    def may_be_unbounded(self) -> Bool[Array, "*B"]:
        """Complete rows that span every direction keep Σ from a singular matrix, and so does a ridge that is felt."""
        values, observed, weights, classes = self.rows()
        engine = engine_of(values, weights)
        n_classes = self.root_share.shape[-2]
        dropped = self.columns.dropped
        weights = weights * (observed if dropped is None else observed | dropped[..., None, :]).all(-1)
        membership = one_hot(classes, n_classes) * weights[..., None, :]
        sums = dot(membership, values)
        products = engine.weighted_products(values.mT, weights)
        within = products - dot(sums.mT, ratio(sums, membership.sum(-1)[..., None]))
        margin = diagonal_matrix(100 * np.finfo(self.dtype).eps * diagonal(products))
        spans = engine.xp.isfinite(engine.cholesky(self.columns.without_dropped(within - margin, 1))[1][..., -1, -1])
        return ~spans & (self.ridge <= 2 * LIMIT_RIDGE * self.weight)

    def standardised(self, given: tuple[Array, Array]) -> Moments:
        mean, cov = (part.astype(self.dtype) for part in self.columns.standardise(*given[:2]))
        if self.columns.dropped is not None:  # a column that an earlier fit dropped starts afresh
            is_new = diagonal(cov) == 0
            mean = namespace(mean).where(is_new[..., None, :], self.columns.means, mean)
            cov = cov + diagonal_matrix(is_new * self.columns.variances)
        return Moments(mean, cov)

    def start(self, given: Moments | None, tol: Number) -> Moments:
        mean, cov = starting_point(self.blocks, given, tol)
        return Moments(mean, self.columns.without_dropped(cov, 1))

    def unevaluated(self, parameters: Moments) -> Point:
        mean, cov = parameters
        xp = namespace(cov)
        zero = xp.zeros(cov.shape[:-2], cov.dtype)
        nothing = xp.zeros_like(cov)
        return Point(mean, cov, nothing, nothing, zero + np.inf, zero - np.inf, mean * 0, nothing, zero + 1)

    def sums(self, normal: Normal) -> Sums:
        """The pass itself."""
        return expected_sums(normal, self.blocks.stack)

    def evaluate(self, mean: Float[Array, "*B G p"], cov: Float[Array, "*B p p"]) -> Point:
        normal = factor(mean, cov)
        weight = choose(self.weight == 0, 1, self.weight)
        sums = self.sums(normal)
        collapse = diagonal(normal.precision) * self.columns.variances
        penalty = normal.logdet + collapse.sum(-1)
        scatter = (sums.scatter + self.prior_scatter) / lifted(weight, 2)
        return Point(
            mean,
            cov,
            normal.lower,
            normal.whiten,
            (sums.deviance + self.ridge * penalty) / (2 * weight),
            sums.loglik,
            dot(sums.residual / (self.root_share * lifted(weight, 2)), normal.whiten.mT),
            dot(dot(normal.whiten, scatter - cov), normal.whiten.mT),
            # With several classes a variance can collapse with no correlation nearing 1.
            larger(normal.inflation, 1e-8 * collapse.max(-1)),
            sums.profiled,
        )

    def em_step(self, point: Point) -> Move:
        return as_move(point.shift, point.excess - dot(point.shift.mT, point.shift))

    def preconditioner(self, point: Point) -> Callable[[Move], Move]:
        """It takes a whitened (a, B) to (a + aE, B + BE + EB).

        A missing cell says nothing of one whitened direction, its column of L⁻¹. Along it, E lengthens a step by the
        ratio of missing to observed information.
        """
        p = self.p
        whiten = point.whiten
        ratios = ratio(self.missing_ratio, engine_of(whiten).add_products(*[whiten.swapaxes(0, -2)] * 2))
        lengthening = dot(whiten * ratios[..., None, :], whiten.mT)

        def lengthened(move: Move) -> Move:
            more = dot(move.reshape(*move.shape[:-1], -1, p), lengthening)
            change = more[..., -p:, :]
            return move + namespace(move).concatenate([flat(more[..., :-p, :]), flat(change + change.mT)], -1)

        return lengthened

    def split(self, move: Move) -> tuple[Float[Array, "*B G p"], Float[Array, "*B p p"]]:
        """The (a, B) of a move."""
        rows = move.reshape(*move.shape[:-1], -1, self.p)
        return rows[..., : -self.p, :], 2**0.5 * rows[..., -self.p :, :]

    def after(self, point: Point, move: Move) -> Moments:
        return self.moved(point, *self.split(move))

    def moved(self, point: Point, shift: Array, change: Array) -> Moments:
        """Where the whitened move (shift, change) leads from a point."""
        return Moments(
            point.mean + dot(shift / self.root_share, point.lower.mT),
            symmetric(point.cov + dot(dot(point.lower, change), point.lower.mT)),
        )

    def largest_move(self, point: Point) -> Float[Array, "*B"]:
        sd = standard_deviations(point.cov)
        mean, cov = self.moved(point, point.shift, point.excess)
        moves = namespace(sd).concatenate([mean - point.mean, (cov - point.cov) / sd[..., None]], -2)
        return flat(magnitude(moves / sd[..., None, :])).max(-1)

    def maximum(self, point: Point) -> Maximum:
        return Maximum(Moments(point.mean, point.cov), point.loglik, point.profiled)

    def chart(self, top: Maximum, converged: Bool[Array, ""]) -> Chart:
        from mvnjax.likelihood.chart import FormedChart, WhitenedChart

        is_small = self.can_form_information and self.move_size <= _MOST_FORMED
        return (FormedChart if is_small else WhitenedChart)(top, self, converged)

    def in_units(self, top: Maximum) -> Distribution:
        mean, cov = top.parameters
        if self.columns.dropped is not None:
            mean = mean * ~self.columns.dropped[..., None, :]
        return Moments(*self.columns.restore(mean, self.columns.without_dropped(cov, 0)))
