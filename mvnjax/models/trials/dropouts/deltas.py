"""Estimates and their variances as functions of the deltas, and the deltas at which a test tips."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvnjax.engines.types import Float
from mvnjax.inference.rubin import missing_share_and_df


class Curves(NamedTuple):
    """With d = (1, each arm's delta), an estimate is slopes · d, and its variance dᵀ(between + within) d."""

    slopes: Float[np.ndarray, "*rows J"]
    between: Float[np.ndarray, "*rows J J"]  # resamples
    within: Float[np.ndarray, "*rows J J"]  # tables; 0 for the jackknife
    m: int
    df_complete: Float[np.ndarray, "*rows"] | None  # None for normal tests

    def at(self, d: Float[np.ndarray, "*grid J"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimates, their variances and their df. The axes of the rows and of the grid broadcast."""
        between, within = (
            np.einsum("...i,...ij,...j->...", d, form, d).clip(0) for form in (self.between, self.within)
        )
        total = between + within
        if self.df_complete is None:
            return (self.slopes * d).sum(-1), total, np.full_like(total, np.inf)
        return (self.slopes * d).sum(-1), total, missing_share_and_df(between, total, self.m, self.df_complete)[1]

    def row(self, *index: int) -> "Curves":
        df = None if self.df_complete is None else self.df_complete[index]
        return Curves(self.slopes[index], self.between[index], self.within[index], self.m, df)

    def tipping_points(self, start: np.ndarray, direction: np.ndarray, alpha: float) -> np.ndarray:
        """For one row, the δ at which d = start + δ · direction gives p = alpha, the nearest first.

        The estimate is a + bδ, so for a critical value c they are the roots of (a + bδ)² = c² variance(δ).
        """
        from scipy.special import ndtri, stdtrit

        total = self.between + self.within
        unit = np.sqrt((start @ total @ start) / (direction @ total @ direction))  # of δ, so that no rank is lost to it
        unit = unit if 0 < unit < np.inf else 1.0
        direction = unit * direction
        line = np.stack([start, direction])
        estimate = line @ self.slopes
        variance = line @ total @ line.T
        if not (np.isfinite([*estimate, *variance.ravel()]).all() and variance[1, 1] > 0):  # no outcome gets the delta
            return np.zeros(0)

        def root(critical: float, sign: int) -> float:
            (constant, half), (_, square) = np.outer(estimate, estimate) - critical**2 * variance
            return (-half + sign * np.sqrt(max(half**2 - square * constant, 0))) / square

        def excess(critical: float, sign: int) -> float:
            return float(stdtrit(self.at(start + root(critical, sign) * direction)[2], 1 - alpha / 2)) - critical

        # No δ gives a larger t statistic than this.
        largest = float(np.sqrt(estimate @ np.linalg.pinv(variance, hermitian=True) @ estimate))
        if (normal := -float(ndtri(alpha / 2))) > largest:
            return np.zeros(0)
        if self.df_complete is None:
            points = [root(normal, sign) for sign in (-1, 1)]
        else:  # the df, and with them the critical value, change a little with δ
            signs = [sign for sign in (-1, 1) if excess(largest, sign) <= 0]
            points = [root(_zero(excess, normal, largest, sign), sign) for sign in signs]
        return unit * np.array(sorted(filter(np.isfinite, points), key=abs))


def _zero(function: Callable[[float, int], float], low: float, high: float, sign: int) -> float:
    from scipy.optimize import brentq

    return brentq(function, low, high, (sign,), xtol=1e-13)


class Replicates(NamedTuple):
    """The arms' means in every resample. The last axis is for 1 and each arm's delta."""

    whole: Float[np.ndarray, "p arms J"]  # the estimate
    resampled: Float[np.ndarray, "B p arms J"]
    mean_squares: Float[np.ndarray, "p J J"] | None = None  # averaged over the tables; None for the jackknife
    unit_covs: Float[np.ndarray, "p arms arms"] | None = None
    df_complete: Float[np.ndarray, " p"] | None = None

    def curves(self, contrasts: Float[np.ndarray, "rows arms"]) -> Curves:
        """By visit and contrast. With S = Σ (θ_b − θ̄)², the variance between B resamples is (B − 1)/B · S for the
        jackknife, and (1 + 1/B) S / (B − 1) by Rubin's rules."""
        count = len(self.resampled)
        slopes = contrasts @ self.whole
        deviations = contrasts @ (self.resampled - self.resampled.mean(0))
        scatter = np.einsum("bpri,bprj->prij", deviations, deviations)
        if self.mean_squares is None or self.df_complete is None:
            return Curves(slopes, (count - 1) / count * scatter, 0 * scatter, count, None)
        unit_variances = (contrasts @ np.asarray(self.unit_covs) * contrasts).sum(-1)
        within = unit_variances[..., None, None] * self.mean_squares[:, None]
        df = np.broadcast_to(self.df_complete[:, None], unit_variances.shape)
        return Curves(slopes, (1 + 1 / count) / (count - 1) * scatter, within, count, df)
