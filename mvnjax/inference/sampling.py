"""The sampling covariance of an estimate, with the directions that the data leave open."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, Engine
from mvnjax.engines.arrays import correlation
from mvnjax.inference.clusters import cluster_scores
from mvnjax.inference.coordinates import class_scale, unwhiten
from mvnjax.likelihood.information import WEIGHT_POWERS, information, score_products
from mvnjax.likelihood.moments import Distribution
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.tails import Tails
from mvnjax.patterns.build import build_blocks
from mvnjax.patterns.sample import Sample


class Spread(NamedTuple):
    """Columns of changes to μ and Σ's lower triangle, in standard deviations of the data."""

    root: np.ndarray  # R, with RRᵀ the covariance of the estimates
    flat: np.ndarray  # directions along which the likelihood does not change
    tails: Tails
    by_tails: np.ndarray  # the rows of R for their parameters


def floats_needed(p: int, n_classes: int) -> int:
    return 12 * (n_classes * p + p * (p + 1) // 2) ** 2


def sampling_spread(
    engine: Engine,
    kind: str,
    sample: Sample,
    model: NormalModel,
    estimate: Distribution,
    slope: float,
    clusters: np.ndarray | None,
) -> Spread:
    """`slope` is the gradient norm at the estimate, below which a curvature cannot be told from zero.

    `clusters` are numbers from 0, of which none is left out.
    """
    by_row = kind in WEIGHT_POWERS and clusters is None
    reading = model.reading._replace(needs_rows=by_row or model.reading.needs_rows, both_sides=False)
    blocks = build_blocks(engine, sample.table, reading, sample.n_classes, sample.runs)
    tails = model.tails(estimate, blocks.columns)
    at = estimate.mean, estimate.scatter, tails
    matrix = engine.compile(information, ("expected",))(blocks, model.ridge, *at, expected=kind == "expected")
    scale = np.append(class_scale(blocks, model.ridge), np.ones(tails.size))
    least = (sample.n + model.ridge) * np.clip(3 * slope, 1e-10, 1e-6)
    root, flat = (scale[:, None] * part for part in inverse_root(np.asarray(matrix) * scale * scale[:, None], least))
    if by_row:
        products = engine.compile(score_products, ("power",))(blocks, *at, power=WEIGHT_POWERS[kind])
        root = sandwich_root(root, np.asarray(products))
    elif clusters is not None:
        scores = cluster_scores(sample.table, *engine.to_host(at), clusters, clusters.max() + 1)
        root = sandwich_root(root, scores @ scores.T)
    lower = np.linalg.cholesky(correlation(estimate.scatter))
    size = len(scale) - tails.size
    return Spread(
        np.asarray(unwhiten(root[:size], lower)), np.asarray(unwhiten(flat[:size], lower)), tails, root[size:]
    )


def sandwich_root(root: np.ndarray, products: np.ndarray) -> np.ndarray:
    """A root of H⁻¹BH⁻¹, from one of H⁻¹ and the scores' products B."""
    values, axes = np.linalg.eigh(root.T @ products @ root)
    return root @ (axes * np.sqrt(values.clip(0)))


def inverse_root(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """R with RRᵀ the inverse over the eigenvalues above `least`, and the other eigenvectors."""
    root = np.asarray(NUMPY.cholesky(matrix)[1].T)  # ten times as quick as the eigenvalues
    if np.vdot(root, root) * least < 1:  # the inverse's trace bounds its largest eigenvalue
        return root, root[:, :0]
    values, vectors = np.linalg.eigh(matrix)
    flat = values < least
    return vectors[:, ~flat] / np.sqrt(values[~flat]), vectors[:, flat]
