"""Errors and degrees of freedom of contrasts: Satterthwaite's, Kenward and Roger's, and the sandwich's."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import correlation
from mvnjax.engines.sweep import packing
from mvnjax.engines.types import Array
from mvnjax.repeated.likelihood import Pass, Subjects, times
from mvnjax.repeated.newton import inverse_root
from mvnjax.repeated.structures import Form


class Sampling(NamedTuple):
    """The coefficients' sampling distribution, in coordinates where their model covariance Φ is the identity."""

    method: str  # satterthwaite, kenward-roger or sandwich
    cov: np.ndarray  # (k, k), as that method has it
    moves: np.ndarray  # (q, k, k): how Φ changes with one standard error of each uncorrelated parameter of Σ
    df: float  # of the sandwich

    def each(self, rows: np.ndarray) -> np.ndarray:
        """The df of each row of a contrast by itself."""
        if self.method == "sandwich":
            return np.full(len(rows), self.df)
        changes = sum(((rows @ move) * rows).sum(1) ** 2 for move in self.moves)
        return 2 * (rows * rows).sum(1) ** 2 / changes

    def joint(self, rows: np.ndarray, estimate: np.ndarray) -> tuple[float, float]:
        """F and its denominator df, for independent rows."""
        q, cov = len(rows), rows @ self.cov @ rows.T
        if not (q and np.isfinite(cov).all() and np.linalg.matrix_rank(correlation(cov)) == q):
            return np.nan, np.nan
        statistic, axes = (
            float(estimate @ np.linalg.solve(cov, estimate) / q),
            np.linalg.svd(rows, full_matrices=False)[2],
        )
        if q == 1 or self.method == "sandwich":
            return statistic, float(self.each(rows[:1])[0])
        if self.method == "kenward-roger":
            scale, df = _kenward_roger_test(axes @ self.moves @ axes.T)
            return scale * statistic, df
        dfs = self.each(axes)  # Fai and Cornelius (1996)
        total = (dfs / (dfs - 2)).sum()
        return statistic, 2.0 if (dfs <= 2).any() else float(2 * total / (total - q))


def sampling(
    method: str, groups: tuple[Subjects, ...], form: Form, theta: np.ndarray, found: Pass, df: float
) -> Sampling:
    spread = 2**0.5 * np.asarray(inverse_root(found))  # W = spreadᵀ spread
    moves, cov = np.tensordot(spread, found.moves[:, :-1, :-1], 1), np.eye(len(found.root) - 1)
    if method == "kenward-roger":
        shares = zip(groups, theta.reshape(len(groups), -1), np.split(spread, len(groups), 1), found.pulls, strict=True)
        side_by_side = moves.reshape(-1, len(cov))
        cov += 2 * (sum(_inflation(form, *own) for own in shares) - side_by_side.T @ side_by_side)
    if method == "sandwich":
        scores = np.hstack([(g.values[:-1] * pull[-1]).sum(1) for g, pull in zip(groups, found.pulls, strict=True)])
        scores = np.asarray(found.root[:-1, :-1]) @ scores
        cov = scores @ scores.T
    return Sampling(method, cov, moves, df)


def _inflation(form: Form, group: Subjects, theta: np.ndarray, spread: np.ndarray, pull: Array) -> np.ndarray:
    """Σ Zᵀ(Σ_ab W_ab S_a P S_b)Z. Summing over a and b first, once for each pattern, is what makes it quick."""
    (cov, slopes), p = form.expand(theta), pull.shape[1]
    changes, packed = spread @ np.asarray(slopes), group.precisions(cov)[0]
    pairs = (changes.T @ changes).reshape(p, p, p, p).transpose(0, 3, 1, 2).reshape(p * p, -1)
    middle = group.by_subject(pairs @ packed[packing(p).place.ravel()]).reshape(p, p, -1)
    return np.tensordot(pull[:-1], times(middle, pull[:-1]), ((1, 2), (1, 2)))


def _kenward_roger_test(moves: np.ndarray) -> tuple[float, float]:
    """The factor of F, and its df. `moves` are those of the tested directions alone."""
    q, first, second = moves.shape[1], (np.trace(moves, axis1=1, axis2=2) ** 2).sum(), (moves**2).sum()
    b, g = (first + 6 * second) / (2 * q), ((q + 1) * first - (q + 4) * second) / ((q + 2) * second)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean, variance = 1 / (1 - second / q), 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    scale = df / (mean * (df - 2))
    return (float(scale), float(df)) if scale > 0 and df > 0 else (np.nan, np.nan)
