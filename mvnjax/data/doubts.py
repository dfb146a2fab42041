"""Cells that are numbers but may be no data: a matrix of correlations, a row of codes, -999 or 0 for a hole."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

import numpy as np

from mvnjax.data.codes import Extremes, are_code_like
from mvnjax.data.frames import column_labels, columns_of
from mvnjax.data.series import as_numbers, cells
from mvnjax.display.wording import named
from mvnjax.errors import MVNWarning
from mvnjax.system.threads import over_strips

_LOOKED_AT = 2000  # rows
_FEWEST_ROWS = 10
_LONG_ROW = 512  # cells
_BESIDE_MATRIX = 4  # rows of means, deviations and counts that may stand above or below a published matrix


MATRIX = (
    "The table is square and symmetric, like a correlation or covariance matrix, but each of its rows is taken "
    "for one case. Give the cases themselves, or give sem a SampleMoments(matrix, n), which is its --matrix N."
)
_is_from_file: ContextVar[bool] = ContextVar("is_from_file", default=False)


@contextmanager
def from_a_file() -> Iterator[None]:
    """In this thread, tables come from a reader that has looked for codes in every row, and has its own remedy."""
    token = _is_from_file.set(True)
    try:
        yield
    finally:
        _is_from_file.reset(token)


def doubts_about(values: np.ndarray, columns: Sequence[Hashable], source: Any = None) -> list[MVNWarning]:
    """Warnings only: no cell is changed. The `source` is the frame that the columns were taken from."""
    notes = []
    if holds_a_matrix(values) or _is_cut_from_a_matrix(source, *values.shape):
        notes.append(MATRIX)
    elif _begins_with_codes(values[:_LOOKED_AT]):
        notes.append(
            "The first row holds small whole numbers far from the other rows, like a row of codes under the header. "
            "If it is no data, remove it."
        )
    if far := _far_zeros(values[:: max(1, len(values) // _LOOKED_AT)]):
        notes.append(
            f"Found 0 far from the rest of {named(columns[j] for j in far)}. If it means missing, replace 0 with NaN."
        )
    return list(map(MVNWarning, notes + about_codes(values, columns)))


def about_codes(values: np.ndarray, columns: Sequence[Hashable]) -> list[str]:
    """One sentence for each code that lies far from the rest of some columns."""
    if _is_from_file.get() or not values.size:
        return []
    found: dict[str, list[Hashable]] = {}
    for j in np.flatnonzero(are_code_like(_ends(values)).any(0)).tolist():
        column = values[:, j]
        if codes := Extremes().add(column[np.isfinite(column)]).far_codes():
            found.setdefault(codes, []).append(columns[j])
    return [
        f"Found {codes} far from the rest of {named(names)}. If it means missing, replace it with NaN."
        for codes, names in found.items()
    ]


def about_labels(levels: Sequence[Any], counts: np.ndarray, noun: str, where: str = "") -> list[MVNWarning]:
    """A code among the labels of groups or clusters, which have so many rows each."""
    numbers = np.array([_as_number(level) for level in levels], float)
    is_number = np.isfinite(numbers)
    if not (is_number.any() and are_code_like(_ends(numbers[is_number, None])).any()):
        return []
    codes = Extremes().add(numbers[is_number].repeat(counts[is_number].clip(max=11))).far_codes()
    note = (
        f"Found {codes} far from the other labels{where}, and took it for a {noun} of its own. If it means missing, "
        "drop those rows."
    )
    return [MVNWarning(note)] * bool(codes)


def _as_number(label: Any) -> float:
    try:
        return float(label) if isinstance(label, str | Real) else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _ends(values: np.ndarray) -> np.ndarray:
    """(2, p): each column's least and greatest. A long table is read once, in strips and on every core."""
    n, p = values.shape
    if n <= _LONG_ROW or not values.flags.c_contiguous:
        return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    side = max(1, _LONG_ROW // p)  # NumPy is slow down short rows, so many are laid side by side
    wide = values[: n - n % side].reshape(-1, side * p)
    parts = over_strips(lambda rows: [np.fmin.reduce(wide[rows]), np.fmax.reduce(wide[rows])], *wide.shape)
    strips = np.array(list(parts))
    found = np.vstack([np.fmin.reduce(strips[:, 0]).reshape(side, p), np.fmax.reduce(strips[:, 1]).reshape(side, p)])
    found = np.vstack([found, values[n - n % side :]])
    return np.array([np.fmin.reduce(found), np.fmax.reduce(found)])


def _is_cut_from_a_matrix(source: Any, n: int, p: int) -> bool:
    labels = None if source is None else column_labels(source)
    if labels is None or len(labels) <= p or not may_hold_a_matrix(n, len(labels)) or _is_from_file.get():
        return False
    columns = (as_numbers(cells(column)) for column in columns_of(source, labels).values())
    numbers = [column for column in columns if column is not None]
    return bool(numbers) and holds_a_matrix(np.transpose(numbers))


def may_hold_a_matrix(n: int, p: int) -> bool:
    """Whether a table of this shape could, beside a few rows or columns of other things."""
    return abs(n - p) <= _BESIDE_MATRIX


def may_raise_doubts(stack: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Which tables of a stack `doubts_about` should look at. Most are cleared here, all at once."""
    is_zero = stack == 0
    has_far_zero = is_zero.any((1, 2))
    if has_far_zero.any():
        others = np.where(is_zero, np.nan, stack)
        least, most = np.fmin.reduce(others, 1), np.fmax.reduce(others, 1)
        has_far_zero = (is_zero.any(1) & (np.fmax(least, -most) > most - least)).any(1)
    has_codes = are_codes(stack[:, 0]) & ~are_codes(stack[:, 1:_FEWEST_ROWS]).all(1)
    ends = np.array([np.fmin.reduce(stack, 1), np.fmax.reduce(stack, 1)])
    return are_code_like(ends).any((0, 2)) | has_far_zero | has_codes | (lengths <= stack.shape[2] + _BESIDE_MATRIX)


def holds_a_matrix(values: np.ndarray) -> bool:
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
