"""The regression that a mean and covariance imply, with its errors by the delta method."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import diagonal, inner, norm, outer, vecmat
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Float


class Regression(NamedTuple):
    coefficients: Float[np.ndarray, "*B k"]  # the intercept, and then the slopes
    cov: Float[np.ndarray, "*B k k"]
    r_squared: Float[np.ndarray, "*B"]
    r_squared_error: Float[np.ndarray, "*B"]

    def where_identified(self) -> "Regression":
        """With NaN for what has no error, since that rests on an arbitrary value."""
        coefficients = np.where(np.isnan(diagonal(self.cov)), np.nan, self.coefficients)
        return self._replace(coefficients=coefficients, r_squared=self.r_squared + 0 * self.r_squared_error)


def regression(
    mean: Float[np.ndarray, "*B p"],
    cov: Float[np.ndarray, "*B p p"],
    root: Float[np.ndarray, "*B q m"],
    y: int,
    x: list[int],
    standardised: bool = False,
) -> Regression:
    """Of column y on the columns x. If `standardised`, each column is first divided by its standard deviation.

    `root` times its transpose is the covariance of the means and of Σ's lower triangle.
    """
    p = mean.shape[-1]
    variances = diagonal(cov)
    sd = np.sqrt(variances[..., x])
    rho = cov[..., x, :][..., x] / outer(sd)

    def solve(right: np.ndarray) -> np.ndarray:
        return np.linalg.solve(rho, right / sd[..., None]) / sd[..., None]

    def of(parameters: np.ndarray | list[int] | int) -> np.ndarray:
        return root.take(parameters, -2)

    slopes = solve(cov[..., x, y, None])[..., 0]
    entries = p + packing(p).place
    pushed = np.stack([of(entries[j, y]) - vecmat(slopes, of(entries[j, x])) for j in x], -2)
    moved = solve(pushed)
    intercept = mean[..., y] - inner(slopes, mean[..., x])
    by_intercept = of(y) - vecmat(slopes, of(x)) - vecmat(mean[..., x], moved)
    coefficients = np.concatenate([intercept[..., None], slopes], -1)
    moves = np.concatenate([by_intercept[..., None, :], moved], -2)

    growth = of(np.diagonal(entries)) / variances[..., None]  # of each variance, as a share
    of_outcome = growth[..., y, :]
    r_squared = np.asarray(inner(slopes, cov[..., x, y]) / variances[..., y])
    explained = vecmat(slopes, of(entries[x, y]) + pushed) / variances[..., y, None]
    if standardised:
        units = np.insert(sd, 0, 1, -1) / np.sqrt(variances[..., y, None])
        of_units = (np.insert(growth[..., x, :], 0, 0, -2) - of_outcome[..., None, :]) / 2
        moves = units[..., None] * (moves + coefficients[..., None] * of_units)
        coefficients = units * coefficients
    error = np.asarray(norm(explained - r_squared[..., None] * of_outcome))
    return Regression(coefficients, moves @ moves.mT, r_squared, error)
