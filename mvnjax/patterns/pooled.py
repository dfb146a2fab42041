"""One block for NumPy with all the rows of a small table, or of many, in their own order.

Only the index of the kernel is sorted, by each row's count of holes. So the products with a problem's matrix stay
one call for all problems, and so does each step of the inversions.
"""

from typing import NamedTuple

import numpy as np

from mvnjax.patterns.columns import Rows
from mvnjax.patterns.lanes import Kernel, Lanes
from mvnjax.patterns.layout import width_classes
from mvnjax.patterns.stack import Arrays, Block, Shared, Term
from mvnjax.patterns.sweep import Sweep, narrowest_swept

_CALLS = 5e4  # nanoseconds that one more group costs
_THREADED_CALLS = 2e5  # the same in a batch, where each call may also stall another thread
_GROUP_ENTRIES = 2**20  # of the working array of one inversion; shorter calls make threads fight for the interpreter


class PooledStack(NamedTuple):
    block: Block  # its lanes are the rows, problem after problem
    kernel: Kernel
    shape: tuple[int, ...]  # (*B, n)

    @classmethod
    def of(cls, rows: Rows) -> "PooledStack":
        *shape, p = rows.values.shape
        values, observed = (np.ascontiguousarray(part.reshape(-1, p).T) for part in rows[:2])
        weights = np.ravel(rows.weights)
        classes = np.ravel(rows.classes)
        no_columns, no_sizes = np.zeros((0, len(weights)), int), np.zeros(len(weights), np.int8)  # the kernel has them
        block = Block(values[:, None], weights[None], classes[None], observed, no_columns, no_sizes, np.array(0))
        holes = np.flatnonzero(~observed)
        kernel = Kernel(p, False, _groups(block, tuple(shape)), holes if 3 * len(holes) < observed.size else None)
        return cls(block, kernel, tuple(shape))

    @property
    def n_rows(self) -> int:
        return self.shape[-1]

    def total(self, term: Term[Shared], shared: Shared, shapes: list[tuple[int, ...]]) -> Arrays:
        return term(shared, self.block, (self.kernel,))

    def each(self, term: Term[Shared], shared: Shared) -> Arrays:
        return tuple(part[0] for part in term(shared, self.block, (self.kernel,)))

    def rows(self) -> Rows:
        values, weights, classes, observed = self.block[:4]
        values, observed = (part.reshape(len(part), -1).T.reshape(*self.shape, -1) for part in (values, observed))
        return Rows(values, observed, weights.reshape(self.shape), classes.reshape(self.shape))

    def select(self, problems: np.ndarray) -> "PooledStack":
        rows = self.rows()
        values, observed = (part.transpose(2, 0, 1).take(problems, 1).transpose(1, 2, 0) for part in rows[:2])
        return self.of(Rows(values, observed, rows.weights[problems], rows.classes[problems]))


def _groups(block: Block, shape: tuple[int, ...]) -> tuple[Lanes | Sweep, ...]:
    """The rows that have holes and a weight, widest first, in groups of about one width.

    In a batch no row is swept, so that its rounding does not depend on the other tables.
    """
    p = len(block.values)
    weights = np.asarray(block.weights[0])
    missing = ~block.observed
    holes = np.where(weights > 0, missing.sum(0, np.int16), 0)
    counts = np.bincount(holes)
    counts[0] = 0
    numbers = np.argsort(-holes, kind="stable")[: counts.sum()]
    sizes: np.ndarray = holes[numbers]
    columns = np.flatnonzero(missing.T.take(numbers, 0)) - (p * np.arange(len(numbers))).repeat(sizes)
    n = shape[-1]
    groups: list[Lanes | Sweep] = []
    lane = 0
    cell = 0
    if len(shape) == 1 and (least := narrowest_swept(counts)) < len(counts):
        lane = int(counts[least:].sum())
        cell = int(sizes[:lane].sum())
        groups.append(Sweep.of(block.values.shape, numbers[:lane], columns[:cell], sizes[:lane].astype(int), weights))
        counts = counts[:least]
    for least, width in width_classes(counts, _CALLS if len(shape) == 1 else _THREADED_CALLS):
        end = lane + int(counts[least : width + 1].sum())
        n_groups = -(-(end - lane) * 2 * width * width // _GROUP_ENTRIES)
        length = -(-(end - lane) // n_groups)
        for first in range(lane, end, length):
            part = slice(first, min(first + length, end))
            lasts = cell + sizes[part].cumsum() - 1
            # A narrow lane repeats its last column. With one column for all, their sums would wait for each other.
            index = columns.take(np.minimum(lasts - sizes[part] + 1 + np.arange(sizes[first])[:, None], lasts))
            chosen = numbers[part]
            own = None if (weights[chosen] == 1).all() else weights[chosen]
            groups.append(Lanes.of(block.values.shape, chosen, index, sizes[part], own, chosen // n))
            cell = int(lasts[-1]) + 1
        lane = end
    return tuple(groups)
