"""Standard errors and confidence intervals of the mean, covariance and correlations."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mvnjax.core.arrays import correlation, standard_deviations
from mvnjax.core.blocks import PatternBlocks
from mvnjax.core.kernels import packing
from mvnjax.core.problem import Problem
from mvnjax.errors import ValidationError
from mvnjax.inference.information import basis_scale, information, score_products

KINDS = ("observed", "expected", "sandwich")
_INVOLVED = 1e-5  # a parameter that a flat direction moves by more standard deviations is not identified


class Interval(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Intervals(NamedTuple):
    """Confidence limits, each shaped like its estimate."""

    mean: Interval
    cov: Interval
    correlation: Interval


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """Standard errors, each shaped like its estimate. A parameter that the data do not identify has NaN.

    Attributes:
        kind: `observed`, `expected` or `sandwich`.
        mean: Of the mean.
        cov: Of each entry of the covariance; symmetric.
        correlation: Of each correlation, by the delta method; 0 on the diagonal.
        columns: The column names.
    """

    kind: str
    mean: np.ndarray
    cov: np.ndarray
    correlation: np.ndarray
    columns: tuple[Hashable, ...]
    _muhat: np.ndarray = field(repr=False)
    _sigmahat: np.ndarray = field(repr=False)
    _root: np.ndarray = field(repr=False)

    def covariance_matrix(self) -> np.ndarray:
        """The covariance of all the estimates: the means, then Σ's lower triangle by rows.

        With a covariance for each class, it is one such matrix per class.
        """
        return self._root @ self._root.mT

    def confidence_intervals(self, level: float = 0.95) -> Intervals:
        """Wald intervals. Variances use the log scale and correlations Fisher's z, to stay in range."""
        if not 0 < level < 1:
            raise ValidationError(f"level must be between 0 and 1, such as 0.95, but got {level!r}.")
        diagonal, rho = np.eye(len(self.columns), dtype=bool), correlation(self._sigmahat)
        variances, rho = np.where(diagonal, self._sigmahat, 1), np.where(diagonal, 0, rho)

        def limits(z: float) -> tuple[np.ndarray, ...]:
            stretched = variances * np.exp(z * np.where(diagonal, self.cov, 0) / variances)
            return (
                self._muhat + z * self.mean,
                np.where(diagonal, stretched, self._sigmahat + z * self.cov),
                np.where(diagonal, 1, np.tanh(np.arctanh(rho) + z * self.correlation / (1 - rho**2))),
            )

        z = NormalDist().inv_cdf((1 + level) / 2)
        return Intervals(*map(Interval, limits(-z), limits(z)))


def floats_needed(p: int, n_classes: int) -> int:
    return 12 * (n_classes * p + p * (p + 1) // 2) ** 2


def sampling_root(
    kind: str, problem: Problem, mean: np.ndarray, cov: np.ndarray, slope: float, rows: PatternBlocks | None
) -> tuple[np.ndarray, np.ndarray]:
    """R with RRᵀ the covariance of the estimates, and the flat directions, in standard deviations.

    `slope` is the gradient norm at the estimate, below which a curvature cannot be told from zero.
    `rows` are blocks with every row, for the sandwich.
    """
    weight, shares = float(problem.weight), np.asarray(problem.root_share)[:, 0]
    scale = np.concatenate([np.repeat(1 / shares, len(cov)), np.ones_like(basis_scale(len(cov)))])
    matrix = np.asarray(information(problem, mean, cov, kind == "expected")) * scale * scale[:, None]
    values, vectors = np.linalg.eigh(matrix)
    flat = values < weight * np.clip(3 * slope, 1e-10, 1e-6)
    vectors *= scale[:, None]
    if rows is None:
        root = vectors[:, ~flat] / np.sqrt(values[~flat])
    else:
        spread, axes = np.linalg.eigh(np.asarray(score_products(rows, mean, cov)))
        root = (vectors[:, ~flat] / values[~flat]) @ (vectors[:, ~flat].T @ (axes * np.sqrt(spread.clip(0))))
    lower = np.linalg.cholesky(correlation(cov))
    return _unwhiten(root, lower), _unwhiten(vectors[:, flat], lower)


def _unwhiten(moves: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Columns of whitened parameters as changes of μ and Σ, both in standard deviations."""
    p = len(lower)
    row, column, place = packing(p)
    means, covs = moves[: -len(row)], moves[-len(row) :] * (basis_scale(p) * (1 + (row == column)))[:, None]
    means = (lower @ means.reshape(len(means) // p, p, moves.shape[1])).reshape(means.shape)
    return np.concatenate([means, (lower @ covs.T[:, place] @ lower.T)[:, row, column].T])


def collect(
    kind: str, columns: tuple[Hashable, ...], mean: np.ndarray, cov: np.ndarray, root: np.ndarray, flat: np.ndarray
) -> StandardErrors:
    """The standard errors that `sampling_root` implies."""
    row, column, place = packing(len(cov))
    sd, rho = standard_deviations(cov), correlation(cov)[row, column, None]

    def with_correlations(moves: np.ndarray) -> np.ndarray:
        variances = moves[mean.size + np.diagonal(place)]
        return np.concatenate([moves, moves[mean.size :] - rho * (variances[row] + variances[column]) / 2])

    unknown = np.linalg.norm(with_correlations(flat), axis=1) > _INVOLVED
    errors = np.where(unknown, np.nan, np.linalg.norm(with_correlations(root), axis=1))
    of_mean, of_cov, of_rho = np.split(errors, [mean.size, mean.size + len(row)])
    units = np.concatenate([np.resize(sd, mean.size), sd[row] * sd[column]])
    root = np.pad(root, [(0, 0), (0, len(root) - root.shape[1])])
    root *= np.where(unknown[: len(units)], np.nan, units)[:, None]
    of_mean, of_cov = of_mean.reshape(mean.shape) * sd, of_cov[place] * np.outer(sd, sd)
    return StandardErrors(kind, of_mean, of_cov, of_rho[place], columns, mean, cov, root)


def stack(parts: list[StandardErrors]) -> StandardErrors:
    """The standard errors of classes that were fitted apart."""
    arrays = {name: [vars(part)[name] for part in parts] for name in vars(parts[0]) if name not in ("kind", "columns")}
    return StandardErrors(kind=parts[0].kind, columns=parts[0].columns, **{k: np.stack(v) for k, v in arrays.items()})
