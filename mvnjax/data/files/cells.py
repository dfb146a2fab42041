"""What the text of one cell means."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mvnjax.data.files.source import option
from mvnjax.errors import ValidationError

_MISSING = ("", "na", "n/a", "nan", "null", "#n/a", ".", "?", "-", "<na>")
_DECISIVE_LEAD = 500  # cells that show one decimal mark, over those that show the other
USUAL_SPELLINGS = sorted(
    {"".join(cased) for word in _MISSING for cased in product(*zip(word, word.upper(), strict=True))}
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
# A number with a mark that changes its meaning: <0.5, 12%, $3, (4), 5-, inf.
_MARKED = re.compile(
    r"[-+<>≤≥=~≈$€£¥( ]*(\d[\d ]*(?:[.,]\d+)?|\d{1,3}([.,]\d{3})+[.,]\d+|[.,]\d+|inf|infinity)[-%$€£*) ]*", re.I
)


class Parsed(NamedTuple):
    values: np.ndarray  # NaN where a cell is missing or a word
    words: np.ndarray  # the positions of cells that are neither numbers nor missing
    n_marked: int = 0  # words that are nearly numbers
    n_distinct: int = 0  # different words


class Vocabulary:
    """The spellings of a missing cell: the usual ones in any letter case, and the user's codes."""

    def __init__(self, codes: Sequence[str | float]) -> None:
        texts = [tidy(str(code)) for code in ([codes] if isinstance(codes, str | Real) else codes)]
        self._missing = {*_MISSING, *(text.lower() for text in texts)}
        self._codes = [number for text in texts if (number := to_number(text, ".")) is not None]

    def is_missing(self, cell: Any) -> bool:
        if isinstance(cell, str):
            return tidy(cell).lower() in self._missing
        return pd.isna(cell) is True or (isinstance(cell, Real) and cell in self._codes)

    def is_number(self, cell: Any) -> bool:
        """In either decimal style."""
        if isinstance(cell, str):
            return any(pattern.fullmatch(tidy(cell)) for pattern in _NUMBER.values())
        return _is_real(cell)

    def is_word(self, cell: Any) -> bool:
        return not (self.is_missing(cell) or self.is_number(cell) or _MARKED.fullmatch(tidy(str(cell))))

    def parse(self, column: pd.Series, decimal: str) -> Parsed:
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan)
            marked = words = np.isinf(values)
            n_distinct = 1
        else:
            codes, distinct = pd.factorize(column if column.dtype != object else column.map(_hashable))
            # The last entry serves the code −1, which pandas gives to an absent cell.
            meanings = np.array([*(self._meaning(cell, decimal) for cell in distinct.tolist()), (np.nan, 0, 0)])
            values, words, marked = meanings[codes].T
            n_distinct = int(meanings[:, 1].sum())
        if self._codes:
            values = np.where(np.isin(values, self._codes), np.nan, values)
        return Parsed(values, np.flatnonzero(words), int(np.count_nonzero(marked)), n_distinct)

    def _meaning(self, cell: Any, decimal: str) -> tuple[float, bool, bool]:
        if self.is_missing(cell):
            return np.nan, False, False
        number = to_number(tidy(cell), decimal) if isinstance(cell, str) else float(cell) if _is_real(cell) else None
        if number is not None and math.isfinite(number):
            return number, False, False
        return np.nan, True, not self.is_word(cell)


def tidy(text: str) -> str:
    """Without padding, and with typographic digits, spaces and minus signs made plain."""
    return (text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")).strip()


def to_number(text: str, decimal: str) -> float | None:
    return float(text.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def find_decimal(cells: Iterable[Any], point_is_usual: bool = True) -> str:
    """The decimal mark that more cells show. It is an error if they only show that it matters."""
    votes, doubtful = {".": 0, ",": 0}, None
    for text in (tidy(cell) for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)):
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(fitting) == 1:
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


def _is_real(cell: Any) -> bool:
    return isinstance(cell, Real | Decimal) and cell == cell


def _hashable(cell: Any) -> Any:
    return cell if isinstance(cell, Hashable) else str(cell)
