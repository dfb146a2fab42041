"""Monotone missing cells: recognising them, and the closed form."""

from typing import Any

import numpy as np

from mvnjax.analysis.mlest import mlest
from mvnjax.data.design import table_of
from mvnjax.patterns.runs import monotone_order


def monotone_permutation(data: Any) -> np.ndarray | None:
    """An order of the columns in which only missing cells follow a missing cell, or None."""
    return monotone_order(np.isnan(table_of(data, any_type=True).values))


def is_monotone(data: Any) -> bool:
    """Whether the data are monotone in some order of their columns."""
    return monotone_permutation(data) is not None


def mlest_monotone_closed_form(data: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """The exact mean and covariance of monotone data, and the number of rows with a value.

    Raises:
        ValidationError: The data are not monotone, or too few rows observe a column.
    """
    solution = mlest(data, algorithm="monotone")
    return solution.muhat, solution.sigmahat, int(solution.n)
