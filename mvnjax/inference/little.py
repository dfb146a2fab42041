"""Little's (1988) statistic for the hypothesis that cells are missing completely at random."""

import math

import numpy as np

from mvnjax.engines import Engine
from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.likelihood.rows import Conditioner
from mvnjax.patterns.runs import Runs

_ENTRIES_AT_ONCE = 2**22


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
