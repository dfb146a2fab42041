"""How many factors a table can identify, and which of its columns are tied together."""

import numpy as np

from mvnjax.data.checks import distinct_rows
from mvnjax.engines.types import Array
from mvnjax.system.threads import strips


def counting_sizes(values: np.ndarray) -> tuple[int, int, int]:
    """The rows, columns and cells that count towards identifying factors: not repeated rows, or constant columns."""
    observed = (~np.isnan(values) & (np.fmax.reduce(values) > np.fmin.reduce(values)))[distinct_rows(values)]
    return int(observed.any(1).sum()), int(observed.any(0).sum()), int(np.count_nonzero(observed))


def identifies(k: Array | int, n: Array | int, p: Array | int, cells: Array | int, equal_noise: bool) -> Array:
    """Whether counting allows k factors in n rows and p columns with so many observed cells.

    Diagonal noise must not give more parameters than a covariance has (Ledermann 1937). And a wide table must have
    more cells than a table of rank k has parameters, since otherwise the factors fit every cell.
    """
    enough_columns = (k < p) & (equal_noise | ((p - k) ** 2 >= p + k))
    enough_cells = (n > p) | (cells > k * (n - k - 1) + (k + 1) * p)
    return enough_columns & enough_cells & (k < n - 1)  # type: ignore[return-value]


def most_factors(n: int, p: int, cells: int, equal_noise: bool) -> int:
    return int(identifies(np.arange(1, min(n, p) + 1), n, p, cells, equal_noise).sum())


def most_by_bic(n: int, p: int, cells: int) -> int:
    """Each column's loadings rest on its own cells. With under four for each factor, the BIC falls without end."""
    return p if n > p else max(1, cells // p // 4)


def count_parameters(k: int, p: int, equal_noise: bool) -> int:
    return p + p * k - k * (k - 1) // 2 + (1 if equal_noise else p)


def linked_columns(patterns: np.ndarray, k: int) -> np.ndarray:
    """The columns whose k loadings the rows tie to those of the fullest pattern.

    A column joins them once it has been observed together with k of them. Otherwise its loadings could be turned or
    mirrored with no change to any observed covariance.
    """
    linked = patterns[patterns.sum(1).argmax()].copy()
    while not linked.all():
        needed = min(k, np.count_nonzero(linked))
        joining = patterns[patterns[:, linked].sum(1) >= needed].any(0) & ~linked
        if not joining.any():  # no single row is enough, but several together may be
            inside = patterns[:, linked].astype(np.float32)
            others = np.flatnonzero(~linked)
            for part in strips(len(others), inside.shape[1], 64):
                joining[others[part]] = np.count_nonzero(patterns[:, others[part]].T @ inside, 1) >= needed
        if not joining.any():
            break
        linked |= joining
    return linked
