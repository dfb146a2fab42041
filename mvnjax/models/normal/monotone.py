"""Monotone missing cells: recognising them, and the closed form."""

import numpy as np

from mvnjax.data.design import table_of
from mvnjax.data.types import TableLike
from mvnjax.models.normal.mlest import mlest
from mvnjax.patterns.runs import monotone_order


def monotone_permutation(data: TableLike) -> np.ndarray | None:
    """An order of the columns in which only missing cells follow a missing cell, or None.

    Examples:
        >>> import mvnjax
        >>> mvnjax.monotone_permutation(mvnjax.datasets.missvals)
        array([2, 4, 0, 1, 3])
    """
    return monotone_order(np.isnan(table_of(data, any_type=True).values))


def is_monotone(data: TableLike) -> bool:
    """Whether the data are monotone in some order of their columns.

    Examples:
        >>> import mvnjax
        >>> mvnjax.is_monotone(mvnjax.datasets.apple), mvnjax.is_monotone(mvnjax.datasets.airquality)
        (True, False)
    """
    return monotone_permutation(data) is not None


def mlest_monotone_closed_form(data: TableLike) -> tuple[np.ndarray, np.ndarray, int]:
    """The exact mean and covariance of monotone data, and the number of rows with a value.

    Raises:
        ValidationError: The data are not monotone, or too few rows observe a column.

    Examples:
        >>> import mvnjax
        >>> mean, cov, n = mvnjax.mlest_monotone_closed_form(mvnjax.datasets.apple)
        >>> mean.round(2), n
        (array([14.72, 49.33]), 18)
    """
    solution = mlest(data, algorithm="monotone")
    return solution.muhat, solution.sigmahat, int(solution.n)
