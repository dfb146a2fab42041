"""The regression that a mean and covariance imply, with its errors by the delta method."""

import numpy as np

from mvnjax.engines.packing import packing


def regression(
    mean: np.ndarray, cov: np.ndarray, root: np.ndarray, y: int, x: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and slopes of column y on the columns x, and their covariance.

    `root` times its transpose is the covariance of the means and of Σ's lower triangle.
    """
    p = len(mean)
    sd = np.sqrt(np.diagonal(cov)[x])[:, None]

    def solve(right: np.ndarray) -> np.ndarray:
        return np.linalg.solve(cov[np.ix_(x, x)] / sd / sd.T, right / sd) / sd

    slopes = solve(cov[x, y, None])[:, 0]
    entries = p + packing(p).place
    moved = solve(np.array([root[entries[j, y]] - slopes @ root[entries[j, x]] for j in x]))
    moves = np.vstack([root[y] - slopes @ root[x] - mean[x] @ moved, moved])
    return np.concatenate([[mean[y] - slopes @ mean[x]], slopes]), moves @ moves.T
