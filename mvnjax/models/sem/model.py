"""A path model as a structured one, on NumPy."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from mvnjax.engines.arrays import lifted
from mvnjax.engines.types import Array, Number
from mvnjax.likelihood.normal import NormalModel, NormalProblem, Point
from mvnjax.models.sem.form import Changes, PathForm
from mvnjax.models.structured.form import Implied
from mvnjax.models.structured.model import GroupProblem, StructuredModel
from mvnjax.models.structured.problem import Theta
from mvnjax.patterns.build import one_class
from mvnjax.patterns.pattern_blocks import PatternBlocks


class PathModel(StructuredModel):
    form: PathForm

    name: ClassVar[str] = "path"

    @classmethod
    def of(cls, form: PathForm) -> "PathModel":
        return cls(form, form.weights.shape[-1])

    @property
    def extra_floats(self) -> int:
        n_groups, n_terms = self.form.fixed.shape
        return (4 + 2 * n_groups) * n_terms**2 + 8 * self.size**2

    def problem(self, blocks: PatternBlocks, groups: tuple[NormalProblem, ...] = ()) -> "PathProblem":
        """`groups` are those of another problem on the same blocks, if there is one."""
        problem = PathProblem.of(self, blocks)
        return dataclasses.replace(problem, groups=groups or free_problems(blocks))


def free_problems(blocks: PatternBlocks) -> tuple[NormalProblem, ...]:
    """The free model of each group."""
    return tuple(NormalModel().problem(one_class(blocks, g)) for g in range(blocks.columns.class_weights.shape[-1]))


class PathProblem(GroupProblem):
    """Each group works in its own terms, not in θ. Each changes Σ by rank 2, so a step needs no Jacobian."""

    model: PathModel
    groups: tuple[NormalProblem, ...] = ()

    def group(self, g: Any) -> NormalProblem:
        return self.groups[int(g)]

    def start(self, given: Theta | None, tol: Number) -> Theta:
        """`models/sem/start.py` has fitted the means."""
        assert given is not None
        return given

    def linearised(self, theta: Array) -> tuple[Implied, Changes]:
        form = self.model.form
        solved = form.solved(form.values(theta))
        return self.standardised_moments(form.observed(solved)), solved.changes(form.cells, self.p)

    def written_out(self, derivatives: Changes) -> Implied:
        return self.rescaled(derivatives.written_out())

    def scoring(self, derivatives: Changes, point: Point, share: Array) -> tuple[Array, Array]:
        u, w, t = derivatives
        whiten = (point.whiten / self.columns.scale[..., None, :]).mT
        u = u @ whiten
        w = w @ whiten
        gradient = ((t[..., None] * point.shift + w @ point.excess) * u).sum(-1)
        crossed = u @ w.mT
        with_means = np.concatenate([w, t[..., None]], -1)
        fisher = (u @ u.mT) * (with_means @ with_means.mT) + crossed * crossed.mT
        return lifted(share) * gradient, lifted(share, 2) * fisher

    def product(self, left: Array, right: Array) -> Array:
        return left @ right.mT

    def total_gradient(self, gradients: Array) -> Array:
        return np.sum([part @ weights for part, weights in zip(gradients, self.model.form.weights, strict=True)], 0)

    def total_matrix(self, matrices: Array) -> Array:
        return self.model.form.in_parameters(matrices)
