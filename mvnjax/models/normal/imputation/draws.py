"""One filled table from one estimate: normal draws within their bounds, and then categories."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, Engine
from mvnjax.engines.arrays import correlation, one_hot
from mvnjax.inference.logistic import fit_logistic
from mvnjax.likelihood.rows import Conditioner
from mvnjax.patterns.relations import THIN

_TRIES = 5  # rounds of drawing again, after which a row's cells are drawn one at a time
_ROWS_AT_ONCE = 2000  # a round draws each of few rows many times


class Category(NamedTuple):
    """An ordinal or nominal column as the normal model holds it."""

    columns: slice
    coding: np.ndarray  # (levels, width): each level's score, or its dummies
    codes: np.ndarray  # of each row; −1 where missing


class Drawer:
    """Draws the missing cells of a table.

    Args:
        engine: For the rows as a whole. Those that are drawn again are few, and stay in NumPy.
        x: The (n, p) table.
        classes: Of its rows.
        bounds: (2, p), infinite where there is none.
        categories: Its ordinal and nominal columns.
        collinear: Whether the estimates' thin directions stand for exact relations.
    """

    def __init__(
        self,
        engine: Engine,
        x: np.ndarray,
        classes: np.ndarray,
        bounds: np.ndarray,
        categories: list[Category],
        collinear: bool,
    ) -> None:
        self._x = x
        self._classes = classes
        self._bounds = bounds
        self._collinear = collinear
        self._rows = Conditioner.of(engine, x)
        self._categories = categories
        self._starts: dict[int, np.ndarray] = {}  # each regression begins where the last table's ended

    def draw(
        self, means: np.ndarray, cov: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The filled table, and each category's codes. `weights` are those of the rows in this estimate."""
        mean = means[0] if len(means) == 1 else means[self._classes]
        filled = self._within_bounds(self._rows, self._x, mean, cov, rng)
        codes = [category.codes.copy() for category in self._categories]
        known = self._x
        for number, (category, levels) in enumerate(zip(self._categories, codes, strict=True)):
            if not (holes := levels < 0).any():
                continue
            levels[holes] = self._levels(number, filled, holes, weights, len(means), rng)
            if self._collinear:
                known = known.copy()
                _keep_relations(category, levels, known, mean, cov)
            filled[:, category.columns] = category.coding[levels]
        if known is not self._x:  # a total must follow the categories among its items
            filled = self._within_bounds(Conditioner.of(NUMPY, known), known, mean, cov, rng)
        return filled, codes

    def _normal(
        self, rows: Conditioner, x: np.ndarray, mean: np.ndarray, cov: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        normals = rng.standard_normal(x.shape)
        if self._collinear:
            normals *= np.diagonal(np.linalg.cholesky(correlation(cov))) ** 2 > THIN
        return np.array(rows.drawn(mean, cov, x, normals))

    def _outside(self, filled: np.ndarray) -> np.ndarray:
        return ((filled < self._bounds[0]) | (filled > self._bounds[1])).any(-1)

    def _within_bounds(
        self, rows: Conditioner, x: np.ndarray, mean: np.ndarray, cov: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Rows are drawn again until they fit. Clipping would pile their values on the edge."""
        filled = self._normal(rows, x, mean, cov, rng)
        if np.isinf(self._bounds).all():
            return filled
        mean = np.broadcast_to(mean, x.shape)
        left = np.flatnonzero(self._outside(filled))
        for attempt in range(_TRIES):
            if not len(left):
                return filled
            copies = left.repeat(np.clip(_ROWS_AT_ONCE // len(left), 2, 8 * 3**attempt))
            again = self._normal(Conditioner.of(NUMPY, x[copies]), x[copies], mean[copies], cov, rng)
            fitting = ~self._outside(again)
            filled[copies[fitting]] = again[fitting]
            left = np.setdiff1d(left, copies[fitting])
        if len(left):
            known = self._truncated(x[left], mean[left], cov, rng)
            filled[left] = self._normal(Conditioner.of(NUMPY, known), known, mean[left], cov, rng)
        return filled

    def _truncated(self, x: np.ndarray, mean: np.ndarray, cov: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`x` with each bounded cell drawn in turn from its truncated normal, given those before it."""
        from scipy.stats import truncnorm

        for j in np.flatnonzero(np.isfinite(self._bounds).any(0) & np.isnan(x).any(0)):
            holes = np.isnan(x[:, j])
            centre, variance = (part[:, j] for part in _conditional(x[holes], mean[holes], cov))
            sd = np.sqrt(variance.clip(np.finfo(float).eps * cov[j, j]))
            lower, upper = (self._bounds[:, j, None] - centre) / sd
            x[holes, j] = (centre + sd * truncnorm.ppf(rng.random(len(sd)), lower, upper)).clip(*self._bounds[:, j])
        return x

    def _levels(
        self,
        number: int,
        filled: np.ndarray,
        holes: np.ndarray,
        weights: np.ndarray,
        n_classes: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """From a logistic regression on the other columns as now filled. Rounding a normal draw would be biased."""
        category = self._categories[number]
        used = ~holes & (weights > 0)
        others = np.vstack([np.delete(filled.T, category.columns, 0), one_hot(self._classes, n_classes)[1:]])
        others -= others[:, used].mean(1, keepdims=True)
        sd = others[:, used].std(1, keepdims=True)
        x = np.vstack([np.ones(len(holes)), others / np.where(sd > 0, sd, np.inf)])
        start = self._starts.get(number, np.zeros((len(category.coding), len(x))))
        self._starts[number] = fit_logistic(x[:, used], category.codes[used], weights[used], start)
        scores = self._starts[number] @ x[:, holes]
        return (scores + rng.gumbel(size=scores.shape)).argmax(0)


def _conditional(x: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    terms = Conditioner.of(NUMPY, x, both_sides=False).terms(mean, cov, x, variances=True)
    return np.asarray(terms.filled), np.asarray(terms.variance)


def _keep_relations(
    category: Category, codes: np.ndarray, known: np.ndarray, mean: np.ndarray, cov: np.ndarray
) -> None:
    """Give a row the level that its known cells imply, if they do, and add its level to `known`."""
    holes = np.flatnonzero(category.codes < 0)
    columns = category.columns
    centre, variance = _conditional(known[holes], np.broadcast_to(mean, known.shape)[holes], cov)
    implied = (variance < THIN * np.diagonal(cov))[:, columns].all(1)
    codes[holes[implied]] = np.abs(centre[implied, None, columns] - category.coding).sum(2).argmin(1)
    known[:, columns] = category.coding[codes]
