"""Class labels of any type, as numbers from 0."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import Labelled, check_row_order, choose_columns, column_labels, column_of, labelled
from mvnjax.data.series import cells, is_absent
from mvnjax.display.wording import counted, named
from mvnjax.errors import ValidationError


def split_labels(data: Any, groups: Any) -> tuple[MVNDesign, np.ndarray]:
    """The checked table and one label per row. `groups` holds the labels or names their column."""
    if names_a_column(groups):
        table, (labels,) = without_columns(data, [groups])
        return MVNDesign(table), labels
    design = MVNDesign.from_array(data)
    return design, row_labels(data, groups, design.n)


def names_a_column(groups: Any) -> bool:
    return isinstance(groups, str | int | np.integer)


def given_or_named(data: Any, given: Any, n: int, argument: str) -> np.ndarray:
    """One value for each row, from an argument that holds them or names their column."""
    if not names_a_column(given):
        return row_labels(data, given, n, argument)
    data, names = container_of(data)
    return _column(data, *choose_columns(names, [given]))


def row_labels(data: Any, groups: Any, n: int, argument: str = "groups") -> np.ndarray:
    check_row_order(data, groups, argument)
    labels = np.fromiter(groups, object) if isinstance(groups, list | tuple | range) else cells(groups)
    if labels.shape != (n,):
        raise ValidationError(
            f"{argument} must name a column or hold one value for each of the {counted(n, 'row')}, "
            f"but has shape {labels.shape}."
        )
    return labels


def container_of(data: Any) -> tuple[Any, list[Hashable]]:
    """The frame or array behind the data, with all its columns' labels."""
    if isinstance(data, MVNDesign):
        table = table_of(data)
        data = table.source if table.has_names else table.values
    if (names := column_labels(data)) is not None:
        return data, names
    data = cells(data)
    return data, list(range(data.shape[-1] if data.ndim == 2 else 0))


def _column(container: Any, name: Any) -> np.ndarray:
    return container[:, name] if isinstance(container, np.ndarray) else cells(column_of(container, name))


def without_columns(data: Any, apart: list[Hashable]) -> tuple[Labelled, list[np.ndarray]]:
    """The numbers of the other columns, and the cells of these."""
    wanted = data.columns if isinstance(data, MVNDesign) else None
    data, names = container_of(data)
    apart = list(choose_columns(names, apart))
    others = [other for other in wanted or names if other not in apart]
    return labelled(data, others), [_column(data, name) for name in apart]


def names_columns(data: Any, given: Any) -> bool:
    """Whether an argument is a list of some of the columns' names, and no value for each row."""
    if not isinstance(given, list) or not given or not all(isinstance(name, str) for name in given):
        return False
    return len(set(given)) == len(given) and given[0] in container_of(data)[1]


def is_blank(label: Any) -> bool:
    """SPSS and Stata have that for missing text."""
    return isinstance(label, str) and not label.strip()


def are_absent(labels: np.ndarray) -> np.ndarray:
    return np.array([is_absent(label) for label in labels], bool) if labels.dtype == object else labels != labels


def encode(
    labels: np.ndarray, noun: str = "class", is_needed: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in sorted order, and each row's position among them. Only `is_needed` rows count."""
    absent = are_absent(labels)
    if is_needed is not None:
        absent &= is_needed
        labels = labels[is_needed]
    if absent.any():
        raise ValidationError(
            f"The {noun} label is missing in {named(np.flatnonzero(absent).tolist(), 'row')} (counting from 0). "
            f"Label every row, or drop those that have no {noun}."
        )
    if labels.dtype != object:
        classes, numbers = np.unique(labels, return_inverse=True)
        return classes, numbers.astype(np.int32)
    try:
        distinct = sorted(set(labels))
    except TypeError:
        distinct = sorted(set(labels), key=lambda label: (type(label).__name__, str(label)))
    number_of = {label: number for number, label in enumerate(distinct)}
    plain = len(set(map(type, distinct))) == 1 and np.isscalar(distinct[0])
    classes = np.array(distinct) if plain else np.fromiter(distinct, object)
    return classes, np.array([number_of[label] for label in labels], np.int32)


def in_order_of_appearance(labels: np.ndarray, noun: str) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Each row's position among the distinct labels, and those labels as plain values."""
    levels, numbers = encode(labels, noun)
    order = np.argsort(np.unique(numbers, return_index=True)[1])
    plain = list(levels[order]) if levels.dtype.kind in "mM" else levels[order].tolist()
    return np.argsort(order).astype(np.int32)[numbers], tuple(plain)
