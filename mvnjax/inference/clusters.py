"""Rows that come in clusters, such as pupils in classes. A cluster's scores are added before they are squared."""

import numpy as np

from mvnjax.data.doubts import about_labels
from mvnjax.data.labels import encode
from mvnjax.engines import engine_of
from mvnjax.engines.trees import map_arrays
from mvnjax.engines.types import Array, Float, Int, Number
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.likelihood.factored import Normal, standardised_normal
from mvnjax.likelihood.information import check_kind, row_scores
from mvnjax.likelihood.tails import Tails
from mvnjax.patterns.build import FLOAT64
from mvnjax.patterns.columns import Rows, standardise
from mvnjax.patterns.lanes import Kernel
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.stack import Arrays, Block, WholeStack
from mvnjax.patterns.table import Table

_FEW = 10  # clusters; with these a 95% interval covers about 91%, as t on 9 df shows
_STRIP_FLOATS = 2**20


def kind_of_error(kind: str, has_clusters: bool) -> str:
    """Clusters turn the default into a sandwich around the observed information."""
    check_kind(kind)
    if has_clusters and kind == "expected":
        raise ValidationError("Only a sandwich allows for clusters, and kind='expected' is none. Leave out kind.")
    return "sandwich" if has_clusters and kind == "observed" else kind


def cluster_numbers(sample: Sample, labels: np.ndarray) -> tuple[np.ndarray, list[MVNWarning]]:
    """From 0, for the sample's rows, given the labels of the user's; and a warning if the clusters are few.

    A cluster with no value gets no number. A group's own parameters rest on its own clusters, so those are counted.
    """
    is_kept = sample.kept_rows("cluster=")
    is_used = is_kept & ~np.isnan(sample.require_rows("cluster=").values).all(1)
    numbers = np.zeros(len(labels), np.int32)
    levels, numbers[is_used] = encode(labels, "cluster", is_used)
    classes = np.zeros(len(labels), int) if sample.row_classes is None else sample.row_classes
    count = min(len(np.unique(numbers[is_used & (classes == number)])) for number in np.unique(classes[is_used]))
    where = " of some group" * (sample.n_classes > 1)
    if count == 1:
        raise ValidationError(f"All rows{where} are in one cluster, so no error can be found. Give smaller clusters.")
    note = MVNWarning(f"The rows{where} are in only {count} clusters, so the errors are too small. Trust no test.")
    return numbers[is_kept], [note] * (count < _FEW) + about_labels(
        levels.tolist(), np.bincount(numbers[is_used]), "cluster"
    )


def summed_scores(
    normal: Normal, rows: Rows, tails: Tails, clusters: Int[Array, " n"], length: int
) -> Float[Array, "q length"]:
    """Each cluster's sum of its rows' weighted scores."""

    def term(normal: Normal, block: Block, kernels: tuple[Kernel, ...]) -> Arrays:
        return (row_scores(normal, block, kernels, tails),)

    return by_cluster(WholeStack(rows).total(term, normal, [])[0] * rows.weights, clusters, length)


def by_cluster(scores: Float[Array, "q n"], clusters: Int[Array, " n"], length: int) -> Float[Array, "q length"]:
    engine = engine_of(scores, clusters)
    places = np.arange(len(scores), dtype=np.int32)[:, None] * length + clusters
    return engine.scatter_add(engine.xp.zeros((len(scores), length), scores.dtype), places, scores)


def small_sample_factor(n_clusters: Number) -> Number:
    """For the scores, whose products it multiplies by C / (C − 1)."""
    return (n_clusters / (n_clusters - 1)) ** 0.5


def cluster_scores(
    table: Table, mean: Array, cov: Array, tails: Tails, clusters: np.ndarray, n_clusters: int
) -> Float[np.ndarray, "q n_clusters"]:
    """`summed_scores` on the host, a strip of rows at a time, with that factor."""
    p = len(cov)
    rows, columns = standardise(table, ~np.isnan(table.values), len(mean), FLOAT64)
    normal = standardised_normal(mean, cov, columns)
    total = np.zeros((mean.size + p * (p + 1) // 2 + tails.size, n_clusters))
    order = np.argsort(clusters, kind="stable")
    for strip in np.array_split(order, -(-len(order) // max(1, _STRIP_FLOATS // p**2))):
        first, last = clusters[strip[[0, -1]]]
        part = map_arrays(lambda array, strip=strip: array[strip], rows)
        total[:, first : last + 1] += summed_scores(normal, part, tails, clusters[strip] - first, int(last - first + 1))
    return total * small_sample_factor(n_clusters)
