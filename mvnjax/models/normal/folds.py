"""Dealing a table's rows into folds, in a way that depends only on what the rows say.

Equal rows are merged, and the columns and rows are put in an order that follows from the cells' ranks. So the folds
are the same in any units and in any order, and for repeated rows as for weights.
"""

import numpy as np

from mvnjax.patterns.table import Table

N_FOLDS = 5
_BY_CHANCE = 0.05  # rows that would equal a row if the columns were independent, from which its repeats are no copies


def deal(table: Table) -> tuple[Table, np.ndarray] | None:
    """The distinct rows with their weights, and the (folds, rows) weights to hold out; None if the rows are too few.

    Constant columns do not depend on a ridge, and are left out.
    """
    values = table.values[:, np.fmax.reduce(table.values) > np.fmin.reduce(table.values)]
    is_used = ~np.isnan(values).all(1)
    if not is_used.any():
        return None
    table, ranks = _in_order(Table(values, table.weights, table.classes).select(is_used))
    assert table.weights is not None
    shares = _shares(table, np.where(_repeats_by_chance(ranks), table.weights.clip(1, N_FOLDS).astype(int), 1))
    return (table, shares * table.weights) if shares.any(1).all() else None


def _in_order(table: Table) -> tuple[Table, np.ndarray]:
    """The distinct rows, class by class and from the centre outwards; and a whole number for each value."""
    ranks = _ranks(table.values)
    classes = np.zeros(len(ranks), np.int32) if table.classes is None else table.classes
    keys = np.ascontiguousarray(np.c_[2 * ranks + np.isnan(table.values), classes])
    _, distinct, kind = np.unique(keys.view(f"V{keys[0].nbytes}"), return_index=True, return_inverse=True)
    weights = np.bincount(kind.ravel(), table.weights).astype(float)
    ranks = ranks[distinct]
    classes = classes[distinct]

    extremeness = np.unique((ranks**2).sum(1), return_inverse=True)[1]
    signs = np.where(extremeness @ ranks < 0, -1, 1)
    columns = np.lexsort([abs(extremeness @ ranks), extremeness @ abs(ranks)])
    ranks = (ranks * signs)[:, columns]
    values = (table.values[distinct] * signs)[:, columns]
    ranks = 2 * ranks + np.isnan(values)
    rows = np.lexsort([*ranks.T, extremeness, classes])
    return Table(values[rows], weights[rows], None if table.classes is None else classes[rows]), ranks[rows]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each cell's place among its column's distinct values, as whole numbers around 0. A missing cell has 0."""
    ranks = np.zeros(values.shape[::-1], np.int64)
    for column, target in zip(values.T, ranks, strict=True):
        is_seen = ~np.isnan(column)
        levels, places = np.unique(column[is_seen], return_inverse=True)
        target[is_seen] = 2 * places - (len(levels) - 1)
    return ranks.T


def _repeats_by_chance(ranks: np.ndarray) -> np.ndarray:
    """Which rows are so coarse, as ratings are, that different subjects would give them."""
    n = len(ranks)
    logs = np.zeros(n)
    for column in ranks.T:
        kind, counts = np.unique(column, return_inverse=True, return_counts=True)[1:]
        logs += np.log((counts[kind] - 1 + 1e-9) / n)
    return logs + np.log(n) > np.log(_BY_CHANCE)


def _shares(table: Table, pieces: np.ndarray) -> np.ndarray:
    """(folds, rows): each row's pieces go to the folds in turn. A row that some column cannot spare goes to none."""
    values = table.values
    observed = ~np.isnan(table.values)
    classes = np.zeros(len(values), int) if table.classes is None else table.classes
    is_needed = np.zeros(len(values), bool)
    while True:
        dealt = np.where(is_needed, 0, pieces)
        shares = ((np.arange(N_FOLDS)[:, None] - (dealt.cumsum() - dealt)) % N_FOLDS < dealt) / pieces
        before = is_needed.sum()
        for kept in shares < 1:
            rest = values[kept]
            lost = ~(np.fmax.reduce(rest, initial=-np.inf) > np.fmin.reduce(rest, initial=np.inf))
            if lost.any():
                is_needed[np.nanargmax(values[:, lost], 0)] = is_needed[np.nanargmin(values[:, lost], 0)] = True
            for label in np.unique(classes):
                in_class = observed & np.equal(classes, label)[:, None]
                is_needed[in_class[:, ~in_class[kept].any(0)].argmax(0)] = True
        if is_needed.sum() == before:
            return shares
