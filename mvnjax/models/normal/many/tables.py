"""A batch's tables as the user gave them: a stack, a list, one table under many weights, or a long table."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mvnjax.batches.arguments import as_batch, is_many_tables
from mvnjax.data.checks import weight_numbers
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import Labelled, check_row_order
from mvnjax.data.labels import in_order_of_appearance, names_a_column, names_columns, row_labels, without_columns
from mvnjax.data.refill import refill, rows_of
from mvnjax.data.series import cells, is_series
from mvnjax.display.wording import listed, named, quoted
from mvnjax.errors import ValidationError
from mvnjax.patterns.batch import Batch, Stacked
from mvnjax.patterns.sample import Sample
from mvnjax.stored.state import State

_NAMED = 5  # tables, in a warning


class Tables(NamedTuple):
    """The numbers are the batch's own, so that the caller may go on to change the originals."""

    batch: Batch
    labels: tuple[Hashable, ...]
    given: list[Labelled]  # each table of a list; the one table of many weights, or the long one; nothing for a stack
    members: list[np.ndarray] | None = None  # each table's rows in the long one
    around: np.ndarray | None = None  # a long array with its columns of labels and weights
    is_keyed: bool = False  # the list was a dict

    @classmethod
    def of(cls, datasets: Any, by: Any, weights: Any) -> "Tables":
        if by is not None:
            return cls._split(datasets, by, weights)
        if type(datasets).__name__.endswith("GroupBy"):
            raise ValidationError(
                "Give the frame itself, and name its columns of labels in by=, in place of a groupby."
            )
        is_keyed = isinstance(datasets, Mapping) and is_many_tables(list(datasets.values()))
        labels = tuple(datasets) if is_keyed else ()
        if is_keyed:
            datasets, weights = list(datasets.values()), in_order_of(labels, weights, "weights")
        batch, given = as_batch(datasets, weights)
        if batch.weights is not None:
            copied = (
                np.array(batch.weights) if isinstance(batch.weights, np.ndarray) else [*map(np.array, batch.weights)]
            )
            batch = batch._replace(weights=copied)
        if not given:
            batch = batch._replace(tables=np.array(batch.tables))
        return cls(batch, labels or tuple(range(len(batch.lengths))), given, is_keyed=is_keyed)

    @classmethod
    def _split(cls, data: Any, by: Any, weights: Any) -> "Tables":
        if is_many_tables(data):
            raise ValidationError("by= splits one long table, but these are several already. Leave it out.")
        keys = [by] if names_a_column(by) else by if names_columns(data, by) else []
        apart = keys + [weights] * names_a_column(weights)
        long, columns = without_columns(data, apart) if apart else (table_of(data), [])
        if names_a_column(weights):
            weights = columns.pop()
        if len(keys) > 1:
            codes, parts = zip(*(in_order_of_appearance(column, "table") for column in columns), strict=True)
            rows = zip(
                *([part[code] for code in each.tolist()] for each, part in zip(codes, parts, strict=True)), strict=True
            )
            labels = np.fromiter(rows, object)
        else:
            labels = columns[0] if keys else row_labels(data, by, len(long.values), "by")
        if not long.values.size:
            raise ValidationError("There are no tables to fit: the long table has no row, or no column beside by=.")
        numbers, levels = in_order_of_appearance(labels, "table")
        lengths = np.bincount(numbers)
        members = np.split(np.argsort(numbers, kind="stable"), lengths.cumsum()[:-1])
        each = None
        if weights is not None:
            check_row_order(data, weights, "weights")
            weights = weight_numbers(weights, len(numbers))
            each = [weights[rows] for rows in members]
        is_array = bool(apart) and not long.has_names and not isinstance(data, MVNDesign)
        batch = Batch([long.values[rows] for rows in members], each, lengths)
        return cls(batch, levels, [long], members, np.array(cells(data)) if is_array else None)

    def state(self) -> State:
        """Without the cells that `given` holds too."""
        batch = self.batch._asdict() | ({"tables": None} if self.given else {})
        is_list = self.members is None and isinstance(self.batch.tables, list)
        return self._asdict() | {"batch": batch, "given": [one._asdict() for one in self.given], "is_list": is_list}

    @classmethod
    def from_state(cls, state: State) -> "Tables":
        batch = Batch(**state["batch"])
        given = [Labelled(**one) for one in state["given"]]
        if state["members"] is not None:
            batch = batch._replace(tables=[given[0].values[rows] for rows in state["members"]])
        elif state["is_list"]:
            batch = batch._replace(tables=[one.values for one in given])
        elif given:
            batch = batch._replace(
                tables=np.broadcast_to(given[0].values, (len(batch.lengths), *given[0].values.shape))
            )
        return cls(batch, state["labels"], given, state["members"], state["around"], state["is_keyed"])

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.given[0].columns if self.given else tuple(range(self.batch.p))

    def labelled(self, number: int) -> Labelled:
        if self.members is not None:
            return rows_of(self.given[0], self.members[number])
        if isinstance(self.batch.tables, list):
            return self.given[number]
        return self.given[0] if self.given else Labelled(self.batch.table(number).values, self.columns)

    def sample(self, number: int) -> Sample:
        """One table as `mlest` reads it, with the same errors."""
        weights = None if self.batch.weights is None else self.batch.weights[number]
        try:
            return Sample.of(MVNDesign(self.labelled(number)), weights)
        except ValidationError as error:
            raise type(error)(f"In table {quoted(self.labels[number])}: {error}") from None

    def refilled(self, filled: Stacked) -> Any:
        """In the form that the tables came in. One table under many weights gives a stack."""
        if self.members is None:
            if not isinstance(self.batch.tables, list):
                return filled
            each = [refill(*pair) for pair in zip(self.given, filled, strict=True)]
            return dict(zip(self.labels, each, strict=True)) if self.is_keyed else each
        (long,) = self.given
        values = np.empty_like(long.values)
        values[np.concatenate(self.members)] = np.concatenate(filled)
        if self.around is None:
            return refill(long, values)
        whole = self.around.copy()
        whole[:, np.array(long.columns)] = values
        return whole

    def some(self, is_meant: np.ndarray) -> str:
        """'3 of 12 tables (2, 5 and 7)'."""
        numbers = np.flatnonzero(is_meant)
        names = [quoted(self.labels[number]) for number in numbers[:_NAMED]]
        names += [f"{len(numbers) - _NAMED:,} more"] * (len(numbers) > _NAMED)
        return f"{len(numbers):,} of {len(self.labels):,} table{'s' * (len(self.labels) > 1)} ({listed(names)})"


def in_order_of(labels: tuple[Hashable, ...], given: Any, argument: str) -> Any:
    """A dict or a pandas series with an entry for each table, as a list. Anything else stays as it is."""
    if not (isinstance(given, Mapping) or is_series(given)):
        return given
    entries = dict(given.items())
    if absent := [label for label in labels if label not in entries]:
        raise ValidationError(
            f"{argument} is matched to the tables by label, but has none for {named(absent, 'table')}. "
            "Add that, or give a list in the order of the tables."
        )
    return [entries[label] for label in labels]
