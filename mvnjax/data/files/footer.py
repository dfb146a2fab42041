"""Rows under a table that are not data: totals, means and the like, and notes.

They are known by their place and their arithmetic or form, so their language plays no part. Dropping a real row is
the worse mistake, so agreement that ratings could reach by chance is not enough.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvnjax.data.files.cells import Parsed, Vocabulary
from mvnjax.data.files.labels import is_odd
from mvnjax.data.files.tally import Tally

MOST_ROWS = 30
_CONTEXT = 200  # rows above, which show what a data row looks like
_LEAST_ABOVE = 3
_CLOSE = 0.02  # relative; a figure rounded more coarsely than this is no evidence
_CHANCE = 1e-4  # that a respondent would hit on one statistic in every column


class _Figures(NamedTuple):
    """Each is (statistics, columns)."""

    telling: np.ndarray  # the sum, count, mean and standard deviations
    common: np.ndarray  # the extremes and the median, which a real row may well equal


class Footer:
    """The last rows of a file.

    Args:
        frame: Its last piece, as stored.
        parsed: The columns of that piece that may hold numbers.
        tallies: Of all rows but the last `MOST_ROWS`.
        vocabulary: The file's.
        ragged: The rows of the piece that are text of another width.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        parsed: dict[int, Parsed],
        tallies: dict[int, Tally],
        vocabulary: Vocabulary,
        ragged: Collection[int],
    ) -> None:
        self._first = first = max(0, len(frame) - MOST_ROWS - _CONTEXT)
        self._tallied = max(0, len(frame) - MOST_ROWS) - first
        self._end = len(frame) - first
        numeric = [
            j
            for j, column in parsed.items()
            if np.isfinite(column.values[first:]).sum() > (column.words >= first).sum()
        ]
        self._values = np.array([parsed[j].values[first:] for j in numeric]).reshape(-1, self._end).T
        self._tallies = [tallies[j] for j in numeric]
        self._numeric = numeric
        self._ragged = ragged
        self._cells = frame.iloc[first:]
        self._vocabulary = vocabulary
        self._whole = [parsed[j].values for j in numeric]
        self._texts: dict[int, list[Any]] = {}
        self._labels = {row: self._label(row) for row in range(self._tallied, self._end)}

    @np.errstate(all="ignore")
    def start(self) -> int:
        """The piece's first row that is not data. Footers are cut off one by one, smallest first."""
        end = self._end
        for cut in reversed(range(self._tallied, self._end if self._numeric else 0)):
            if self._first + cut >= _LEAST_ABOVE and self._is_footer(cut, end):
                end = cut
        return self._first + end

    def _label(self, row: int) -> int | None:
        """The column of the row's first cell, if that is a word."""
        for j in self._cells:
            if (cell := self._column(j)[row]) is not None:
                return j if self._vocabulary.is_word(cell) else None
        return None

    def _column(self, j: int) -> list[Any]:
        if j not in self._texts:
            self._texts[j] = [None if self._vocabulary.is_missing(cell) else cell for cell in self._cells[j].tolist()]
        return self._texts[j]

    def _has_odd_label(self, row: int, cut: int) -> bool:
        if (j := self._labels[row]) is None:
            return False
        others = [cell for cell in self._column(j)[:cut] if cell is not None]
        numbered = not any(map(self._vocabulary.is_word, others))
        return j in self._numeric or (numbered and j == 0) or is_odd(self._column(j)[row], others)

    def _is_footer(self, cut: int, end: int) -> bool:
        rows = self._values[cut:end]
        seen = ~np.isnan(rows)
        figures = self._figures(cut)
        if self._labels[end - 1] is None and not _agree(rows[-1:], np.vstack(figures)).any():
            return False
        matches = _agree(rows, figures.telling)
        odd = np.array([self._has_odd_label(row, cut) or self._first + row in self._ragged for row in range(cut, end)])
        notes = odd & ~seen.any(1)
        if notes.all():
            return True
        proven = self._proven(rows, matches, figures, odd, cut)
        if not (proven | odd).any():
            return False
        common = _agree(rows, np.vstack([figures.common, self._median(cut)]))
        alike = (np.concatenate([matches, common], 1) == seen[:, None]).all(2).any(1) & seen.any(1)
        proven |= odd & alike & (seen.sum(1) >= min(3, max(2, len(self._numeric))))
        return bool(proven.any() and (proven | odd | alike).all())

    def _proven(
        self, rows: np.ndarray, matches: np.ndarray, figures: _Figures, odd: np.ndarray, cut: int
    ) -> np.ndarray:
        """Which rows hold figures that no respondent would hit on."""
        above = self._values[:cut]
        count = (~np.isnan(rows)).sum(1)
        close = matches & (np.abs(rows[:, None] - figures.telling) <= _CLOSE * np.abs(figures.telling))
        finer = _decimals(rows) > _decimals(above).max(0)
        striking = (close.any(1) & (finer | (rows < figures.common[0]) | (rows > figures.common[1]))).sum(1)
        matched = matches.any(1).sum(1)
        one_kind = matches.sum(2).max(1) == count
        shares = ((above[:, None] == rows).sum(0) + 1) / (len(above) + 1)
        chance = np.where(close.any(1) & (shares < 0.1), shares, 1).prod(1)
        return (
            ((striking >= 2) & (2 * matched > count))
            | ((striking >= 1) & ((odd & (matched == count)) | (one_kind & (close.any(1).sum(1) >= 2))))
            | (one_kind & (chance < _CHANCE))
        )

    def _figures(self, cut: int) -> _Figures:
        """Of all rows above the cut."""
        anchor, n, total, squares, least, most = np.array([_sums(tally) for tally in self._tallies]).T
        rest = self._values[self._tallied : cut]
        anchor = np.where(n > 0, anchor, np.nan_to_num(np.fmax.reduce(self._values)))
        n = n + (rest == rest).sum(0)
        total = total + np.nansum(rest - anchor, 0)
        scatter = squares + np.nansum((rest - anchor) ** 2, 0) - total**2 / n
        telling = total + n * anchor, n, anchor + total / n, np.sqrt(scatter / n), np.sqrt(scatter / (n - 1))
        extremes = np.fmin.reduce(np.vstack([least, rest])), np.fmax.reduce(np.vstack([most, rest]))
        return _Figures(np.array(telling), np.array(extremes))

    def _median(self, cut: int) -> np.ndarray:
        """Over the last piece, which is the whole of any file that a person would add a median to."""
        columns = (values[: self._first + cut] for values in self._whole)
        return np.array([np.nan if np.isnan(column).all() else np.nanmedian(column) for column in columns])


def _sums(tally: Tally) -> tuple[float, ...]:
    extremes = min(tally.ends.least, *tally.ends.codes, np.inf), max(tally.ends.most, *tally.ends.codes, -np.inf)
    return tally.anchor, tally.numbers, tally.total, tally.squares, *extremes


def _decimals(values: np.ndarray) -> np.ndarray:
    """How many each number shows, up to 10; 0 for NaN."""
    shifted = values[..., None] * 10.0 ** np.arange(10)
    return (np.abs(np.rint(shifted) - shifted) > 1e-13 * np.abs(shifted)).sum(-1)


def _agree(rows: np.ndarray, figures: np.ndarray) -> np.ndarray:
    """(rows, statistics, columns): whether a cell is the figure, rounded to the digits that it shows."""
    digits = np.maximum(0.501 * 10.0 ** -_decimals(rows), 5e-6 * np.abs(rows))  # a General cell may show only six
    return np.abs(rows[:, None] - figures) <= digits[:, None]
