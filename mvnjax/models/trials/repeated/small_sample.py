"""Errors and degrees of freedom of contrasts: Satterthwaite's, Kenward and Roger's, and the sandwich's."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import correlation
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array
from mvnjax.models.trials.repeated.likelihood import Pass
from mvnjax.models.trials.repeated.newton import inverse_root
from mvnjax.models.trials.repeated.structures import Form
from mvnjax.models.trials.repeated.subjects import Subjects, times


class Sampling(NamedTuple):
    """The coefficients' sampling distribution, in coordinates where their model covariance Φ is the identity."""

    method: str  # satterthwaite, kenward-roger or sandwich
    cov: np.ndarray  # (k, k), as that method has it
    moves: np.ndarray  # (q, k, k): how Φ changes with one standard error of each uncorrelated parameter of Σ
    df: float  # of the sandwich

    def each(self, rows: np.ndarray) -> np.ndarray:
        """The df of each row l of a contrast by itself: 2 (lᵀl)² / Σ_a (lᵀ moves_a l)², as Satterthwaite has it."""
        if self.method == "sandwich":
            return np.full(len(rows), self.df)
        changes = sum(((rows @ move) * rows).sum(1) ** 2 for move in self.moves)
        return 2 * (rows * rows).sum(1) ** 2 / changes

    def joint(self, rows: np.ndarray, estimate: np.ndarray) -> tuple[float, float]:
        """F and its denominator df, for independent rows."""
        q = len(rows)
        cov = rows @ self.cov @ rows.T
        if not (q and np.isfinite(cov).all() and np.linalg.matrix_rank(correlation(cov)) == q):
            return np.nan, np.nan
        statistic = float(estimate @ np.linalg.solve(cov, estimate) / q)
        axes = np.linalg.svd(rows, full_matrices=False)[2]  # uncorrelated contrasts that test the same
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
    """With W = 2H⁻¹ the covariance of Σ's parameters, and Φ = I:

    Kenward-Roger   I + 2 (Σ Zᵀ(Σ_ab W_ab S_a P S_b)Z − Σ_ab W_ab A_a A_b)
    sandwich        Σ XᵀuuᵀX
    """
    root = 2**0.5 * np.asarray(inverse_root(found))  # W = rootᵀ root
    moves = np.tensordot(root, found.moves[:, :-1, :-1], 1)
    cov = np.eye(len(found.root) - 1)
    if method == "kenward-roger":
        by_group = zip(groups, np.split(theta, len(groups)), np.split(root, len(groups), 1), found.solved, strict=True)
        first_term = sum(_kenward_roger_sum(form, *group) for group in by_group)
        stacked_moves = moves.reshape(-1, len(cov))
        cov += 2 * (first_term - stacked_moves.T @ stacked_moves)
    if method == "sandwich":
        scores = [(group.values[:-1] * solved[-1]).sum(1) for group, solved in zip(groups, found.solved, strict=True)]
        whitened = np.asarray(found.root[:-1, :-1]) @ np.hstack(scores)
        cov = whitened @ whitened.T
    return Sampling(method, cov, moves, df)


def _kenward_roger_sum(form: Form, group: Subjects, theta: np.ndarray, root: np.ndarray, solved: Array) -> np.ndarray:
    """Σ Zᵀ(Σ_ab W_ab S_a P S_b)Z. Summing over a and b first, once for each pattern, is what makes it quick."""
    cov, slopes = form.expand(theta)
    p = len(cov)
    z = solved[:-1]
    changes = root @ np.asarray(slopes)  # of Σ, with one standard error of each uncorrelated parameter
    kronecker = (changes.T @ changes).reshape(p, p, p, p).transpose(0, 3, 1, 2).reshape(p * p, -1)
    precisions = group.precisions(cov)[0][packing(p).place.ravel()]
    middle = group.by_subject(kronecker @ precisions).reshape(p, p, -1)
    return np.tensordot(z, times(middle, z), ((1, 2), (1, 2)))


def _kenward_roger_test(moves: np.ndarray) -> tuple[float, float]:
    """The factor of F, and its df, in Kenward and Roger's symbols. `moves` are those of the q tested directions."""
    q = moves.shape[1]
    a1 = (np.trace(moves, axis1=1, axis2=2) ** 2).sum()
    a2 = (moves**2).sum()
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean = 1 / (1 - a2 / q)
    variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    scale = df / (mean * (df - 2))
    return (float(scale), float(df)) if scale > 0 and df > 0 else (np.nan, np.nan)
