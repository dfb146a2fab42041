"""The moments of a path model, with their derivatives in closed form. docs/methods.md has the formulas.

With paths A, residual covariances S and intercepts m over all variables, and B = (I − A)⁻¹, the means are ν = Bm and
the covariance is C = BSBᵀ (McArdle and McDonald 1984). The observed variables come first.
"""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import dot, namespace
from mvnjax.engines.trees import static
from mvnjax.engines.types import Array, Bool, Float, Int
from mvnjax.models.structured.form import Form, Implied


class Cells(NamedTuple):
    """Each term is the entry (target, source) of A or of S, or the target's entry of m."""

    is_path: Bool[np.ndarray, " terms"]
    is_intercept: Bool[np.ndarray, " terms"]
    target: Int[np.ndarray, " terms"]
    source: Int[np.ndarray, " terms"]

    @property
    def is_covariance(self) -> Bool[np.ndarray, " terms"]:
        """Or a variance."""
        return ~(self.is_path | self.is_intercept)

    @property
    def is_variance(self) -> Bool[np.ndarray, " terms"]:
        return self.is_covariance & (self.target == self.source)

    def units(self, sd: np.ndarray) -> np.ndarray:
        """Of each term, if these are the variables' standard deviations."""
        target = sd[..., self.target]
        source = sd[..., self.source]
        return target * np.where(self.is_path, 1 / source, np.where(self.is_intercept, 1, source))


class Changes(NamedTuple):
    """A term changes the covariance by uwᵀ + wuᵀ, and the means by tu."""

    u: Float[Array, "*G terms v"]
    w: Float[Array, "*G terms v"]
    t: Float[Array, "*G terms"]

    def written_out(self) -> Implied:
        half = self.u[..., :, None] * self.w[..., None, :]
        return Implied(self.t[..., None] * self.u, half + half.mT)


class Solved(NamedTuple):
    """Over all variables."""

    effects: Float[Array, "*G v v"]  # B
    mean: Float[Array, "*G v"]
    cov: Float[Array, "*G v v"]

    def changes(self, cells: Cells, p: int | None = None) -> Changes:
        """Of the first p variables, or of all."""
        is_path, is_intercept, target, source = cells
        effects = self.effects[..., :p, :].mT
        share = cells.is_covariance * np.where(target == source, 0.5, 1)
        w = np.where(is_path[:, None], self.cov[..., source, :p], share[:, None] * effects[..., source, :])
        return Changes(effects[..., target, :], w, np.where(is_path, self.mean[..., source], is_intercept))


class PathForm(Form):
    """Terms that are `fixed + weights @ θ`. Nothing in it differs among problems. `moments` also runs in JAX."""

    p: int = static()
    cells: Cells = static()
    fixed: Float[np.ndarray, "G terms"] = static()
    weights: Float[np.ndarray, "G terms q"] = static()
    places: Int[np.ndarray, "rows v"] = static()  # the term in each entry of A, S and m, or one past the last
    mediators: list[int] = static()  # the variables with paths both in and out

    @classmethod
    def of(cls, p: int, cells: Cells, fixed: np.ndarray, weights: np.ndarray) -> "PathForm":
        is_path, is_intercept, target, source = cells
        v = int(is_intercept.sum())
        numbers = np.arange(len(target))
        places = np.full((2 * v + 1, v), len(target), np.int32)
        places[np.where(is_intercept, 2 * v, target + v * ~is_path), source] = numbers
        is_covariance = cells.is_covariance
        places[v + source[is_covariance], target[is_covariance]] = numbers[is_covariance]
        mediators = sorted(set(target[is_path].tolist()) & set(source[is_path].tolist()))
        return cls(p, cells, fixed, weights, places, mediators)

    @property
    def variances(self) -> Int[np.ndarray, " v"]:
        """The term that is each variable's variance, or its residual's."""
        return np.diagonal(self.places[self.places.shape[1] :])

    @property
    def intercepts(self) -> Int[np.ndarray, " v"]:
        """Likewise."""
        return self.places[-1]

    def values(self, theta: Float[Array, "*B q"]) -> Float[Array, "G *B terms"]:
        fixed, weights = (part.astype(theta.dtype, copy=False) for part in (self.fixed, self.weights))
        moved = dot(theta.reshape(1, -1, theta.shape[-1]), weights.mT)
        return (fixed[:, None] + moved).reshape(len(fixed), *theta.shape[:-1], -1)

    def matrices(self, values: Float[Array, "*G terms"]) -> tuple[Array, Array, Array]:
        """A, S and m."""
        xp = namespace(values)
        v = self.places.shape[1]
        stacked = xp.take(xp.concatenate([values, xp.zeros_like(values[..., :1])], -1), self.places, -1)
        return stacked[..., :v, :], stacked[..., v:-1, :], stacked[..., -1, :]

    def solved(self, values: Float[Array, "*G terms"]) -> Solved:
        """B is found by adding the routes through one mediator at a time, which no change of units can upset."""
        routes, residual_cov, intercepts = self.matrices(values)
        for k in self.mediators:
            routes = routes + routes[..., :, k, None] * routes[..., None, k, :] / (1 - routes[..., k, k, None, None])
        effects = routes + np.broadcast_to(np.eye(routes.shape[-1], dtype=routes.dtype), routes.shape)
        return Solved(effects, dot(effects, intercepts[..., None])[..., 0], dot(dot(effects, residual_cov), effects.mT))

    def observed(self, solved: Solved) -> Implied:
        cov = solved.cov[..., : self.p, : self.p]
        return Implied(solved.mean[..., : self.p], (cov + cov.mT) / 2)

    def moments(self, theta: Array) -> Implied:
        return self.observed(self.solved(self.values(theta)))

    def jacobian(self, theta: Array) -> Implied:
        mean, cov = self.solved(self.values(theta)).changes(self.cells, self.p).written_out()
        by_cov = self.weights.mT @ cov.reshape(*cov.shape[:2], -1)
        return Implied(self.weights.mT @ mean, by_cov.reshape(len(cov), -1, self.p, self.p))

    def curvature(self, theta: Array, slopes: Implied) -> Array:
        """Given the paths, the moments are linear in S and m. So each second derivative holds a path."""
        p = self.p
        is_path, _, target, source = self.cells
        solved = self.solved(self.values(theta))
        u, w, t = solved.changes(self.cells)
        by_mean = slopes.mean[:, None] @ solved.effects[:, :p]
        by_cov = 2 * slopes.cov @ solved.effects[:, :p]
        by_path = by_mean.mT * solved.mean[:, None] + by_cov.mT @ solved.cov[:, :p]
        i = target[is_path]
        j = source[is_path]
        with_paths = (t[..., None] * by_mean + w[..., :p] @ by_cov)[..., i] * u[..., j]
        with_paths += (u[..., :p] @ by_cov)[..., i] * w[..., j]
        with_paths[:, is_path] = (with_paths[:, is_path] + solved.effects[:, j][..., i] * by_path[:, i][..., j]) / 2
        half = np.zeros((*t.shape, len(is_path)))
        half[..., is_path] = with_paths
        return self.in_parameters(half + half.mT)

    def in_parameters(self, matrices: Float[Array, "G *B terms terms"]) -> Float[Array, "*B q q"]:
        """The sum of the groups' quadratic forms in their terms."""
        if len(matrices) == 1:
            return self.weights[0].T @ matrices[0] @ self.weights[0]
        total = np.zeros((*matrices.shape[1:-2], *[self.weights.shape[-1]] * 2))
        for matrix, weights in zip(matrices, self.weights, strict=True):
            used = np.flatnonzero(weights.any(0))
            total[..., used[:, None], used] += weights[:, used].T @ matrix @ weights[:, used]
        return total
