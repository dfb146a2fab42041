"""Each pattern's sums over neighbouring windows. They are all that the normal's likelihood needs of the rows.

Nothing is subtracted, so a row that has left a window leaves no rounding behind. The rows that all the windows have
are added once, and only those at the edges for each window.
"""

from typing import NamedTuple

import numpy as np

from mvnjax.batches.rolling.windows import Windows
from mvnjax.engines.arrays import diagonal, outer, ratio
from mvnjax.engines.types import Bool, Float
from mvnjax.likelihood.moments import Moments
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.every_pattern import semidefinite_root
from mvnjax.patterns.table import contrasts
from mvnjax.solvers.monotone import Chain, Regressions, Sums

_ROUGH = 1e-6  # a variance this far below the mean square has lost too many digits


class PatternSums(NamedTuple):
    """Of C windows and K patterns. The cells are taken from `origin`, in units of `unit`."""

    observed: Bool[np.ndarray, "K p"]
    products: Float[np.ndarray, "C K p+1 p+1"]  # of the rows, each with a 1 appended
    origin: Float[np.ndarray, " p"]
    unit: Float[np.ndarray, " p"]

    @classmethod
    def of(
        cls, values: np.ndarray, kinds: np.ndarray, observed: np.ndarray, windows: Windows, numbers: np.ndarray
    ) -> "PatternSums":
        """`values` are the rows that these windows reach, and `kinds` their patterns, which are `observed`."""
        first = windows.starts[numbers[0]]
        rows = first + np.arange(len(values))
        pivot = windows.ends[numbers[0]]
        recent = values[: pivot + 1 - first][::-1]
        origin = recent[np.isfinite(recent).argmax(0), np.arange(values.shape[1])]
        cells = np.nan_to_num(values - origin, posinf=0, neginf=0)
        unit = abs(cells[: len(recent)]).max(0)
        cells = np.c_[cells / unit, np.ones(len(cells))]

        is_shared = (rows >= windows.starts[numbers[-1]]) & (rows <= pivot)
        fading = windows.decay ** (windows.ends[numbers] - pivot)
        products = np.empty((len(numbers), len(observed), cells.shape[1], cells.shape[1]))
        for kind in range(len(observed)):
            shared, edge = (np.flatnonzero((kinds == kind) & part) for part in (is_shared, ~is_shared))
            of_shared = (cells[shared].T * windows.weights(numbers[:1], rows[shared])) @ cells[shared]
            factors = np.c_[windows.weights(numbers, rows[edge]), fading]
            terms = np.concatenate([outer(cells[edge]), of_shared[None]])
            products[:, kind] = (factors @ terms.reshape(len(terms), -1)).reshape(-1, *of_shared.shape)
        return cls(observed, products, origin, unit)

    @property
    def weights(self) -> Float[np.ndarray, "C K"]:
        return self.products[..., -1, -1]

    def select(self, windows: np.ndarray, patterns: np.ndarray) -> "PatternSums":
        if windows.all() and patterns.all():
            return self
        return self._replace(observed=self.observed[patterns], products=self.products[np.ix_(windows, patterns)])

    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's weight and variance in each window, and whether the window's sums have enough digits."""
        counts = self.weights @ self.observed
        means = self.products[..., -1, :-1].sum(1) / counts
        squares = diagonal(self.products)[..., :-1].sum(1) / counts
        variances = squares - means**2
        return counts, variances, ((variances > _ROUGH * squares) & (variances > _ROUGH**2)).all(1)

    def closed_form(self, ridge: float) -> Chain:
        """In the data's own units, for monotone patterns."""
        count, p = len(self.products), len(self.unit)
        order = np.argsort(-self.observed.sum(0), kind="stable")
        back = np.argsort(order)
        counts, variances = (part[:, order] for part in self.columns()[:2])
        lengths = self.observed.sum(1)
        yes = np.ones(count, bool)
        known = Regressions.before(np.array(p), (count, 1, p), variances.dtype, yes)
        for kind in np.argsort(-lengths):
            products = self.products[:, kind].take(np.append(order, p), 1).take(np.append(order, p), 2)
            total, weight = products[:, -1:, :-1], products[:, -1:, -1]
            mean = total / weight[..., None]
            more = Sums(weight, mean, products[:, :-1, :-1] - total.mT * mean)
            known = known.after(more, np.array(lengths[lengths < lengths[kind]].max(initial=0)), ridge, variances)
        found = known.chain(counts, ridge, variances, yes)
        mean, cov = (np.asarray(part).take(back, -1) for part in found.moments)
        moments = Moments(self.origin + self.unit * mean, cov.take(back, -2) * outer(self.unit))
        return found._replace(moments=moments, loglik=found.loglik - counts @ np.log(self.unit[order]))

    def as_tables(self) -> Batch:
        """For each pattern, p + 1 rows with its weight, mean and scatter."""
        count, p = len(self.products), len(self.unit)
        moments = ratio(self.products, self.weights[..., None, None])
        mean, squares = moments[..., -1, :-1], moments[..., :-1, :-1]
        rows = contrasts(p) @ semidefinite_root(squares - outer(mean), diagonal(squares)).mT + mean[..., None, :]
        values = np.where(self.observed[:, None], rows * self.unit, np.nan).reshape(count, -1, p)
        weights = self.weights.repeat(p + 1, 1) / (p + 1)
        return Batch(values, weights, np.full(count, values.shape[1]), offset=self.origin)


def is_monotone(patterns: Bool[np.ndarray, "K p"]) -> bool:
    nested = patterns[np.argsort(patterns.sum(1))]
    return bool((nested[1:] >= nested[:-1]).all())
