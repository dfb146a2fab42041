"""Choosing the shapes of the blocks from a cost model. Padded shapes come from short ladders, to limit compiling."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.runs import Runs

_WIDTHS = (2, 4, 6, 8, 12, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_DEPTHS = (1, 4, 16, 64)
_MOST_WIDTHS = 3
_KERNEL_ENTRIES = 2**21  # of one block's packed matrices: 16 MB in float64
_BROAD_ENTRIES = 2**26  # the same on an accelerator: 512 MB
_WORTH_COMPILING = 6e4  # nanoseconds per pass that one more kernel must save
# A kernel takes a second to compile. From each n p³ on, traced rows get kernels for these shares of the columns.
_TRACED_WIDTHS = ((2e10, (0.07, 0.25, 0.6)), (4e9, (0.25, 0.6)), (1e9, (0.2, 0.4)), (3e6, (0.4,)), (0, ()))
_KERNEL_PASS = 6e7  # the n p³ from which a single pass was over 2.5 times as fast as code by hand, for any holes
BLOCK_CALLS = 2e5  # nanoseconds that NumPy's calls add to each block
_CAREFUL_SHARE = 0.05  # of the passes that are taken to meet a nearly singular matrix, and so to invert all of it
_EXACT_ENTRIES = 2**19  # of the working arrays of one NumPy block


class Layout(NamedTuple):
    """The shape of padded blocks. A block that fits none of the `kernels` gets the dense form."""

    kernels: tuple[Kernel, ...]
    depth: int
    lanes: int

    def narrowest(self, sizes: np.ndarray, observed_side: bool) -> np.ndarray:
        """The position of the narrowest kernel for blocks with these many columns on a side."""
        on_side = [at for at, kernel in enumerate(self.kernels) if kernel.observed_side == observed_side]
        return np.array([*on_side, len(self.kernels)])[
            np.searchsorted([self.kernels[at].width for at in on_side], sizes)
        ]


def lane_cost(width: np.ndarray | int, depth: np.ndarray | int) -> np.ndarray:
    """Rough nanoseconds for one lane: a sweep, and moving the entries in and out."""
    return np.multiply(width, np.add(width, 1) / 2 + depth) * (0.3 * np.asarray(width) + 3)


@cache
def _lane_costs(widths: int) -> np.ndarray:
    return lane_cost(np.arange(widths), 1)


def row_cost(p: int) -> float:
    """The same for the products that each row takes part in."""
    return p * (0.1 * p + 3)


def width_classes(lanes: np.ndarray, calls: float = BLOCK_CALLS / 3) -> Iterator[tuple[int, int]]:
    """The least and the greatest width of each class, widest first, given the count of lanes of each width.

    Narrower lanes join a class if that costs less than the `calls` for one of their own.
    """
    present = np.flatnonzero(lanes).tolist()
    costs = _lane_costs(len(lanes)).tolist()
    while present:
        least = width = present.pop()
        while present and lanes[present[-1]] * (costs[width] - costs[present[-1]]) < calls:
            least = present.pop()
        yield least, width


def exact_kernels(
    widths: np.ndarray, from_observed: np.ndarray, sizes: np.ndarray
) -> Iterator[tuple[Kernel, np.ndarray]]:
    """Kernels, and the runs that each takes, widest first."""
    order = np.argsort(-widths, kind="stable")
    for side in False, True:
        runs = order[from_observed[order] == side]
        for least, width in width_classes(np.bincount(widths[runs], -(-sizes[runs] // 4))):
            yield Kernel(width, side), runs[(widths[runs] >= least) & (widths[runs] <= width)]


def exact_depth(sizes: np.ndarray, width: int, p: int) -> int:
    """The cheapest depth for runs of these sizes."""
    careful = _CAREFUL_SHARE * lane_cost(p, 1)
    depths = np.array([1, 2, *_DEPTHS[1:]])
    costs = (-(-sizes // depths[:, None])).sum(1) * (lane_cost(width, depths) + depths * row_cost(p) + careful)
    return int(depths[costs.argmin()])


def exact_lanes(needed: int, width: int, depth: int, p: int) -> int:
    """The lanes of the fewest equal blocks that hold those needed."""
    most = max(8, _EXACT_ENTRIES // (2 * width * width + 4 * p * depth))
    return -(-needed // -(-needed // most))


def lanes_needed(n_missing: np.ndarray, sizes: np.ndarray, p: int) -> np.ndarray:
    """(depths, p + 1): the lanes that the runs fill at each depth, by their count of missing cells."""
    return np.stack([np.bincount(n_missing, -(-sizes // depth), p + 1) for depth in _DEPTHS])


def choose_layout(needed: np.ndarray, both_sides: bool) -> Layout:
    """The cheapest layout for `lanes_needed`, leaning to the plainest one."""
    p = needed.shape[1] - 1
    choice = int(((needed * _depth_costs(p)).sum(1) + _WORTH_COMPILING * np.arange(len(_DEPTHS))).argmin())
    depth = _DEPTHS[choice]
    histogram = needed[choice]
    count = histogram.sum()
    lanes = 32 if count <= 64 else 128 if count <= 1200 else 256 if count <= 6000 or p <= 64 else 512
    lanes = min(max(8, lanes // depth), _most_lanes(p, depth))
    cost, kernels = _choose_kernels(histogram, depth, False, p)
    if both_sides:
        few_missing = 2 * np.arange(p + 1) <= p
        observed = _choose_kernels((histogram * ~few_missing)[::-1], depth, True, (p - 1) // 2)
        missing = _choose_kernels(histogram * few_missing, depth, False, p // 2) if observed[1] else (np.inf, ())
        if missing[0] + observed[0] < 0.8 * cost - _WORTH_COMPILING:
            kernels = missing[1] + observed[1]
    return Layout(kernels, depth, lanes)


@cache
def _depth_costs(p: int) -> np.ndarray:
    depths = np.array(_DEPTHS)[:, None]
    return (lane_cost(np.arange(p + 1), depths) + depths * row_cost(p)) * depths**0.2


@cache
def _width_costs(p: int, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """The usable widths, and each one's cost for a lane by its count of columns."""
    widths = np.array([width for width in _WIDTHS if width <= 0.75 * p], int)
    return widths, np.where(np.arange(p + 1) <= widths[:, None], lane_cost(widths, depth)[:, None], np.inf)


def broad_layout(needed: np.ndarray, n_devices: int) -> Layout:
    """The layout for an accelerator, where launching an operation costs more than its arithmetic.

    Each device gets one block if memory allows, and the widest pattern decides the one kernel.
    """
    p = needed.shape[1] - 1
    count = -(-int(needed[0].sum()) // n_devices)
    widest = np.flatnonzero(needed[0]).max(initial=0)
    kernels = tuple(Kernel(width, False) for width in _WIDTHS if widest <= width <= 0.75 * p)[:1]
    return Layout(kernels, 1, min(32 * padded_count(-(-count // 32)), _most_lanes(p, 1, _BROAD_ENTRIES)))


def traced_layout(n: int, p: int, n_devices: int, broad: bool, may_sort: bool, n_problems: int = 1) -> Layout:
    """The layout for rows whose patterns are unknown: one row per lane, and widths for any share of holes."""
    shares: tuple[float, ...] = next(shares for least, shares in _TRACED_WIDTHS if n * p**3 >= least)
    shares = shares or _TRACED_WIDTHS[-2][1] * (n_problems * n * p**3 >= _TRACED_WIDTHS[-2][0])
    shares = () if broad or not may_sort or p < 10 else shares
    kernels = tuple(Kernel(round(share * p), False) for share in shares)
    most = min(_most_lanes(p, 1, _BROAD_ENTRIES), -(-n // n_devices)) if broad else min(256, _most_lanes(p, 1))
    if kernels:
        most = min(most, 128, max(64, n // 8))  # short strips hold rows of more equal width
    n_blocks = -(-n // most)
    return Layout(kernels, 1, -(-n // n_blocks))


def repays_kernels(n: int, p: int) -> bool:
    """Whether one pass over rows that share a covariance gains enough on the dense form to repay more compiling."""
    return isinstance(n, int) and n >= 64 and p >= 24 and n * p**3 >= _KERNEL_PASS  # n may be symbolic


def padded_count(n_blocks: int) -> int:
    """The next of 1, 2, 4, 8, 16, 24, 32, 48, 64, … The pass skips the empty blocks."""
    power = 1 << (max(n_blocks, 1) - 1).bit_length()
    return power * 3 // 4 if 16 < n_blocks <= power * 3 // 4 else power


def _most_lanes(p: int, depth: int, entries: int = _KERNEL_ENTRIES) -> int:
    return 1 << max(3, (entries // (p * (p // 2 + depth))).bit_length() - 1)


def _choose_kernels(
    histogram: np.ndarray, depth: int, observed_side: bool, widest: int
) -> tuple[float, tuple[Kernel, ...]]:
    """Add the width that saves most, for as long as that is worth another kernel. Gives their cost too."""
    p = len(histogram) - 1
    dense = float(lane_cost(p, depth))
    count = max(histogram.sum(), 1)
    if count * dense <= _WORTH_COMPILING:
        return dense * histogram.sum(), ()
    sizes = np.arange(p + 1)
    mean = histogram @ sizes / count
    sd = np.sqrt(histogram @ (sizes - mean) ** 2 / count)
    # The widest pattern varies by chance between similar tables; this bound on it hardly does.
    reach = min(widest, max(mean + 5.5 * sd, (sizes * (histogram > 0)).max()))
    widths, options = _width_costs(p, depth)
    cost = np.full(p + 1, dense)
    chosen: list[int] = []
    covering = np.flatnonzero(widths >= reach)[:1]
    for candidates in [covering, *[np.flatnonzero(widths < reach)] * _MOST_WIDTHS]:
        savings = np.maximum(cost - options[candidates], 0) @ histogram
        if len(chosen) < _MOST_WIDTHS and savings.max(initial=0) > _WORTH_COMPILING + 0.05 * cost @ histogram:
            best = candidates[savings.argmax()]
            chosen.append(int(widths[best]))
            cost = np.minimum(cost, options[best])
        elif candidates is not covering:
            break
    return float(cost @ histogram), tuple(Kernel(width, observed_side) for width in sorted(chosen))


class PassCosts(NamedTuple):
    """Rough nanoseconds for one pass over a table."""

    pooled: float  # on NumPy, as one block
    by_pattern: float  # on NumPy, in blocks whose lanes hold several rows and either side of a pattern
    xla: float

    @classmethod
    def of(cls, runs: Runs) -> "PassCosts":
        p = runs.missing.shape[1]
        widths = runs.widths
        patterns = np.bincount(widths)
        rows = np.bincount(widths, np.minimum(runs.sizes, p + 1))
        m = np.arange(len(rows))
        dense = rows.sum() * row_cost(p)
        lanes = _lane_costs(p + 1)
        blocks = patterns @ lanes[np.minimum(m, p - m)] + dense
        calls = BLOCK_CALLS * (1 + np.count_nonzero(patterns) / 3)
        return cls(2.6 * rows @ lanes[m] + 1.8 * dense + calls / 2, 1.8 * blocks + calls, 1.7 * blocks)
