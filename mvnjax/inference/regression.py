"""The regression that a mean and covariance imply, with its errors by the delta method."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.packing import packing


class Regression(NamedTuple):
    coefficients: np.ndarray  # the intercept, and then the slopes
    cov: np.ndarray
    r_squared: float
    r_squared_error: float


def regression(
    mean: np.ndarray, cov: np.ndarray, root: np.ndarray, y: int, x: list[int], standardised: bool = False
) -> Regression:
    """Of column y on the columns x. If `standardised`, each column is first divided by its standard deviation.

    `root` times its transpose is the covariance of the means and of Σ's lower triangle.
    """
    p = len(mean)
    variances = np.diagonal(cov)
    sd = np.sqrt(variances[x])[:, None]

    def solve(right: np.ndarray) -> np.ndarray:
        return np.linalg.solve(cov[np.ix_(x, x)] / sd / sd.T, right / sd) / sd

    slopes = solve(cov[x, y, None])[:, 0]
    entries = p + packing(p).place
    pushed = np.array([root[entries[j, y]] - slopes @ root[entries[j, x]] for j in x])
    moved = solve(pushed)
    coefficients = np.concatenate([[mean[y] - slopes @ mean[x]], slopes])
    moves = np.vstack([root[y] - slopes @ root[x] - mean[x] @ moved, moved])

    growth = root[np.diagonal(entries)] / variances[:, None]  # of each variance, as a share
    r_squared = slopes @ cov[x, y] / variances[y]
    by_r_squared = slopes @ (root[entries[x, y]] + pushed) / variances[y] - r_squared * growth[y]
    if standardised:
        units = np.append(1, sd) / np.sqrt(variances[y])
        of_units = (np.vstack([0 * growth[y], growth[x]]) - growth[y]) / 2
        moves = units[:, None] * (moves + coefficients[:, None] * of_units)
        coefficients = units * coefficients
    return Regression(coefficients, moves @ moves.T, float(r_squared), float(np.linalg.norm(by_r_squared)))
