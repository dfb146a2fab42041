"""A structured mean and covariance on the model interface: for all rows, for each group or for each row."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import (
    diagonal,
    dot,
    flat,
    lifted,
    matvec,
    namespace,
    outer,
)
from mvnjax.engines.packing import packing
from mvnjax.engines.trees import map_arrays, static
from mvnjax.engines.types import Array, Float
from mvnjax.likelihood.factored import Normal, factor
from mvnjax.likelihood.information import WEIGHT_POWERS, information_at, score_products_at
from mvnjax.likelihood.model import Model
from mvnjax.likelihood.normal import NormalModel, NormalProblem, Point
from mvnjax.likelihood.tails import Tails
from mvnjax.likelihood.whitened import basis_scale
from mvnjax.models.structured.form import Form, Implied
from mvnjax.models.structured.problem import Scored, StructuredProblem, Theta
from mvnjax.models.structured.products import products_over_rows, scores_of_rows, sum_over_rows
from mvnjax.patterns.build import Reading, one_class
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.pattern_blocks import PatternBlocks

_MOST_FREE = 128  # columns; the free model's information has p⁴/4 entries


class StructuredModel(Model):
    form: Form
    size: int = static()  # q
    is_by_row: bool = dataclasses.field(default=False, metadata={"static": True})  # each row has its own moments
    needs_rows: bool = dataclasses.field(default=False, metadata={"static": True})

    name: ClassVar[str] = "structured"
    estimate_type: ClassVar[type] = Theta

    @property
    def reading(self) -> Reading:
        return Reading(needs_rows=self.needs_rows or self.is_by_row, by_pattern=not self.is_by_row)

    def problem(self, blocks: PatternBlocks) -> StructuredProblem:
        return (RowProblem if self.is_by_row else GroupProblem).of(self, blocks)


class GroupProblem(StructuredProblem):
    """Moments that all rows share, or those of each group. Each group takes the normal model's pass."""

    @property
    def n_groups(self) -> int:
        return self.columns.class_weights.shape[-1]

    def group(self, g: Any) -> NormalProblem:
        """The free model of one group's rows."""
        return NormalModel().problem(one_class(self.blocks, g))

    def linearised(self, theta: Array) -> tuple[Implied, Any]:
        """The moments, and their derivatives in the form that `scoring` reads."""
        return self.moments(theta), self.jacobian(theta)

    def scoring(self, derivatives: Any, point: Point, share: Array) -> tuple[Array, Any]:
        """One group's gradient and Fisher's matrix, per row of the whole table."""
        moves = in_free_coordinates(derivatives, point.whiten)
        slope = in_free_coordinates(Implied(point.shift, point.excess[..., None, :, :]))[..., 0, :]
        return lifted(share) * matvec(moves, slope), self.product(lifted(share, 2) * moves, moves)

    def written_out(self, derivatives: Any) -> Implied:
        """One group's derivatives as a standardised Jacobian."""
        return derivatives

    def total_gradient(self, gradients: Array) -> Array:
        """From those of the groups."""
        return gradients.sum(0)

    def product(self, left: Float[Array, "*B q k"], right: Float[Array, "*B q k"]) -> Any:
        """One group's matrix left · rightᵀ. It stays in factors, since with many groups q is far above k."""
        return left, right

    def total_matrix(self, matrices: Any) -> Array:
        """From the groups' matrices, or from their factors."""
        if not isinstance(matrices, tuple):
            return matrices.sum(0)
        left, right = (flat(namespace(part).moveaxis(part, 0, -2)) for part in matrices)
        return dot(left, right.mT)

    def _over_groups(self, work: Callable[..., Any], moments: Implied, derivatives: Any) -> Any:
        """`work(group, moments, derivatives)` for each, stacked."""
        return self._over_numbers(lambda g, *parts: work(self.group(g), *parts), moments, derivatives)

    def _over_numbers(self, work: Callable[..., Any], moments: Implied, derivatives: Any) -> Any:
        engine = engine_of(*moments, self.weight)
        both = moments, derivatives

        def one(g: Any) -> Any:
            return work(g, *map_arrays(lambda part: engine.row_of(part, g * (len(part) > 1)), both))

        return map_arrays(lambda part: part[None], one(0)) if self.n_groups == 1 else engine.stack(self.n_groups, one)

    def unpenalised(self, theta: Array) -> Scored:
        def of_group(group: NormalProblem, moments: Implied, derivatives: Any) -> Scored:
            point = group.evaluate(moments.mean[..., None, :], moments.cov)
            share = group.weight / self.weight
            whiten = point.whiten
            by_cov = dot(dot(whiten.mT, point.excess), whiten) / 2
            slopes = Implied(lifted(share) * dot(point.shift, whiten)[..., 0, :], lifted(share, 2) * by_cov)
            return Scored(point.loglik, point.inflation, *self.scoring(derivatives, point, share), slopes)

        loglik, inflation, gradient, fisher, slopes = self._over_groups(of_group, *self.linearised(theta))
        return Scored(loglik.sum(0), inflation.max(0), self.total_gradient(gradient), self.total_matrix(fisher), slopes)

    def information(self, theta: Array, kind: str) -> Array:
        def of_group(group: NormalProblem, moments: Implied, derivatives: Any) -> Any:
            jacobian = self.written_out(derivatives)
            if _goes_by_rows(self.p, len(jacobian.mean)):
                return sum_over_rows(kind, group.rows(), *_for_all_rows(moments, jacobian))
            normal = factor(moments.mean[None], moments.cov)
            moves = in_free_coordinates(jacobian, normal.whiten)
            return self.product(dot(moves, free_information(normal, group.blocks, kind)), moves)

        return self.total_matrix(self._over_groups(of_group, *self.linearised(theta)))

    def row_scores(self, theta: Array, rows: Rows) -> Array:
        def of_group(g: Any, moments: Implied, derivatives: Any) -> Array:
            members = rows._replace(weights=rows.weights * (rows.classes == g))
            return scores_of_rows(members, *_for_all_rows(moments, self.written_out(derivatives)))

        return self._over_numbers(of_group, *self.linearised(theta)).sum(0)

    def mean_targets(self) -> tuple[Array, Array]:
        return self.columns.means, self.columns.counts


def _goes_by_rows(p: int, q: int) -> bool:
    """Whether the free model's information would outweigh the work of taking the rows one by one."""
    return p > _MOST_FREE or p**2 > 64 * q


def floats_per_group(p: int, q: int) -> int:
    """The memory of one group's part in an information."""
    return 3 * q * p * (p + 3) // 2 + q * q * _goes_by_rows(p, q)


def _for_all_rows(moments: Implied, jacobian: Implied) -> tuple[Implied, Implied]:
    """With a first axis of length 1, where rows with moments of their own have theirs."""
    return map_arrays(lambda part: part[None], (moments, jacobian))


def in_free_coordinates(changes: Implied, whiten: Float[Array, "*B p p"] | None = None) -> Float[Array, "*B q free"]:
    """Changes of the moments as those of the whitened parameters of `likelihood/information.py`."""
    mean, cov = changes
    p = mean.shape[-1]
    row, column, _ = packing(p)
    if whiten is not None:
        mean = dot(mean, whiten.mT)
        for _ in range(2):
            cov = dot(cov.reshape(*cov.shape[:-3], -1, p), whiten.mT).reshape(cov.shape).mT
    entries = flat(cov)[..., row * p + column] * basis_scale(p).astype(cov.dtype)
    return namespace(mean, cov).concatenate([mean, entries], -1)


def free_information(normal: Normal, blocks: PatternBlocks, kind: str) -> Float[Array, "free free"]:
    if kind in WEIGHT_POWERS:
        return score_products_at(normal, blocks, Tails(), WEIGHT_POWERS[kind])
    return information_at(normal, blocks, 0.0, Tails(), kind == "expected")


class RowProblem(StructuredProblem):
    """Each row has its own mean or covariance, and takes the dense form."""

    def unpenalised(self, theta: Array) -> Scored:
        rows = self.rows()
        engine = engine_of(theta, rows.values)
        xp = engine.xp
        moments = self.moments(theta)
        residual = xp.where(rows.observed, rows.values - moments.mean, 0)
        found = engine.solve_observed(moments.cov, residual[:, None], rows.observed & (rows.weights > 0)[:, None])
        solved = found.solved[:, 0]
        shares = rows.weights / self.weight
        slopes = Implied(shares[:, None] * solved, shares[:, None, None] * (outer(solved) - found.precision) / 2)
        loglik = -dot(rows.weights, found.distance[:, 0] + found.logdet) / 2
        inflation = (found.diagonal * xp.maximum(diagonal(moments.cov), 1e-8)).max(initial=1)
        products = products_over_rows(rows, moments, self.jacobian(theta))
        return Scored(loglik, inflation, products.gradient / self.weight, products.expected / self.weight, slopes)

    def information(self, theta: Array, kind: str) -> Array:
        return sum_over_rows(kind, self.rows(), self.moments(theta), self.jacobian(theta))

    def row_scores(self, theta: Array, rows: Rows) -> Array:
        return scores_of_rows(rows, self.moments(theta), self.jacobian(theta))

    def mean_targets(self) -> tuple[Array, Array]:
        rows = self.rows()
        return rows.values, rows.observed * rows.weights[:, None]
