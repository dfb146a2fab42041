"""Which rows do not fit the bulk, and which of their cells is at fault."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY
from mvnjax.engines.arrays import correlation, standard_deviations
from mvnjax.likelihood.moments import Distribution
from mvnjax.likelihood.rows import Conditioner
from mvnjax.likelihood.t_density import row_weight
from mvnjax.patterns.sample import Sample
from mvnjax.system.threads import strips

_FEW_SPARE_ROWS = 10  # with fewer degrees of freedom, a cell ten deviations out can pass
_OVERFITTED = 2.5  # df for each cell; below it a fit with holes listed a fifth of clean new rows at the level 0.01
_MOST_LEVERAGE = 1 - 1e-3  # with holes it is only approximate, and could pass 1


class Judged(NamedTuple):
    distance: np.ndarray  # of every row, on the scale of χ²
    p_value: np.ndarray  # of every row; 1 if it has no value
    rows: np.ndarray  # those below the level, the least likely first
    cells: np.ndarray  # the column most at fault in each of those
    is_short: bool  # the fitted rows are too few for the p-values to be trusted


def judge_rows(estimate: Distribution, ridge: float, fitted: Sample, x: np.ndarray, level: float) -> Judged:
    """Each row's distance, as if it had been left out of the fit, referred to c k F(k, n′ − k): see docs/methods.md."""
    from scipy.special import fdtrc, fdtri

    distance, count = _distances(estimate, x)
    bulk = fitted.table
    share = fitted.counts.mean() / fitted.n
    if fitted.rows is None:
        n_rows = fitted.n
    else:
        usual, counts = (distance, count) if bulk.values is x else _distances(estimate, bulk.values)
        weights = (counts > 0) * (1.0 if bulk.weights is None else bulk.weights)
        own = np.minimum(weights, 1)  # a weight above 1 stands for repeats, of which one is left out
        n_rows = fitted.n**2 / (weights @ own)
        pull = row_weight(usual, counts, np.asarray(1 / estimate.nu))
        pull *= own / np.average(pull, weights=weights)
        leverage = pull * (usual / (fitted.n * share**2 + ridge) + 1 / fitted.n)
        left_out = usual / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        twins = _twins(x, bulk.values)
        distance = np.where(twins >= 0, left_out[twins], distance)

    # By the number of cells that a row observes.
    k = np.maximum(np.arange(fitted.p + 1), 1)
    learnt, evenness = _shrinkage(estimate, ridge, fitted)
    spare = n_rows * share**2 + ridge - learnt * k
    degrees = np.maximum(evenness * k, 1), np.maximum(spare, 1)
    if fitted.rows is not None:
        ratios = left_out / (k * fdtri(*degrees, 0.5))[counts]
        distance = distance / np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
    p_value = fdtrc(degrees[0][count], degrees[1][count], distance / k[count])
    rows = np.flatnonzero(p_value < level)
    rows = rows[np.lexsort([-distance[rows], p_value[rows]])]
    residuals = (x[rows] - estimate.mean) / standard_deviations(estimate.scatter)
    rho = np.asarray(correlation(estimate.scatter))
    cells = [_worst_cells(rho, residuals[part]) for part in strips(len(rows), rho.size // 16)]
    usual_k = round(share * fitted.p)
    is_overfitted = ridge < 1 and spare[usual_k] < _OVERFITTED * usual_k and (1 - share) * usual_k > 1
    is_short = spare[usual_k] < _FEW_SPARE_ROWS or is_overfitted
    return Judged(distance, p_value, rows, np.concatenate([np.zeros(0, int), *cells]), is_short)


def _shrinkage(estimate: Distribution, ridge: float, fitted: Sample) -> tuple[float, float]:
    """Two shares of the columns, both 1 without a ridge: those learnt from the rows, and Satterthwaite's df.

    A distance is a sum of χ² terms, whose weights are the eigenvalues of Σ⁻¹ times the rows' own scatter.
    """
    if not ridge:
        return 1.0, 1.0
    # The prior's variances are close to the estimate's own.
    weights = np.clip(1 - ridge / (fitted.n + ridge) / np.linalg.eigvalsh(correlation(estimate.scatter)), 1e-9, 1)
    squares = max(weights @ weights - weights.sum() ** 2 / fitted.n, 1e-100)  # less what sampling adds
    return weights.mean(), min(1.0, weights.sum() ** 2 / squares / fitted.p)


def _distances(estimate: Distribution, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's squared Mahalanobis distance, and its number of observed cells."""
    found = Conditioner.of(NUMPY, x).terms(estimate.mean, estimate.scatter, x).distance if len(x) else np.zeros(0)
    return np.maximum(found, 0), (~np.isnan(x)).sum(1)


def _twins(x: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """For each row of `x`, the position of a fitted row with the same cells, or −1."""
    if x is fitted:
        return np.arange(len(x))
    known, asked = (
        np.ascontiguousarray(np.where(np.isnan(rows), np.inf, rows + 0.0)).view(f"V{8 * x.shape[1]}").ravel()
        for rows in (fitted, x)
    )
    order = known.argsort()
    nearest = order[np.searchsorted(known, asked, sorter=order).clip(max=len(known) - 1)]
    return np.where(known[nearest] == asked, nearest, -1)


def _worst_cells(rho: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """With P = Σ_OO⁻¹, leaving out cell j lowers a row's distance by (Pr)_j² / P_jj."""
    observed = ~np.isnan(residuals)
    found = NUMPY.solve_observed(rho[None], np.nan_to_num(residuals)[:, None], observed)
    return np.where(observed, found.solved[:, 0] ** 2 / found.diagonal, -1).argmax(1)
