"""What a column has held so far, and the doubts that it raises."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvnjax.data.codes import Extremes
from mvnjax.data.files.cells import PLAIN, Parsed
from mvnjax.data.files.source import LEAVE_OUT, option
from mvnjax.display.wording import named
from mvnjax.system.threads import strips

_GLANCE = 500  # cells of each piece
_FEW_NUMBERS = 120
_MOST_BOXES = 20
_LONGEST_NUMBER = 1e15  # a float keeps no more digits


@dataclass
class Tally:
    numbers: int = 0
    words: int = 0
    marked: int = 0
    distinct: int = 0
    first_word: tuple[int, Any] | None = None  # its row and itself
    units: dict[str, tuple[int, Any]] = field(default_factory=dict)  # likewise for each
    counting_from: float | None = None  # while every cell is its row's position plus this
    anchor: float = 0.0  # the first number; the sums are around it
    total: float = 0.0
    squares: float = 0.0
    ends: Extremes = field(default_factory=Extremes)
    distinct_numbers: set[float] | None = field(default_factory=set)  # while they are few
    brackets: int = 0  # numbers in brackets
    first_bracket: Any = None  # its row and itself
    has_minus: bool = False
    bracket_rows: set[int] = field(default_factory=set)  # whether those rows are even or odd
    around_zero: tuple[float, float] = (-np.inf, np.inf)  # the nearest number in brackets, and the nearest other

    @np.errstate(all="ignore")
    def add(self, parsed: Parsed, column: pd.Series, start: int) -> None:
        """`column` holds the cells behind `parsed`, and `start` rows came before them."""
        values = parsed.values
        if not len(values):
            return
        self.words, self.marked = self.words + len(parsed.words), self.marked + len(parsed.marked)
        self.distinct += len(parsed.fresh)
        if len(parsed.words) and self.first_word is None:
            self.first_word = start + int(parsed.words[0]), column.iloc[parsed.words[0]]
        for unit, row in parsed.units.items():
            self.units.setdefault(unit, (start + row, column.iloc[row]))
        self._add_brackets(parsed, column, start)
        is_typed = column.dtype.kind in "iuf"
        for strip in strips(len(values), 1):
            part = values[strip]
            if is_typed and PLAIN not in self.units and len(at := strip.start + np.flatnonzero(abs(part) > 0)):
                self.units[PLAIN] = start + int(at[0]), column.iloc[at[0]]
            self._add_numbers(part.compress(part == part))
        first = values[0] if start == 0 else self.counting_from
        ends_fit = first is not None and values[-1] == first + start + len(values) - 1
        counting = ends_fit and (values == values[-1] - np.arange(len(values))[::-1]).all()
        self.counting_from = first if counting else None

    def _add_brackets(self, parsed: Parsed, column: pd.Series, start: int) -> None:
        at = parsed.bracketed
        if len(at) and not self.brackets:
            self.first_bracket = start + int(at[0]), column.iloc[at[0]]
        self.brackets += len(at)
        self.bracket_rows |= set(((start + at) % 2).tolist())
        least = np.fmin.reduce(np.delete(parsed.values, at) if len(at) else parsed.values, initial=np.inf)
        self.has_minus |= bool(least < 0)
        self.around_zero = parsed.values[at].max(initial=self.around_zero[0]), min(least, self.around_zero[1])

    @property
    def has_doubtful_brackets(self) -> bool:
        """Accounts have no minus sign, and their numbers run through 0. Standard errors stand in every other row."""
        if not self.brackets:
            return False
        below, above = self.around_zero
        span = max([self.ends.most, *self.ends.codes]) - min([self.ends.least, *self.ends.codes])
        is_alternating = len(self.bracket_rows) == 1 and self.brackets >= max(3, self.numbers // 2)
        is_heading = self.brackets == 1 and self.first_bracket[0] == 0
        return self.has_minus or is_alternating or is_heading or not above - below < span / 4

    def _add_numbers(self, numbers: np.ndarray) -> None:
        if not len(numbers):
            return
        self.ends.add(numbers)
        if self.distinct_numbers is not None:
            self.distinct_numbers |= set(np.unique(numbers[:_GLANCE]).tolist())
            self.distinct_numbers = self.distinct_numbers if len(self.distinct_numbers) <= _FEW_NUMBERS else None
        self.anchor = self.anchor if self.numbers else float(numbers[0])
        numbers -= self.anchor
        self.numbers, self.total = self.numbers + len(numbers), self.total + numbers.sum()
        self.squares += np.einsum("i,i", numbers, numbers)

    @property
    def is_text(self) -> bool:
        """All words, or varied words among which a number is a rare accident."""
        numbers = self.numbers + self.marked
        return self.words > 0 and (numbers == 0 or 5 * numbers < min(self.words, 5 * self.distinct))

    @property
    def unit(self) -> str:
        return next((unit for unit in self.units if unit != PLAIN), PLAIN)

    def clashing_units(self) -> list[tuple[int, Any]]:
        """Two cells whose units differ. A bare number may stand among amounts of money, but not among percentages."""
        cells = sorted(cell for unit, cell in self.units.items() if unit != PLAIN or "{}%" in self.units)
        return cells[:2] if len(cells) > 1 else []

    def doubts(self, name: Any, decimal: str | None) -> list[str]:
        column = named([name])
        found = []
        if codes := self.ends.far_codes():
            found.append(
                f"Found {codes} far from the rest of {column}. If it means missing, give {option('na', codes)}."
            )
        doubt = None
        if self.numbers > 3 and self.counting_from is not None:
            doubt = "count up by one, like a row number or ID"
        elif self.ends.least > _LONGEST_NUMBER:
            doubt = "have more digits than a measurement, like an ID"
        elif decimal == "," and self.may_be_ticked_boxes:
            doubt = "may be lists of ticked boxes, such as 1,3, which were read as decimals"
        if re.search(r"(?<![a-z])(date|datum)(?![a-z])", str(name).lower()):
            doubt = "may be dates that a spreadsheet saved as numbers"
        if doubt:
            remedy = f"If they are no measurement, {LEAVE_OUT}."
            found.append(f"The values of {column} {doubt}. {remedy}")
        return found

    @property
    def may_be_ticked_boxes(self) -> bool:
        """Whether, read with a decimal comma, every number is one small whole number or a rising pair, as 1,3 is."""
        cells = [
            [int(part) for part in f"{number:.6f}".rstrip("0").split(".") if part]
            for number in self.distinct_numbers or ()
        ]
        pairs = [cell for cell in cells if len(cell) == 2]
        boxes = [cell[0] for cell in cells if len(cell) == 1]
        are_halves = all(second in (5, 25, 75) for _, second in pairs)
        if len(boxes) < 2 or are_halves or min(boxes) < 1 or max(boxes) > _MOST_BOXES:
            return False
        return all(0 < first < second <= max(9, max(boxes) + 3) for first, second in pairs)
