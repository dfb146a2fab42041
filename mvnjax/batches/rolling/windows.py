"""Which rows, weights and columns each window has."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from mvnjax.engines.arrays import on_host
from mvnjax.engines.types import Bool, Float, Int
from mvnjax.errors import ValidationError

LEAST_SHARE = 0.01  # of the weight; under a half-life, a column with less has faded
STALE = float(-np.log2(LEAST_SHARE))  # half-lives with one value, after which its others have faded
_FORGOTTEN = 40  # half-lives, after which a usual row moves no estimate by 1e-12


class Rule(NamedTuple):
    """The caller's choice of windows, checked."""

    window: int | None
    halflife: Any  # None, a number, or a traced one
    step: int
    min_periods: int

    @classmethod
    def of(cls, window: Any, halflife: Any, step: Any, min_periods: Any) -> "Rule":
        if window is not None and halflife is not None:
            raise ValidationError("Give window or halflife, and not both. With neither, the windows expand.")
        for name, value in {
            "window": 1 if window is None else window,
            "step": step,
            "min_periods": min_periods,
        }.items():
            if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
                raise ValidationError(
                    f"{name} must be a whole number of rows from 1 up, and static under jit, but got {value!r}."
                )
        if window is not None and min_periods > window:
            raise ValidationError(f"No window of {window} rows has min_periods={min_periods} cells. Lower min_periods.")
        if halflife is not None and on_host(halflife):
            halflife = halflife.item() if getattr(halflife, "shape", None) == () else halflife
            if not isinstance(halflife, Real) or not float(halflife) > 0:
                raise ValidationError(f"halflife must be one number of rows above 0, but got {halflife!r}.")
        elif np.ndim(halflife):
            raise ValidationError("halflife must be one number. Use vmap to fit with several.")
        return cls(window and int(window), halflife, int(step), int(min_periods))


class Windows(NamedTuple):
    """Those of a table on the host. Each has the rows from its start up to and including its end."""

    starts: Int[np.ndarray, " T"]
    ends: Int[np.ndarray, " T"]
    decay: float  # of the weight, from one row to the one before
    is_live: Bool[np.ndarray, "T p"]
    constants: Float[np.ndarray, "T p"]  # the value of a column that was dropped because it has only one; else 0
    is_valid: Bool[np.ndarray, " T"]  # no cell is infinite

    @classmethod
    def of(cls, values: Float[np.ndarray, "n p"], rule: Rule) -> "Windows":
        n = len(values)
        ends = np.arange(0, n, rule.step)
        observed = ~np.isnan(values)
        length = n if rule.window is None else rule.window
        starts = (ends + 1 - length).clip(0)
        has_enough = between(observed, starts, ends) >= rule.min_periods
        decay = 1.0
        if rule.halflife is not None:
            decay = 0.5 ** (1 / rule.halflife)
            starts = (ends - int(min(n, _remembered(values) * rule.halflife))).clip(0)
            weights = _decayed(np.c_[observed, np.ones(n)], decay)[ends]
            has_enough &= weights[:, :-1] >= LEAST_SHARE * weights[:, -1:]
        latest, last_seen, last_other = _latest_values(values, observed)
        is_constant = last_other[ends] < starts[:, None]
        if rule.halflife is not None:
            is_constant |= last_seen[ends] - last_other[ends] > STALE * rule.halflife
        constants = np.where(has_enough & is_constant, latest[ends], 0)
        is_valid = between(np.isinf(values).any(1), starts, ends) == 0
        return cls(starts, ends, decay, has_enough & ~is_constant, constants, is_valid)

    def weights(self, numbers: np.ndarray, rows: np.ndarray) -> Float[np.ndarray, "windows rows"]:
        ages = self.ends[numbers, None] - rows
        is_inside = (ages >= 0) & (rows >= self.starts[numbers, None])
        return is_inside * (1.0 if self.decay == 1 else self.decay ** ages.clip(0))


def between(flags: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """How many of each window's rows have a flag."""
    so_far = np.cumsum(flags, 0)
    return so_far[ends] - so_far[starts] + flags[starts]


def _decayed(values: np.ndarray, decay: float) -> np.ndarray:
    """Each row plus all those before it, the earlier the less. Every step doubles how far back the sums reach."""
    reach = 1
    while reach < len(values) and decay**reach > 1e-17:
        values[reach:] += decay**reach * values[:-reach]
        reach *= 2
    return values


@np.errstate(all="ignore")
def _remembered(values: np.ndarray) -> float:
    """The half-lives after which no row counts: more if some cell is so large that it would."""
    excess = 1.0
    for column in values.T:
        column = column[np.isfinite(column)]
        gaps = abs(column - np.median(column)) if len(column) else column
        if gaps.any():
            excess = max(excess, gaps.max() / np.quantile(gaps[gaps > 0], 0.25))
    return _FORGOTTEN + 2 * float(np.log2(excess))


def _latest_values(values: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Up to each row: each column's latest value, its row, and the last row where it had another, or −1."""
    last_seen = np.maximum.accumulate(np.where(observed, np.arange(len(values))[:, None], -1))
    latest = np.take_along_axis(values, last_seen.clip(0), 0)
    last_other = np.full(values.shape, -1)
    last_other[1:] = np.where(observed[1:] & (values[1:] != latest[:-1]), last_seen[:-1], -1)
    return latest, last_seen, np.maximum.accumulate(last_other)
