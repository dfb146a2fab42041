"""A batch's tables as the user gave them: a stack, a list, one table under many weights, or a long table."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mvnjax.batches.arguments import as_batch, is_many_tables
from mvnjax.data.checks import weight_numbers
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.frames import Labelled, check_row_order
from mvnjax.data.labels import in_order_of_appearance, names_a_column, row_labels, without_column
from mvnjax.data.refill import refill, rows_of
from mvnjax.data.series import cells
from mvnjax.display.wording import listed, quoted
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
    around: np.ndarray | None = None  # a long array with its column of labels

    @classmethod
    def of(cls, datasets: Any, by: Any, weights: Any) -> "Tables":
        if by is not None:
            return cls._split(datasets, by, weights)
        batch, given = as_batch(datasets, weights)
        if batch.weights is not None:
            copied = (
                np.array(batch.weights) if isinstance(batch.weights, np.ndarray) else [*map(np.array, batch.weights)]
            )
            batch = batch._replace(weights=copied)
        if not given:
            batch = batch._replace(tables=np.array(batch.tables))
        return cls(batch, tuple(range(len(batch.lengths))), given)

    @classmethod
    def _split(cls, data: Any, by: Any, weights: Any) -> "Tables":
        if is_many_tables(data):
            raise ValidationError("by= splits one long table, but these are several already. Leave it out.")
        if names_a_column(by):
            long, labels = without_column(data, by)
        else:
            long = table_of(data)
            labels = row_labels(data, by, len(long.values), "by")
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
        is_array = names_a_column(by) and not long.has_names and not isinstance(data, MVNDesign)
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
        return cls(batch, state["labels"], given, state["members"], state["around"])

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
        return Sample.of(MVNDesign(self.labelled(number)), weights)

    def refilled(self, filled: Stacked) -> Any:
        """In the form that the tables came in. One table under many weights gives a stack."""
        if self.members is None:
            is_list = isinstance(self.batch.tables, list)
            return [refill(*pair) for pair in zip(self.given, filled, strict=True)] if is_list else filled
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
