"""What the text of one cell means."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from enum import Enum
from itertools import product, zip_longest
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvnjax.data.files.source import option
from mvnjax.errors import ValidationError

_MISSING = ("", "na", "n/a", "nan", "null", "#n/a", "#null!", ".", "?", "-", "<na>")
PLAIN = "{}"  # the template of a number with no unit
_DECISIVE_LEAD = 500  # cells that show one decimal mark, over those that show the other
USUAL_SPELLINGS = sorted(
    {"".join(cased) for word in _MISSING for cased in product(*zip(word, word.upper(), strict=True))}
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ONLY_POINT = re.compile(r"-?\d+\.(?:\d\d?|\d{4,})", re.ASCII)  # the usual cell, which one pattern settles
_BARE = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
# A number with a mark that changes its meaning: <0.5, (4), 5-, 12¹, inf.
_MARKED = re.compile(
    r"[-+<>≤≥=~≈$€£¥( ]*(\d[\d ]*(?:[.,]\d+)?|\d{1,3}([.,]\d{3})+[.,]\d+|[.,]\d+|inf|infinity)[-%$€£*†‡¹²³⁰-⁹) ]*",
    re.I,
)
_WITH_UNIT = re.compile(r"(\(?)([-+]?)(?:([$¢-¥₠-⃀]) ?)?([-+]?[\d.,][\d.,'’ eE+-]*?) ?([%$¢-¥₠-⃀]?)(\)?)")
_BRACKETED = re.compile(r"\s*\( ?([\d.,][\d.,'’ ]*?) ?\)\s*")
_LONGEST = 400  # characters; a longer cell is a word, and is spared the patterns


class Parsed(NamedTuple):
    """The arrays of positions are in order."""

    values: np.ndarray  # NaN where a cell is missing or a word
    words: np.ndarray  # the positions of cells that are neither numbers nor missing
    marked: np.ndarray  # of the words that are nearly numbers
    fresh: np.ndarray  # of the words that have not come before
    bracketed: np.ndarray  # of the numbers in brackets, which are read as negative
    units: dict[str, int]  # each way of writing a number, such as "{}%", and its first position

    def part(self, start: int, stop: int) -> "Parsed":
        positions = (at[at.searchsorted(start) : at.searchsorted(stop)] - start for at in self[1:5])
        units = {unit: at - start for unit, at in self.units.items() if start <= at < stop}
        return Parsed._make([self.values[start:stop], *positions, units])


class Vocabulary:
    """The spellings of a missing cell: the usual ones in any letter case, and the user's codes."""

    def __init__(self, codes: Sequence[str | float]) -> None:
        texts = [tidy(str(code)) for code in ([codes] if isinstance(codes, str | Real) else codes)]
        self.declared = {"", *(text.lower() for text in texts)}
        self._missing = {*_MISSING, *self.declared}
        self._codes = [number for text in texts if (number := to_number(text, ".")) is not None]

    def is_missing(self, cell: Any) -> bool:
        if isinstance(cell, str):
            return tidy(cell).lower() in self._missing
        return pd.isna(cell) is True or (isinstance(cell, Real) and cell in self._codes)

    def is_declared(self, cell: Any) -> bool:
        """Whether it is blank, or a code that the user gave."""
        return tidy(cell).lower() in self.declared if isinstance(cell, str) else self.is_missing(cell)

    def is_number(self, cell: Any) -> bool:
        """In either decimal style."""
        if isinstance(cell, str):
            return bool(_marks(cell))
        return _is_real(cell)

    def is_word(self, cell: Any) -> bool:
        return not (self.is_missing(cell) or self.is_number(cell) or _MARKED.fullmatch(tidy(str(cell)[:_LONGEST])))

    def parse(self, column: pd.Series, decimal: str, truths: bool = False) -> Parsed:
        """With `truths`, a typed true or false is 1 or 0, and else a word."""
        if column.dtype.kind in "iuf" + "b" * truths:
            values = column.to_numpy(float, na_value=np.nan)
            words = np.flatnonzero(np.isinf(values))
            parsed = Parsed(values, words, words, words[:1], words[:0], {})
        else:
            parsed = self._parse_each(column, decimal, truths)
        for code in self._codes:  # a huge fill value may have been rounded to float32, or in print
            is_code = np.abs(parsed.values - code) <= 1e-6 * abs(code) * (abs(code) > 1e18)
            parsed = parsed._replace(values=np.where(is_code, np.nan, parsed.values))
        return parsed

    def _parse_each(self, column: pd.Series, decimal: str, truths: bool) -> Parsed:
        codes, distinct = distinct_cells(column)
        meanings = [self._meaning(cell, decimal, truths) for cell in distinct]
        # The last entry serves the code −1, which pandas gives to an absent cell.
        values, words, marked = np.array([*(meaning[:3] for meaning in meanings), (np.nan, 0, 0)]).T
        firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        units = {meaning[3]: int(at) for meaning, at in zip(meanings[::-1], firsts[::-1], strict=True) if meaning[3]}
        at_words = np.flatnonzero(words[codes])
        at_marked = np.flatnonzero(marked[codes])
        in_brackets = np.array([*(isinstance(cell, str) and bool(_BRACKETED.fullmatch(cell)) for cell in distinct), 0])
        at_brackets = np.flatnonzero((in_brackets * np.isfinite(values))[codes])
        return Parsed(values[codes], at_words, at_marked, firsts[words[:-1] > 0], at_brackets, units)

    def _meaning(self, cell: Any, decimal: str, truths: bool) -> tuple[float, bool, bool, str]:
        """Its number, whether it is a word, whether that is nearly a number, and its unit."""
        if self.is_missing(cell):
            return np.nan, False, False, ""
        number = float(cell) if _is_real(cell) else None
        unit = PLAIN
        if isinstance(cell, Truth) and truths:
            number = float(cell.value)
        elif isinstance(cell, str):
            bare, unit = without_unit(_signed(tidy(cell)))
            number = to_number(bare, decimal)
        if number is not None and math.isfinite(number):
            return number, False, False, unit if number and number not in self._codes else ""
        return np.nan, True, not self.is_word(cell), ""


class Truth(Enum):
    """Stands for a typed true or false, which Python would take for the number 1 or 0."""

    FALSE = 0
    TRUE = 1

    def __str__(self) -> str:
        return self.name


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each cell's position among the distinct ones, in order of appearance; −1 for an absent cell."""
    if column.dtype.kind == "b" or column.dtype == object:
        column = pd.Series(np.fromiter(map(_hashable, column.tolist()), object, len(column)), dtype=object)
    codes, distinct = pd.factorize(column)
    return codes, distinct.tolist()


def tidy(text: str) -> str:
    """Without padding, and with typographic digits, spaces and minus signs made plain. A raised digit stays raised."""
    if not text.isascii():
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return text.replace("−", "-").strip()


def _signed(text: str) -> str:
    """−0.97 for (0.97)."""
    return f"-{match[1]}" if text.startswith("(") and (match := _BRACKETED.fullmatch(text)) else text


def without_unit(text: str) -> tuple[str, str]:
    """A number without its percent or currency sign, and a template that puts the sign back."""
    match = len(text) < _LONGEST and not (text[:1].isdigit() and text[-1].isdigit()) and _WITH_UNIT.fullmatch(text)
    if not match:
        return text, PLAIN
    opening, sign, before, number, after, closing = match.groups("")
    if bool(before) == bool(after) or bool(opening) != bool(closing):
        return text, PLAIN
    return "-" * bool(opening) + sign + number, f"{before}{{}}{after}"


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number."""
    if _ONLY_POINT.fullmatch(cell):
        return ["."]
    bare = without_unit(tidy(cell))[0]
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(bare)]


def to_number(text: str, decimal: str) -> float | None:
    return float(text.translate(_BARE[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def find_decimal(cells: Iterable[Any], point_is_usual: bool = True) -> str:
    """The decimal mark that more cells show. It is an error if they only show that it matters."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for text in (tidy(cell) for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)):
        if len(fitting := _marks(text)) == 1:
            votes[fitting[0]] += 1
            if abs(votes["."] - votes[","]) > _DECISIVE_LEAD:
                break
        elif fitting and ("," in text or not point_is_usual):
            doubtful = doubtful or text
    if doubtful and not any(votes.values()):
        raise ValidationError(
            f"The number {doubtful!r} is ambiguous: its mark may separate decimals or thousands, and no other "
            f"cell shows which. Give the decimal mark, '.' or ',', with {option('decimal')}."
        )
    return max(votes, key=votes.__getitem__)


def doubtful_point(rows: Sequence[Sequence[str]], comma_separated: bool) -> str | None:
    """A cell such as 1.250, if whole numbers stand near it and no cell shows that its point is a decimal one."""
    columns = [[cell.strip() for cell in column] for column in zip_longest(*rows, fillvalue="")]
    if any("." in cell and _marks(cell) == ["."] for column in columns for cell in column):
        return None
    whole = [any(re.fullmatch(r"-?[1-9]\d\d", cell) for cell in column) for column in columns]
    for column, is_mixed in zip(columns, whole, strict=True):
        if is_mixed or (any(whole) and not comma_separated):
            for cell in (cell for cell in column if "." in cell and len(_marks(cell)) == 2):
                return cell
    return None


def _is_real(cell: Any) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool) and cell == cell


def _hashable(cell: Any) -> Any:
    if isinstance(cell, bool | np.bool_):
        return Truth(int(cell))
    return cell if isinstance(cell, Hashable) else str(cell)
