"""A published covariance matrix in place of a table."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from mvnjax.data.frames import choose_columns, is_pandas, labelled
from mvnjax.data.series import as_numbers, cells, is_series
from mvnjax.data.types import TableLike
from mvnjax.display.wording import named, quoted
from mvnjax.engines.arrays import correlation
from mvnjax.errors import ValidationError
from mvnjax.patterns.table import Table, rows_with_cov
from mvnjax.stored.state import Stored, public

_ROUNDING = 1e-7  # of a correlation, as in a matrix of float32
_THINNEST = 1e-10  # eigenvalue of the correlations


@public
class SampleMoments(Stored):
    """The covariance matrix of complete rows, as papers print it. `sem` takes it in place of the table.

    For groups, give `sem` a dict with one for each. What needs the rows themselves is refused, or is NaN: scores, the
    bootstrap, sandwich errors, and the scaled and robust measures.

    Args:
        cov: A square frame, or mapping of columns, with the divisor n − 1. One triangle may be NaN.
        n: The number of rows.
        mean: By name, or in the order of the columns. Without it, a model has no intercepts.

    Attributes:
        columns: The names.
        cov: (p, p).
        n: As given.
        mean: (p,), or None.

    Examples:
        >>> import mvnjax
        >>> published = mvnjax.SampleMoments({"x": [4.0, 1.2], "y": [None, 1.0]}, n=200)
        >>> print(mvnjax.sem("y ~ x", published).estimates().estimate.round(3))
        [0.3   0.637 3.98 ]
    """

    columns: tuple[Hashable, ...]
    cov: np.ndarray
    n: float
    mean: np.ndarray | None

    def __init__(self, cov: TableLike, n: float, mean: Any = None) -> None:
        if isinstance(n, bool) or not isinstance(n, int | float | np.integer | np.floating) or not 2 <= n < np.inf:
            raise ValidationError(f"n is the number of rows behind the matrix, and at least 2, but got {n!r}.")
        self.columns, self.cov = _checked_matrix(cov)
        self.n = n
        self.mean = None if mean is None else _checked_mean(mean, self.columns)

    def __repr__(self) -> str:
        return f"SampleMoments(n={self.n}, p={len(self.columns)}, has_mean={self.mean is not None})"


def matrices_in(data: Any) -> dict[Hashable, SampleMoments]:
    """By group, or one under None. Empty for a table."""
    if isinstance(data, SampleMoments):
        return {None: data}
    if not isinstance(data, Mapping) or not any(isinstance(one, SampleMoments) for one in data.values()):
        return {}
    if len({one.mean is None if isinstance(one, SampleMoments) else None for one in data.values()}) > 1:
        raise ValidationError("Give each group a SampleMoments, and either all of them a mean or none.")
    return dict(data)


def standing_in(matrices: Sequence[SampleMoments], columns: Sequence[Hashable]) -> Table:
    """A few weighted rows for each group, which the likelihood cannot tell from the real ones."""
    p = len(columns)
    parts = []
    for one in matrices:
        at = [one.columns.index(label) for label in choose_columns(list(one.columns), columns)]
        if one.n <= p:
            raise ValidationError(f"{one.n} rows cannot give a definite matrix of {p} columns. Correct n.")
        rows = rows_with_cov(one.cov[np.ix_(at, at)][None] * (one.n - 1) / one.n)[0]
        parts.append(rows if one.mean is None else rows + one.mean[at])
    weights = np.repeat([one.n / (p + 1) for one in matrices], p + 1)
    classes = np.arange(len(parts), dtype=np.int32).repeat(p + 1) if len(parts) > 1 else None
    values = np.concatenate(parts)
    return Table(values, weights, classes, -values.mean(0) * (matrices[0].mean is not None))


def _checked_matrix(given: Any) -> tuple[tuple[Hashable, ...], np.ndarray]:
    if is_pandas(given) and given.index.is_unique and set(given.index) == set(given.columns):
        given = given.loc[given.columns]
    cov, columns, _ = labelled(given)
    if len(cov) != len(columns):
        raise ValidationError(f"The matrix must be square, but has shape {cov.shape}. Give sem a table as it is.")
    cov = np.where(np.isnan(cov), cov.T, cov)
    if (is_bad := ~np.isfinite(cov).all(0) | ~(np.diagonal(cov) > 0)).any():
        raise ValidationError(
            f"The matrix lacks a positive variance or a finite covariance for {named(compress(columns, is_bad))}. "
            "Fill that in, or leave the column out."
        )
    rho = np.asarray(correlation(cov))
    if abs(rho - rho.T).max() > _ROUNDING:
        i, j = np.unravel_index(abs(rho - rho.T).argmax(), rho.shape)
        raise ValidationError(
            f"The matrix is not symmetric: {quoted(columns[i])} and {quoted(columns[j])} have both {cov[i, j]:g} and "
            f"{cov[j, i]:g}. Correct that, or put NaN in one whole triangle."
        )
    values, axes = np.linalg.eigh(rho)
    if values[0] < _THINNEST:
        raise ValidationError(
            f"The matrix is not positive definite, chiefly in {named(compress(columns, abs(axes[:, 0]) > 0.1))}. Look "
            "for a mistyped entry, or leave out a column that is a sum of others."
        )
    return columns, (cov + cov.T) / 2


def _checked_mean(mean: Any, columns: tuple[Hashable, ...]) -> np.ndarray:
    if isinstance(mean, Mapping) or (is_series(mean) and list(mean.index) != list(range(len(mean)))):
        if lacking := [label for label in columns if label not in mean]:
            raise ValidationError(f"mean has no {named(lacking)}. Give a mean for each column of the matrix.")
        mean = [mean[label] for label in columns]
    numbers = as_numbers(cells(mean)) if np.ndim(mean) == 1 else None
    if numbers is None or len(numbers) != len(columns) or not np.isfinite(numbers).all():
        raise ValidationError(f"mean must hold a finite number for each of the matrix's {len(columns)} columns.")
    return np.array(numbers, float)
