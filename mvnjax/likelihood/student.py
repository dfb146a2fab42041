"""The Student-t family: the normal pass, with a weight for each row that falls with its distance."""

from collections.abc import Callable
from dataclasses import field
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import (
    diagonal,
    diagonal_matrix,
    dot,
    flat,
    indicator,
    inner,
    lifted,
    namespace,
    on_host,
    ratio,
    symmetric,
    when,
)
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Float, Number
from mvnjax.errors import ValidationError
from mvnjax.likelihood import causes
from mvnjax.likelihood.conditioning import condition
from mvnjax.likelihood.factored import Normal, standardised_normal
from mvnjax.likelihood.model import Maximum, Model, Move
from mvnjax.likelihood.moments import Distribution, Moments, StudentMoments, as_move
from mvnjax.likelihood.normal import NormalModel, NormalProblem, Point
from mvnjax.likelihood.sums import Sums, weighted_sums
from mvnjax.likelihood.t_density import row_weight
from mvnjax.likelihood.t_profile import Distances
from mvnjax.likelihood.tails import StudentTails, Tails
from mvnjax.patterns.build import Reading
from mvnjax.patterns.columns import Columns
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.relations import Relation
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.stack import Arrays, Block
from mvnjax.stored.state import Stored, public


def as_nu(nu: Any) -> Number | None:
    if nu is None or not on_host(nu):
        return nu
    nu = nu.item() if getattr(nu, "shape", None) == () else nu
    if not isinstance(nu, Real) or not float(nu) > 0:
        raise ValidationError(f"nu must be a positive number, such as 4, but got {nu!r}.")
    return float(nu)


@public
class StudentT(Stored, Tree):
    """The multivariate t family, for heavy tails and gross errors. `family="t"` is `StudentT()`.

    Attributes:
        nu: The degrees of freedom to hold. By default they are estimated, between 1 and infinity.
    """

    nu: Number | None = field(default=None, metadata={"converter": as_nu})


def as_model(family: str | StudentT, ridge: Number = 0.0, drops_degenerate: bool = False) -> NormalModel:
    """The model that a caller's `family` and `ridge` name."""
    if isinstance(family, StudentT):
        return StudentModel(ridge, family.nu, drops_degenerate=drops_degenerate)
    if not isinstance(family, str) or family.lower() not in _FAMILIES:
        raise ValidationError(f"family must be 'normal', 't' or mvnjax.StudentT(nu=...), but got {family!r}.")
    return _FAMILIES[family.lower()](ridge, drops_degenerate=drops_degenerate)


class Profiled(NamedTuple):
    tail: Float[Array, "*B"]  # τ = 1/ν
    mean_weight: Float[Array, "*B"]  # of the rows


class StudentModel(NormalModel):
    """The prior is the normal's, on the scatter, with the variances of each column's bulk as D."""

    nu: Number | None = None  # if it is held
    # False only for a stored fit, whose prior had the plain variances and whose distances had no offset.
    is_robust: bool = field(default=True, metadata={"static": True})

    name: ClassVar[str] = "t"
    estimate_type: ClassVar[type] = StudentMoments
    has_closed_form: ClassVar[bool] = False
    tails_size: ClassVar[int] = StudentTails.size

    @property
    def reading(self) -> Reading:
        return Reading(needs_rows=True, is_robust=self.is_robust, drops_degenerate=self.drops_degenerate)

    @property
    def n_tail_parameters(self) -> int:
        return int(self.nu is None)

    def problem(self, blocks: PatternBlocks) -> NormalProblem:
        if blocks.summed:
            raise ValidationError(
                "The t family weighs each of the rows, but these blocks keep only sums of some. Pass the table itself."
            )
        blocks = blocks.read_robustly() if self.is_robust else blocks
        return StudentProblem.of(self, blocks, is_valid=self.nu is None or self.nu > 0)

    def tails(self, estimate: Distribution, columns: Columns) -> Tails:
        """At a maximum the scatter's own equation gives the offset: nλ = ridge · (tr Σ⁻¹D − p)."""
        xp = namespace(estimate.scatter, estimate.nu, columns.center)
        tail = xp.asarray(1 / estimate.nu, columns.center.dtype)
        precision = standardised_normal(estimate.mean, estimate.scatter, columns).precision
        offset = self.ridge * (diagonal(precision) * columns.variances - 1).sum(-1) / columns.class_weights.sum(-1)
        return StudentTails(tail, xp.where(offset > 0, offset, 0) * self.is_robust, is_held=self.nu is not None)

    def without_prior(self) -> NormalModel:
        """Held-out rows get their own best ν. A fit to clean rows has none that would allow for an error among them."""
        return StudentModel(nu=self.nu)

    def require_normal(self, what: str, remedy: str) -> None:
        Model.require_normal(self, what, remedy)

    def spare_relations(self, sample: Sample, estimate: Distribution) -> list[Relation]:
        """None: a column that repeats others still counts in each row's weight."""
        return []

    @property
    def is_least_squares(self) -> bool:
        return False

    def why_singular(self, sample: Sample, parameters: Distribution) -> str:
        return causes.why_t_is_singular(sample, np.asarray(parameters.scatter))

    def doubts(self, sample: Sample, parameters: Distribution) -> list[str]:
        note = (
            f"With {parameters.nu:.3g} degrees of freedom the t has no covariance, so sigmahat is NaN. "
            "Use the scatter and the correlations, or hold nu above 2."
        )
        return causes.collapsed_columns(sample, np.asarray(parameters.scatter)) + [note] * bool(parameters.nu <= 2)


_FAMILIES = {model.name: model for model in (NormalModel, StudentModel)}


class StudentProblem(NormalProblem):
    """Its `cov` is the scatter."""

    model: StudentModel

    can_form_information: ClassVar[bool] = False

    def unevaluated(self, parameters: Moments) -> Point:
        point = super().unevaluated(parameters)
        return point._replace(profiled=Profiled(0 * point.inflation, point.inflation))

    def sums(self, normal: Normal) -> Sums:
        """The rows wait for their weights until the best ν for their distances is known."""
        xp = namespace(normal.cov)
        nu = self.model.nu
        *problems, n_classes, p = normal.mean.shape
        covs, by_count, residual, *by_row = self.blocks.stack.each(_conditioned_rows, normal)
        distance, logdet, count, weights, classes = (part.reshape(*problems, -1) for part in by_row)
        rows = Distances(distance, count, weights, by_count.sum(0))
        held = None if nu is None else xp.full(problems, 1 / nu, distance.dtype)
        tail, offset = rows.best(held, has_offset=(self.ridge > 0) & self.model.is_robust)

        scaled = weights * row_weight(distance + lifted(offset), count, lifted(tail))
        total, scatter = weighted_sums(residual.reshape(*problems, -1, p).mT, scaled, classes, n_classes)
        logdets = inner(logdet, weights)
        n = weights.sum(-1)
        with_offset = rows.loglik(tail, offset)[0]
        loglik = when(offset > 0, lambda: rows.loglik(tail)[0], with_offset) - logdets / 2
        profiled = Profiled(tail, ratio(scaled.sum(-1), n))
        return Sums(logdets - 2 * with_offset - n * offset, total, symmetric(scatter + covs.sum(0)), loglik, profiled)

    def em_step(self, point: Point) -> Move:
        shift = point.shift / lifted(point.profiled.mean_weight, 2)
        return as_move(shift, point.excess - dot(point.shift.mT, shift))

    def preconditioner(self, point: Point) -> Callable[[Move], Move]:
        """The normal's, and B also gains τ tr(B) I, as it does by parameter expansion."""
        p = self.p
        for_holes = super().preconditioner(point)
        identity = np.pad(np.eye(p, dtype=self.dtype).ravel(), (self.move_size - p * p, 0))
        if self.columns.dropped is not None:
            kept = flat(diagonal_matrix(indicator(~self.columns.dropped, self.dtype)))
            identity = namespace(kept).concatenate([0 * flat(point.mean), kept], -1)
        return lambda move: for_holes(move) + lifted(point.profiled.tail * inner(move, identity)) * identity

    def in_units(self, top: Maximum) -> StudentMoments:
        tail = top.profiled.tail
        xp = namespace(top.profiled.tail)
        if self.model.nu is None:
            nu = xp.where(
                tail > 0, 1 / xp.where(tail > 0, tail, 1), np.inf
            )  # with a finite derivative at the normal end
        else:
            nu = xp.asarray(self.model.nu, tail.dtype) + xp.zeros_like(tail)
        mean, scatter, *_ = super().in_units(top)
        return StudentMoments(mean, scatter, nu)


def _conditioned_rows(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
    """The block's two sums as if they were one row's, and then each row's own terms."""
    engine = engine_of(normal.cov, block.values)
    *problems, _, p = normal.mean.shape
    xp = engine.xp
    given = condition(normal, block, kernels, "sum")
    assert given.cov is not None
    count = block.observed.sum(0, np.int32)
    has_count = indicator(count[:, None] == np.arange(p + 1, dtype=np.int32)[None], block.weights.dtype)
    by_count = dot(engine.add_up(block.weights).reshape(*problems, 1, -1), has_count.reshape(*problems, -1, p + 1))
    logdet, count = (
        xp.broadcast_to(part, given.distance.shape) for part in (given.logdet, count.astype(by_count.dtype))
    )
    sums = given.cov[None, None], by_count[None, None, ..., 0, :]
    return *sums, given.residual.transpose(1, 2, 0), given.distance, logdet, count, block.weights, block.classes
