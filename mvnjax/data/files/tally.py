"""What a column has held so far, and the doubts that it raises."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mvnjax.data.files.cells import PLAIN, Parsed
from mvnjax.data.files.source import LEAVE_OUT, option
from mvnjax.display.wording import named
from mvnjax.system.threads import strips

_TYPED = r"-?(9+[6-9]|9+\.9+|[78]{2,})|-[1-9]|-9+0+|9"  # what people type for a missing answer
_FILLED = (  # what instruments and formats store there: the ends of integer and float types, and huge round numbers
    r"-3276[6-8]|32767|6553[45]|-214748364[78]|2147483647|4294967295"
    r"|-?(1|9|9\.9\d*|3\.40\d*|1\.7\d*|9\.22337\d*)e\+(1[5-9]|[2-9]\d|\d{3})"
)
_CODE = re.compile(f"{_TYPED}|{_FILLED}")
_MOST_CODES = 50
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
    codes: Counter[float] = field(default_factory=Counter)  # extremes that look like codes
    least: float = np.inf  # of the other numbers
    most: float = -np.inf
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
        span = max([self.most, *self.codes]) - min([self.least, *self.codes])
        is_alternating = len(self.bracket_rows) == 1 and self.brackets >= max(3, self.numbers // 2)
        is_heading = self.brackets == 1 and self.first_bracket[0] == 0
        return self.has_minus or is_alternating or is_heading or not above - below < span / 4

    def _add_numbers(self, numbers: np.ndarray) -> None:
        if not len(numbers):
            return
        rest = numbers
        while len(rest):
            least = float(rest.min())
            most = float(rest.max())
            codes = {edge for edge in (least, most) if _CODE.fullmatch(f"{edge:.12g}")}
            if not codes or len(self.codes) > _MOST_CODES:
                self.least, self.most = min(self.least, least), max(self.most, most)
                break
            self.codes.update({code: int(np.count_nonzero(rest == code)) for code in codes})
            rest = rest[~np.isin(rest, list(codes))]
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

    def doubts(self, name: Any) -> list[str]:
        column = named([name])
        found = []
        if codes := ",".join(f"{code:.12g}" for code in sorted(self.codes) if self._is_far(code)):
            found.append(
                f"Found {codes} far from the rest of {column}. If it means missing, give {option('na', codes)}."
            )
        doubt = None
        if self.numbers > 3 and self.counting_from is not None:
            doubt = "count up by one, like a row number or ID"
        elif self.least > _LONGEST_NUMBER:
            doubt = "have more digits than a measurement, like an ID"
        if re.search(r"(?<![a-z])(date|datum)(?![a-z])", str(name).lower()):
            doubt = "may be dates that a spreadsheet saved as numbers"
        if doubt:
            remedy = f"If they are no measurement, {LEAVE_OUT}."
            found.append(f"The values of {column} {doubt}. {remedy}")
        return found

    def _is_far(self, code: float) -> bool:
        gap = max(self.least - code, code - self.most)
        span = self.most - self.least
        if abs(code) < 9:  # a real scale often ends here
            return 0 < span < gap and self.numbers > 10
        enough = span > 0 and self.numbers > 4
        return enough and (gap > span * (0.5 if self.codes[code] > 2 else 1) or code < 0 <= self.least and code <= -77)
