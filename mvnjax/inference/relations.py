"""Why a covariance is all but singular: the linear relations among its columns, as the rows show them."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import one_hot
from mvnjax.patterns.sample import Sample

LIMIT_RIDGE = 1e-9  # per row; too weak to show in an entry, and strong enough to leave the solver seven digits
THIN = 1e-6  # a variance along a relation, as a share of the columns' own

_EXACT = 3e-7  # standard deviations; a relation that holds this well cannot be told from an exact one
_NEAR = 1e-2
_INVOLVED = 1e-3  # of a relation's largest coefficient


class Relation(NamedTuple):
    columns: np.ndarray
    spread: float  # of the rows that observe them all, around it, in standard deviations; NaN if too few do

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
    """One for each thin direction. Elimination parts directions that rest on different columns."""
    basis = thin_directions(sample, cov, at_least_one=True)
    for i in range(len(basis)):
        pivot = np.abs(basis[i]).argmax()
        row = basis[i] / basis[i, pivot]
        basis -= np.outer(basis[:, pivot], row)
        basis[i] = row
    supports = (np.flatnonzero(np.abs(row) > _INVOLVED * np.abs(row).max()) for row in basis)
    return [Relation(columns, _spread(sample, columns)) for columns in supports]


def is_collinear(sample: Sample, cov: np.ndarray) -> bool:
    """Whether enough rows bear out every relation, so that none is there for lack of rows."""
    return all(relation.is_exact or relation.is_near for relation in find_relations(sample, cov))


def _spread(sample: Sample, columns: np.ndarray) -> float:
    table = sample.table._replace(values=sample.table.values[:, columns])
    values, weights, classes, _ = table.select(np.flatnonzero(~np.isnan(table.values).any(1)))
    weights = np.ones(len(values)) if weights is None else weights
    present, numbers = np.unique(np.zeros(len(values)) if classes is None else classes, return_inverse=True)
    if len(values) < len(present) + len(columns):
        return np.nan
    membership, values = one_hot(numbers, len(present)) * weights, values - values[0]
    within = (values - (membership @ values / membership.sum(1)[:, None])[numbers]) / np.sqrt(sample.variances[columns])
    return float(np.linalg.svd(within * np.sqrt(weights / weights.sum())[:, None], compute_uv=False)[-1])
