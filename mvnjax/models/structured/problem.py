"""What the problems of a structured model share. docs/methods.md has the mathematics.

The step is Fisher's scoring. In the coordinates that its matrix whitens, EM's accelerator and stopping rule apply.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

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
    matvec,
    namespace,
    norm,
    outer,
    ratio,
    vecmat,
)
from mvnjax.engines.sparse import inverse_root
from mvnjax.engines.types import Array, Bool, Float, Number
from mvnjax.likelihood.given import is_semidefinite
from mvnjax.likelihood.model import Chart, Maximum, Move, Problem
from mvnjax.likelihood.status import Status
from mvnjax.models.structured.form import Implied
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.pattern_blocks import PatternBlocks

_DAMPING = 1e3  # roundings, added to the diagonal of Fisher's matrix so that an unidentified model has a step


class Theta(NamedTuple):
    vector: Float[Array, "*B q"]


class Scored(NamedTuple):
    """What one pass says of the parameters. All but the log likelihood are per row."""

    loglik: Float[Array, "*B"]
    inflation: Float[Array, "*B"]
    gradient: Float[Array, "*B q"]  # of the log likelihood
    fisher: Float[Array, "*B q q"]
    slopes: Implied  # of the log likelihood, in the standardised moments


class StructuredPoint(NamedTuple):
    vector: Float[Array, "*B q"]
    objective: Float[Array, "*B"]
    loglik: Float[Array, "*B"]
    inflation: Float[Array, "*B"]
    root: Float[Array, "*B q q"]  # R, with RᵀR the inverse of the metric. A move m changes θ by Rᵀm
    descent: Move
    length: Float[Array, "*B"]  # of the descent, by how far it moves the whitened moments

    def gradient_norm(self) -> Float[Array, "*B"]:
        return norm(self.descent)


class StructuredProblem(Problem):
    model: Any  # a `StructuredModel`

    em_always_gains: ClassVar[bool] = False

    @classmethod
    def of(cls, model: Any, blocks: PatternBlocks) -> Self:
        columns = blocks.columns
        weight = columns.class_weights.sum(-1)
        counts = flat(columns.counts)
        rarest = namespace(counts).where(counts > 0, counts, np.inf).min(-1)
        fault = choose(columns.valid, choose(weight > 0, Status.running, Status.empty_column), Status.invalid_input)
        return cls(model, blocks, choose(weight > 0, weight, 1), larger(weight / rarest, 1.0), np.False_, fault)

    @abc.abstractmethod
    def unpenalised(self, theta: Float[Array, "*B q"]) -> Scored:
        """One pass."""

    def scored(self, theta: Float[Array, "*B q"]) -> Scored:
        """One pass, less any penalty. A step needs a definite matrix, so a penalty that is not convex adds a bound."""
        found = self.unpenalised(theta)
        if (penalty := self.model.form.penalty(theta)) is None:
            return found
        bound = diagonal_matrix(magnitude(penalty.hessian).sum(-1))
        curvature = choose(is_semidefinite(penalty.hessian[None])[0], penalty.hessian, bound)
        return found._replace(
            loglik=found.loglik - penalty.value,
            gradient=found.gradient - penalty.gradient / self.weight,
            fisher=found.fisher + curvature / self.weight,
        )

    def with_penalty(self, theta: Float[Array, " q"], information: Float[Array, "q q"]) -> Float[Array, "q q"]:
        """An information of all the rows, with any penalty's curvature."""
        penalty = self.model.form.penalty(theta)
        return information if penalty is None else information + penalty.hessian

    @abc.abstractmethod
    def information(self, theta: Float[Array, " q"], kind: str) -> Float[Array, "q q"]:
        """Over all rows, as if the moments were linear in θ. For `sandwich` and `survey`, the scores' products."""

    @abc.abstractmethod
    def row_scores(self, theta: Float[Array, " q"], rows: Rows) -> Float[Array, "n q"]:
        """Each row's weighted score. The rows are the problem's own, in any order."""

    @abc.abstractmethod
    def mean_targets(self) -> tuple[Float[Array, "K p"], Float[Array, "K p"]]:
        """The cells or observed means that the model's means stand for, and their weights."""

    @property
    def move_size(self) -> int:
        return self.model.size

    def pass_cost(self) -> float:
        return (self.blocks.stack.n_rows + self.move_size) * self.p**3

    def moments(self, theta: Array) -> Implied:
        return self.standardised_moments(self.model.form.moments(theta))

    def standardised_moments(self, moments: Implied) -> Implied:
        mean, cov = moments
        return Implied((mean - self.columns.center) / self.columns.scale, cov / outer(self.columns.scale))

    def jacobian(self, theta: Array) -> Implied:
        return self.rescaled(self.model.form.jacobian(theta), self.columns.scale[..., None, :])

    def rescaled(self, implied: Implied, scale: Array | None = None) -> Implied:
        """Changes of the moments to the standardised scale, or slopes from it."""
        scale = self.columns.scale if scale is None else scale
        return Implied(implied.mean / scale, implied.cov / outer(scale))

    def hessian(self, theta: Float[Array, " q"], found: Scored) -> Float[Array, "q q"]:
        """The observed information per row."""
        bent = self.model.form.curvature(theta, self.rescaled(found.slopes))
        return self.with_penalty(theta, self.information(theta, "observed")) / self.weight - bent

    def standardised(self, given: Theta) -> Theta:
        return given

    def start(self, given: Theta | None, tol: Number) -> Theta:
        """Means that are far off are first fitted by least squares, so that no variance grows to absorb them."""
        assert given is not None
        theta = given.vector
        if theta.ndim > 1:
            return given
        engine = engine_of(theta, self.weight)
        targets, weights = self.mean_targets()
        shares = ratio(weights, weights.sum())

        def misfit(moments: Implied) -> Array:
            return (shares * (targets - moments.mean) ** 2).sum()

        moments = self.moments(theta)
        slopes = self.jacobian(theta).mean * shares[:, None] ** 0.5
        slopes = slopes.swapaxes(0, 1).reshape(len(theta), -1)
        root = _inverse_root(dot(slopes, slopes.T))
        moved = theta + vecmat(dot(root, dot(slopes, (shares**0.5 * (targets - moments.mean)).ravel())), root)
        after = self.moments(moved)
        is_definite = engine.xp.isfinite(engine.log_determinants(after.cov)).all()
        before, then = (self.model.form.penalty(point) for point in (theta, moved))
        cost = 0 if before is None else 2 * (then.value - before.value) / self.weight
        return Theta(choose(is_definite & (misfit(after) + cost < misfit(moments) - 1), moved, theta))

    def unevaluated(self, parameters: Theta) -> StructuredPoint:
        theta = parameters.vector
        zeros = namespace(theta).zeros_like(theta)
        zero = zeros[..., 0]
        return StructuredPoint(theta, zero + np.inf, zero - np.inf, zero + 1, outer(zeros), zeros, zero)

    def evaluate(self, vector: Float[Array, "*B q"]) -> StructuredPoint:
        found = self.scored(vector)
        bends = self.model.form.bends(vector, self.rescaled(found.slopes))
        # A bend of either sign shortens the step, so that a logarithm which is far off moves by about 1 at a time.
        root = _inverse_root(found.fisher + diagonal_matrix(magnitude(bends)))
        descent = matvec(root, found.gradient)
        objective = -found.loglik / self.weight + 0 * norm(descent)  # a point without a step is out of range
        step = vecmat(descent, root)
        squared = inner(step, matvec(found.fisher, step) + namespace(bends).maximum(-bends, 0) * step)
        return StructuredPoint(
            vector, objective, found.loglik, found.inflation, root, descent, magnitude(squared) ** 0.5
        )

    def em_step(self, point: StructuredPoint) -> Move:
        """The scoring step, but no longer than one that changes each variance by about its own size."""
        return point.descent / lifted(larger(point.length / (self.p / 2) ** 0.5, 1.0))

    def preconditioner(self, point: StructuredPoint) -> Callable[[Move], Move]:
        return lambda move: move

    def after(self, point: StructuredPoint, move: Move) -> Theta:
        return Theta(point.vector + vecmat(move, point.root))

    def largest_move(self, point: StructuredPoint) -> Float[Array, "*B"]:
        return magnitude(point.descent).max(-1)

    def maximum(self, point: StructuredPoint) -> Maximum:
        return Maximum(Theta(point.vector), point.loglik)

    def chart(self, top: Maximum, converged: Bool[Array, ""]) -> Chart:
        from mvnjax.models.structured.chart import StructuredChart

        return StructuredChart(top, self, converged)

    def in_units(self, top: Maximum) -> Theta:
        return top.parameters


def _inverse_root(metric: Float[Array, "*B q q"]) -> Float[Array, "*B q q"]:
    """A parameter that moves nothing stays where it is."""
    sizes = diagonal(metric)
    margin = _DAMPING * np.finfo(metric.dtype).eps
    return inverse_root(metric + diagonal_matrix(margin * sizes + (sizes == 0)))
