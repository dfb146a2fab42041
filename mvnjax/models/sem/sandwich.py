"""The products of the rows' scores, from which come sandwich errors and the scaled χ²."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY
from mvnjax.inference.clusters import cluster_scores
from mvnjax.inference.spread import Spread
from mvnjax.likelihood.factored import standardised_normal
from mvnjax.likelihood.information import information_at, score_products
from mvnjax.likelihood.tails import Tails
from mvnjax.models.sem.form import Changes, PathForm
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.study import Study
from mvnjax.models.structured.form import Implied
from mvnjax.models.structured.model import in_free_coordinates
from mvnjax.patterns.build import Reading, build_blocks
from mvnjax.patterns.table import Table

_FLAT = 1e-7  # of the information per row; a covariance that no row observes has less


def model_products(study: Study, form: PathForm, phi: np.ndarray, power: int = 1) -> np.ndarray:
    """(q, q). `power` is that of the weights, which within clusters are simply added."""
    solved = form.solved(form.values(phi))
    moments = form.observed(solved)
    moves = [
        in_free_coordinates(Changes(*changes).written_out(), NUMPY.cholesky(cov)[1])
        for cov, *changes in zip(moments.cov, *solved.changes(form.cells, form.p), strict=True)
    ]
    parts = zip(moves, _by_group(study, moments, power), form.weights, strict=True)
    if study.clusters is None:
        return np.asarray(form.in_parameters(np.array([move @ products @ move.T for move, products, _ in parts])))
    scores = reduce(np.add, (weights.T @ (move @ scores) for move, scores, weights in parts))
    return np.asarray(scores @ scores.T)


def trace_of(information: np.ndarray, products: np.ndarray, study: Study) -> float:
    """tr H⁻¹B, over the parameters that some row tells of."""
    root = np.asarray(Spread.of(information, _FLAT * study.sample.n).root)
    return float(np.vdot(root, products @ root))


class FreeSpread(NamedTuple):
    """One group's free model, in its whitened parameters."""

    whiten: np.ndarray
    information: np.ndarray  # W
    inverse: np.ndarray
    products: np.ndarray  # B, or each cluster's score
    solved: np.ndarray  # W⁻¹ times that
    trace: float  # tr W⁻¹B, over the moments that some row observes
    is_by_cluster: bool
    is_definite: bool


def free_spreads(study: Study, free: FreeFit) -> Iterator[FreeSpread]:
    is_by_cluster = study.clusters is not None
    parts = _by_group(study, Implied(free.mean, free.cov), 1)
    for group, size, mean, cov, part in zip(study.groups, study.sizes, free.mean, free.cov, parts, strict=True):
        normal = standardised_normal(mean[None], cov, group.columns)
        information = np.asarray(information_at(normal, group.blocks, 0.0, Tails()))
        spread = Spread.of(information, _FLAT * size)
        inverse = np.asarray(spread.matrix())
        solved = inverse @ part
        trace = float(np.vdot(solved, part) if is_by_cluster else np.trace(solved))
        whiten = np.asarray(NUMPY.cholesky(cov)[1])
        yield FreeSpread(whiten, information, inverse, part, solved, trace, is_by_cluster, spread.flat is None)


def _by_group(study: Study, moments: Implied, power: int) -> Iterator[np.ndarray]:
    """In the free model's whitened parameters: the products of the rows' scores, or with clusters each one's score."""

    def table_of(rows: np.ndarray) -> Table:
        return study.sample.table.select(rows)._replace(classes=None)

    for group, rows, mean, cov in zip(study.groups, study.members, *moments, strict=True):
        if study.clusters is not None:
            yield cluster_scores(table_of(rows), mean[None], cov, Tails(), study.clusters[rows], study.n_clusters)
            continue
        blocks = build_blocks(NUMPY, table_of(rows), Reading(needs_rows=True)) if group.blocks.summed else group.blocks
        yield np.asarray(score_products(blocks, mean[None], cov, Tails(), power))
