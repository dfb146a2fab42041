"""Numbers that stand for a missing cell, such as -999. Files and tables in memory are searched by the same rule."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

_TYPED = r"-?(9+[6-9]|9+\.9+|[78]{2,})|-[1-9]|-9+0+|9"  # what people type for a missing answer
_FILLED = (  # what instruments and formats store there: the ends of integer and float types, and huge round numbers
    r"-3276[6-8]|32767|6553[45]|-214748364[78]|2147483647|4294967295"
    r"|-?(1|9|9\.9\d*|3\.40\d*|1\.7\d*|9\.22337\d*)e\+(1[5-9]|[2-9]\d|\d{3})"
)
_CODE = re.compile(f"{_TYPED}|{_FILLED}")
_MOST_CODES = 50


def is_code(number: float) -> bool:
    return bool(_CODE.fullmatch(f"{number:.12g}"))


def are_code_like(extremes: np.ndarray) -> np.ndarray:
    """`is_code` of many numbers, most of which are cleared at once."""
    is_suspect = (abs(extremes) >= 9) | (extremes <= -1)
    is_suspect &= (abs(extremes) > 1e14) | (abs(extremes - extremes.round(6)) < 1e-12 * abs(extremes))
    if not is_suspect.any():
        return is_suspect
    return np.isin(extremes, [number for number in np.unique(extremes[is_suspect]).tolist() if is_code(number)])


@dataclass
class Extremes:
    """The ends of a column that is read in pieces: those that look like codes, and the range of the rest."""

    count: int = 0
    codes: Counter[float] = field(default_factory=Counter)
    least: float = np.inf  # of the other numbers
    most: float = -np.inf

    def add(self, numbers: np.ndarray) -> "Extremes":
        """None of them is NaN."""
        self.count += len(numbers)
        while len(numbers):
            least = float(numbers.min())
            most = float(numbers.max())
            codes = set(filter(is_code, (least, most)))
            if not codes or len(self.codes) > _MOST_CODES:
                self.least, self.most = min(self.least, least), max(self.most, most)
                break
            self.codes.update({code: int(np.count_nonzero(numbers == code)) for code in codes})
            numbers = numbers[~np.isin(numbers, list(codes))]
        return self

    def far_codes(self) -> str:
        """Those that lie far from the other numbers, with commas between them."""
        return ",".join(f"{code:.12g}" for code in sorted(self.codes) if self._is_far(code))

    def _is_far(self, code: float) -> bool:
        gap = max(self.least - code, code - self.most)
        span = self.most - self.least
        if abs(code) < 9:  # a real scale often ends here
            return 0 < span < gap and self.count > 10
        is_by_chance = code == 9 and self.codes[code] == 1 and self.count < 30  # as among a few counts
        enough = span > 0 and self.count > 4 and not is_by_chance
        return enough and (gap > span * (0.5 if self.codes[code] > 2 else 1) or code < 0 <= self.least and code <= -77)
