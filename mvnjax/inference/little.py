"""Little's (1988) statistic for the hypothesis that cells are missing completely at random."""

import math
from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, Engine
from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.engines.types import Bool, Float, Number, Truth
from mvnjax.errors import ValidationError
from mvnjax.likelihood.rows import Conditioner
from mvnjax.patterns.runs import Runs

_ENTRIES_AT_ONCE = 2**22
_MOSTLY_ALONE = 0.8  # of the rows; those alone in their pattern add a fixed sum to d²
NO_POWER = (
    "Nearly every row has a pattern of its own, so Little's test has no power: it would not reject "
    "whatever the cause of the holes. Use missingness_predictors."
)


class Little(NamedTuple):
    statistic: Float[np.ndarray, "*B"]
    df: Float[np.ndarray, "*B"]
    n_patterns: Float[np.ndarray, "*B"]
    n_alone: Float[np.ndarray, "*B"]  # the weight of the rows that have a pattern to themselves


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValidationError(f"alpha must be between 0 and 1, such as 0.05, but got {alpha!r}.")


def has_no_power(n_alone: Number, n: Number) -> Truth:
    return n_alone > _MOSTLY_ALONE * n


def little_of_stack(
    filled: Float[np.ndarray, "B n p"], observed: np.ndarray, weights: np.ndarray, mean: np.ndarray, cov: np.ndarray
) -> Little:
    """For many tables whose holes hold their expectations, so that a pattern's distance is that of its filled mean."""
    count, _, p = filled.shape
    whiten = NUMPY.cholesky(correlation(cov))[1] / standard_deviations(cov)[:, None]
    weights = weights * observed.any(-1)
    residuals = (whiten @ (filled - mean).mT) * weights[:, None]
    kinds, owners, cells = _patterns(observed)

    def by_pattern(values: np.ndarray) -> np.ndarray:
        return np.bincount(kinds, values.ravel(), len(owners))

    def by_table(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners, values, count)

    sizes = by_pattern(weights)
    squares = sum(by_pattern(residuals[:, j]) ** 2 for j in range(p))
    df = by_table(cells * (sizes > 0)) - p
    statistic = np.where(df > 0, by_table(squares / np.where(sizes > 0, sizes, 1)), 0)
    return Little(statistic, df, by_table(sizes > 0), by_table(sizes == 1))


def _patterns(observed: Bool[np.ndarray, "B n p"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's pattern among those of all the tables; and each pattern's table and number of cells."""
    count, n, p = observed.shape
    if 2**p <= 4 * n:  # every table has a place for every pattern, and nothing is sorted
        codes = (2.0 ** np.arange(p) @ observed.mT).astype(int) + (np.arange(count)[:, None] << p)
        return codes.ravel(), np.arange(count).repeat(2**p), np.tile(np.bitwise_count(np.arange(2**p)), count)
    owners = np.arange(count, dtype=np.int32).repeat(n)
    keys = np.hstack([owners[:, None].view(np.uint8), np.packbits(observed.reshape(-1, p), 1)])
    keys = np.pad(keys, [(0, 0), (0, -keys.shape[1] % 8)])
    whole = keys.view(np.int64 if keys.shape[1] == 8 else f"V{keys.shape[1]}").ravel()
    _, first, kinds = np.unique(whole, return_index=True, return_inverse=True)
    return kinds, owners[first], np.bitwise_count(keys[first, 4:]).sum(1)


def little_statistic(
    engine: Engine, values: np.ndarray, runs: Runs, mean: np.ndarray, cov: np.ndarray, threshold: float
) -> tuple[float, int]:
    """d² = Σ n_k (ȳ_k − μ_O)ᵀ Σ_OO⁻¹ (ȳ_k − μ_O), and how many patterns needed a pseudo-inverse.

    Conditioning is judged on the correlation scale, so units play no part.
    """
    gaps = np.add.reduceat(values.take(runs.order, axis=0) - mean, runs.starts)
    gaps /= runs.sizes[:, None] * standard_deviations(cov)
    rho = correlation(cov)
    # No pattern's matrix is worse conditioned than the whole.
    eigenvalues = np.linalg.eigvalsh(rho)
    if eigenvalues[0] * threshold >= eigenvalues[-1]:
        return float(runs.sizes @ Conditioner.of(engine, gaps).terms(np.zeros_like(mean), rho, gaps).distance), 0
    distances, deficient = _pseudo_distances(gaps, ~runs.missing, rho, threshold)
    return float(runs.sizes @ distances), int(deficient.sum())


def chi_square_tail(value: float, df: int) -> float:
    """P(χ² > value) by its finite series (Abramowitz and Stegun 26.4.4–5).

    Importing SciPy's would take as long as all the rest of a small table's analysis.
    """
    if not value > 0:
        return 1.0 if value <= 0 else math.nan
    half = value / 2
    powers = np.arange(df / 2 - 1, -0.5, -1)
    first = (df / 2) * math.log(half) - half - math.lgamma(df / 2 + 1)
    terms = np.exp(first + np.log((powers + 1) / half).cumsum())
    return min(1.0, float(terms.sum()) + df % 2 * math.erfc(half**0.5))


def _pseudo_distances(
    gaps: np.ndarray, observed: np.ndarray, rho: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's distance over the directions within the threshold, and whether any is beyond it."""
    distances = []
    deficient = []
    step = max(1, _ENTRIES_AT_ONCE // rho.size)
    for at in range(0, len(gaps), step):
        seen = observed[at : at + step]
        # A 1 for each missing column lies between the extreme eigenvalues, so it changes nothing.
        values, vectors = np.linalg.eigh(np.where(seen[:, :, None] & seen[:, None], rho, np.eye(len(rho))))
        kept = values * threshold >= values[:, -1:]
        along = (np.nan_to_num(gaps[at : at + step, None]) @ vectors)[:, 0]
        distances.append((along**2 / np.where(kept, values, np.inf)).sum(1))
        deficient.append(~kept.all(1))
    return np.concatenate(distances), np.concatenate(deficient)
