"""Why a covariance is all but singular: the linear relations among its columns, as the rows show them."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import one_hot, ratio, symmetric
from mvnjax.patterns.sample import Sample

LIMIT_RIDGE = 1e-9  # per row; too weak to show in an entry, and strong enough to leave the solver seven digits
THIN = 1e-6  # a variance along a relation, as a share of the columns' own

_EXACT = 3e-7  # standard deviations; a relation that holds this well cannot be told from an exact one
_NEAR = 1e-2
_INVOLVED = 1e-3  # of a relation's largest coefficient


class Relation(NamedTuple):
    columns: np.ndarray
    spread: float  # of the rows that observe them all, around it, in standard deviations; NaN if too few do
    coefficients: np.ndarray  # of the columns, in their own units
    constants: np.ndarray  # what that sum comes to in each class

    @property
    def is_exact(self) -> bool:
        return self.spread <= _EXACT

    @property
    def is_near(self) -> bool:
        return _EXACT < self.spread <= _NEAR


def thin_directions(sample: Sample, cov: np.ndarray, at_least_one: bool = False) -> np.ndarray:
    """Orthonormal rows, on the scale of the observed standard deviations."""
    sd = np.sqrt(sample.variances)
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    return vectors.T[np.abs(values) <= max(THIN, np.abs(values).min() * at_least_one)]


def find_relations(sample: Sample, cov: np.ndarray) -> list[Relation]:
    """One for each thin direction, the exact ones first.

    A covariance blurs an exact relation with any near one, so those are taken from the rows where enough are complete.
    """
    thin = thin_directions(sample, cov, at_least_one=True)
    is_complete = sample.runs.widths == 0
    has_rows = sample.runs.sizes[is_complete].sum() >= sample.p + sample.n_classes
    suspects = np.arange(sample.p) if has_rows else _support(abs(thin).max(0))
    candidates = (_tried(sample, columns) for columns in _supports(_null_directions(sample, suspects)))
    exact = [relation for relation in candidates if relation.is_exact]
    if exact:
        known = np.zeros((len(exact), sample.p))
        for row, relation in zip(known, exact, strict=True):
            row[relation.columns] = relation.coefficients * np.sqrt(sample.variances[relation.columns])
        pivots = _eliminate(known)
        thin = np.linalg.svd(thin - thin[:, pivots] @ known, full_matrices=False)[2][: max(len(thin) - len(exact), 0)]
    return exact + [_tried(sample, columns) for columns in _supports(thin)]


def _supports(directions: np.ndarray) -> list[np.ndarray]:
    """The columns of each direction, once elimination has parted those that rest on different ones."""
    _eliminate(directions)
    return [_support(np.abs(row)) for row in directions]


def _support(sizes: np.ndarray) -> np.ndarray:
    return np.flatnonzero(sizes > _INVOLVED * sizes.max())


def _eliminate(basis: np.ndarray) -> list[int]:
    """Give each row, in place, a 1 in a column where the others have 0. Returns those columns."""
    pivots = []
    for i in range(len(basis)):
        pivots.append(int(np.abs(basis[i]).argmax()))
        row = basis[i] / basis[i, pivots[i]]
        basis -= np.outer(basis[:, pivots[i]], row)
        basis[i] = row
    return pivots


def _null_directions(sample: Sample, columns: np.ndarray) -> np.ndarray:
    """The directions among these columns in which the rows that observe them all do not vary."""
    spreads, axes, _ = _spreads(sample, columns)
    directions = np.zeros((np.count_nonzero(spreads <= _EXACT), sample.p))
    directions[:, columns] = axes[spreads <= _EXACT]
    return directions


def is_collinear(sample: Sample, cov: np.ndarray) -> bool:
    """Whether enough rows bear out every relation, so that none is there for lack of rows."""
    return all(relation.is_exact or relation.is_near for relation in find_relations(sample, cov))


def _tried(sample: Sample, columns: np.ndarray) -> Relation:
    """The closest relation among the rows that observe all these columns."""
    spreads, axes, centres = _spreads(sample, columns)
    if not len(spreads):
        return Relation(columns, np.nan, np.empty(0), np.empty(0))
    if spreads[-1] <= _EXACT and not (is_needed := np.abs(axes[-1]) > THIN).all():
        return _tried(sample, columns[is_needed])  # more rows observe these, and may not keep it
    coefficients = axes[-1] / np.sqrt(sample.variances[columns])
    return Relation(columns, float(spreads[-1]), coefficients, centres @ coefficients)


def _spreads(sample: Sample, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The falling principal spreads of those rows, their standardised axes and the class means; none for too few."""
    table = sample.table._replace(values=sample.table.values[:, columns])
    sd = np.sqrt(sample.variances[columns])
    values, weights, classes, offset = table.select(np.flatnonzero(~np.isnan(table.values).any(1)))
    weights = np.ones(len(values)) if weights is None else weights
    classes = np.zeros(len(values), int) if classes is None else classes
    if len(values) < len(np.unique(classes)) + len(columns):
        return np.empty(0), np.empty((0, len(columns))), np.empty(0)
    membership = one_hot(classes, sample.n_classes) * weights
    first = values[0]
    means = np.asarray(ratio(membership @ (values - first), membership.sum(1)[:, None]))
    within = (values - first - means[classes]) / sd * np.sqrt(weights / weights.sum())[:, None]
    _, spreads, axes = np.linalg.svd(within, full_matrices=False)
    return spreads, axes, means + first + np.broadcast_to(offset, sample.p)[columns]


class Reduction:
    """A sample without the columns that add nothing: those in an exact relation, seen only where its others are.

    Fitting the rest is ordinary work, and the limit follows from it.
    """

    def __init__(self, sample: Sample, relations: list[Relation]) -> None:
        matrix = np.eye(sample.p)
        self._constants = np.zeros((sample.n_classes, sample.p))
        spare, used = np.zeros((2, sample.p), bool)
        sd = np.sqrt(sample.variances)
        for relation in (one for one in relations if one.is_exact):
            coefficients = relation.coefficients @ matrix[relation.columns]  # of the columns that are still kept
            constants = relation.constants - self._constants[:, relation.columns] @ relation.coefficients
            sizes = np.abs(coefficients) * sd
            columns = np.flatnonzero(sizes > THIN)
            missing = sample.runs.missing[:, columns]
            implied = columns[(missing == missing.any(1, keepdims=True)).all(0)]
            if len(implied) and len(columns) > 1:
                k = implied[sizes[implied].argmax()]
                self._constants += np.outer(constants, matrix[:, k]) / coefficients[k]
                matrix -= np.outer(matrix[:, k], coefficients) / coefficients[k]
                spare[k] = used[columns] = True
        self.kept = np.flatnonzero(~spare)
        self.n_spare = int(spare.sum())
        # Like a ridge, the noise goes to all of a relation's columns, and not only to the one that was spared.
        self._matrix = matrix[:, self.kept]
        self._noise = np.diag(LIMIT_RIDGE * sample.variances * used)
        offset = np.broadcast_to(sample.table.offset, sample.p)[self.kept]
        table = sample.table._replace(values=sample.table.values[:, self.kept], offset=offset)
        labels = tuple(sample.columns[j] for j in self.kept)
        self.sample = Sample(table, labels, None, sample.n_classes) if self.n_spare else sample

    def restored(self, mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An estimate for all the columns, or a stack of them."""
        return mean @ self._matrix.T + self._constants, symmetric(self._matrix @ cov @ self._matrix.T) + self._noise
