"""Cells that are numbers but may be no data: a matrix of correlations, a row of codes, zeros for missing values."""

from collections.abc import Hashable, Sequence

import numpy as np

from mvnjax.display.wording import named
from mvnjax.errors import MVNWarning

_LOOKED_AT = 2000  # rows
_FEWEST_ROWS = 10
_BESIDE_MATRIX = 4  # rows of means, deviations and counts that may stand above or below a published matrix


def doubts_about(values: np.ndarray, columns: Sequence[Hashable]) -> list[MVNWarning]:
    """Warnings only: no cell is changed."""
    notes = []
    if _holds_a_matrix(values):
        notes.append(
            "The table is square and symmetric, like a correlation or covariance matrix, but each of its rows is taken "
            "for one case. Give the cases themselves."
        )
    elif _begins_with_codes(values[:_LOOKED_AT]):
        notes.append(
            "The first row holds small whole numbers far from the other rows, like a row of codes under the header. "
            "If it is no data, remove it."
        )
    if far := _far_zeros(values[:: max(1, len(values) // _LOOKED_AT)]):
        notes.append(
            f"Found 0 far from the rest of {named(columns[j] for j in far)}. If it means missing, replace 0 with NaN."
        )
    return list(map(MVNWarning, notes))


def may_raise_doubts(stack: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Which tables of a stack `doubts_about` should look at. Most are cleared here, all at once."""
    is_zero = stack == 0
    has_far_zero = is_zero.any((1, 2))
    if has_far_zero.any():
        others = np.where(is_zero, np.nan, stack)
        least, most = np.fmin.reduce(others, 1), np.fmax.reduce(others, 1)
        has_far_zero = (is_zero.any(1) & (np.fmax(least, -most) > most - least)).any(1)
    has_codes = are_codes(stack[:, 0]) & ~are_codes(stack[:, 1:_FEWEST_ROWS]).all(1)
    return has_far_zero | has_codes | (lengths <= stack.shape[2] + _BESIDE_MATRIX)


def _holds_a_matrix(values: np.ndarray) -> bool:
    """It may be rounded, and one triangle may be empty."""
    n, p = values.shape
    if not 3 <= p <= n <= p + _BESIDE_MATRIX:
        return False
    for first in range(n - p + 1):
        square = values[first : first + p]
        if (np.diagonal(square) > 0).all():
            sd = np.sqrt(np.diagonal(square))
            rho = square / sd / sd[:, None]
            is_whole = not np.isnan(np.fmax(rho, rho.T)).any()
            is_half = np.array_equal(np.isnan(rho), np.isnan(rho.T)) or np.isnan(rho).sum() == p * (p - 1) // 2
            if is_whole and is_half and not (abs(rho - rho.T) > 1e-6).any() and not (abs(rho) > 1.02).any():
                return True
    return False


def are_codes(rows: np.ndarray) -> np.ndarray:
    """Which rows hold only digits, or the numbers of their columns."""
    is_code = (rows % 1 == 0) & (rows >= 0) & (rows <= max(9, rows.shape[-1] + 2))
    return (is_code | np.isnan(rows)).all(-1) & (is_code.sum(-1) > 1)


def _begins_with_codes(values: np.ndarray) -> bool:
    if len(values) < _FEWEST_ROWS or not are_codes(values[0]) or are_codes(values[1:]).mean() > 0.05:
        return False
    first, rest = values[0], values[1:]
    gaps = np.fmax(np.fmin.reduce(rest) - first, first - np.fmax.reduce(rest))
    changes = abs(np.diff(rest, axis=0))  # in a series that grows, the first row is the least, but by a usual step
    usual = np.nansum(changes, 0) / np.maximum((changes == changes).sum(0), 1)
    return bool(np.count_nonzero(gaps > 3 * usual) >= max(2, len(first) / 3))


def _far_zeros(values: np.ndarray) -> list[int]:
    """The columns whose other values lie further from 0 than from each other, and are no few levels."""
    is_zero = values == 0
    if not is_zero.any():
        return []
    suspects = np.flatnonzero(is_zero.any(0))
    others = np.where(is_zero[:, suspects], np.nan, values[:, suspects])
    least, most = np.fmin.reduce(others), np.fmax.reduce(others)
    is_far = np.fmax(least, -most) > most - least
    return [
        int(j)
        for j, column in zip(suspects[is_far], others.T[is_far], strict=True)
        if len(np.unique(column[column == column])) >= _FEWEST_ROWS
    ]
