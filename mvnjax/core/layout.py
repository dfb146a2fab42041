"""Choosing the shapes of the blocks. Every size comes from a short ladder, to limit compiling."""

from functools import cache
from typing import NamedTuple

import numpy as np

_WIDTHS = (2, 4, 6, 8, 12, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_DEPTHS = (1, 4, 16, 64)
_MOST_WIDTHS = 3
_KERNEL_ENTRIES = 2**21  # of one block's packed matrices: 16 MB in float64
_WORTH_COMPILING = 6e4  # nanoseconds per pass that one more kernel must save


class Layout(NamedTuple):
    """A block has `lanes` patterns side by side, each with `depth` rows.

    A block whose patterns miss at most `widths[i]` columns is worked from the missing side, at that
    width. Any other is worked from the observed side, at the full width p.
    """

    widths: tuple[int, ...]
    depth: int
    lanes: int


def lane_cost(width: np.ndarray | int, depth: np.ndarray | int) -> np.ndarray:
    """Rough nanoseconds for one lane: a sweep, and moving the entries in and out."""
    return np.multiply(width, np.add(width, 1) / 2 + depth) * (0.3 * np.asarray(width) + 3)


def lanes_needed(n_missing: np.ndarray, sizes: np.ndarray, p: int) -> np.ndarray:
    """(depths, p + 1): the lanes that the runs fill at each depth, by their count of missing cells."""
    return np.stack([np.bincount(n_missing, -(-sizes // depth), p + 1) for depth in _DEPTHS])


def choose_layout(needed: np.ndarray) -> Layout:
    """The cheapest layout for `lanes_needed`, leaning to the plainest one."""
    p = needed.shape[1] - 1
    choice = int(((needed * _depth_costs(p)).sum(1) + _WORTH_COMPILING * np.arange(len(_DEPTHS))).argmin())
    depth, histogram = _DEPTHS[choice], needed[choice]
    count = histogram.sum()
    lanes = 32 if count <= 64 else 128 if count <= 3000 else 256
    lanes = min(max(8, lanes // depth), _most_lanes(p, depth))
    return Layout(_choose_widths(histogram, depth), depth, lanes)


@cache
def _depth_costs(p: int) -> np.ndarray:
    depths = np.array(_DEPTHS)[:, None]
    return (lane_cost(np.arange(p + 1), depths) + depths * p * (0.1 * p + 3)) * depths**0.2


@cache
def _width_costs(p: int, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """The usable widths, and each one's cost for a lane by its count of missing cells."""
    widths = np.array([width for width in _WIDTHS if width <= 0.75 * p], int)
    return widths, np.where(np.arange(p + 1) <= widths[:, None], lane_cost(widths, depth)[:, None], np.inf)


def plain_layout(n: int, p: int) -> Layout:
    """The layout for rows whose patterns are unknown: one row per lane, from the observed side."""
    n_blocks = -(-n // min(256, _most_lanes(p, 1)))
    return Layout((), 1, -(-n // n_blocks))


def padded_count(n_blocks: int) -> int:
    """The next of 1, 2, 4, 8, 16, 24, 32, 48, 64, … The pass skips the empty blocks."""
    power = 1 << (max(n_blocks, 1) - 1).bit_length()
    return power * 3 // 4 if 16 < n_blocks <= power * 3 // 4 else power


def _most_lanes(p: int, depth: int) -> int:
    return 1 << max(3, (_KERNEL_ENTRIES // (p * (p // 2 + depth))).bit_length() - 1)


def _choose_widths(histogram: np.ndarray, depth: int) -> tuple[int, ...]:
    """Add the width that saves most, for as long as that is worth another kernel."""
    p, count = len(histogram) - 1, max(histogram.sum(), 1)
    n_missing = np.arange(p + 1)
    mean = histogram @ n_missing / count
    sd = np.sqrt(histogram @ (n_missing - mean) ** 2 / count)
    # The widest pattern varies by chance between similar tables; this bound on it hardly does.
    reach = max(mean + 5.5 * sd, (n_missing * (histogram > 0)).max())
    widths, options = _width_costs(p, depth)
    cost = np.full(p + 1, lane_cost(p, depth))
    chosen: list[int] = []
    covering = np.flatnonzero(widths >= reach)[:1]
    for candidates in [covering, *[np.flatnonzero(widths < reach)] * _MOST_WIDTHS]:
        savings = np.maximum(cost - options[candidates], 0) @ histogram
        if len(chosen) < _MOST_WIDTHS and savings.max(initial=0) > _WORTH_COMPILING + 0.05 * cost @ histogram:
            best = candidates[savings.argmax()]
            chosen.append(int(widths[best]))
            cost = np.minimum(cost, options[best])
    return tuple(sorted(chosen))
