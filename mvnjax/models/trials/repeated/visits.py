"""A long table, with a row for each subject and visit: its columns, its checks, and each row's place."""

from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import Factor, factor_of, holds_numbers
from mvnjax.data.frames import check_indexes, choose_columns, collected, column_labels, column_of
from mvnjax.data.series import as_numbers, cells
from mvnjax.display.wording import listed, named, quoted
from mvnjax.errors import ValidationError
from mvnjax.models.trials.repeated.formula import Column, Columns, Design
from mvnjax.models.trials.repeated.parsing import parse
from mvnjax.models.trials.repeated.subjects import Subjects


class Roles(NamedTuple):
    formula: str
    subject: Hashable
    visit: Hashable
    group: Hashable | None
    weights: Hashable | None
    time: Hashable | None = None


def long_labels(data: Any) -> list[Hashable]:
    if (labels := column_labels(data)) is None:
        raise ValidationError("The data must be a long table with named columns: a row for each subject and visit.")
    return labels


def read_columns(
    data: Any, roles: Roles, needs_outcome: bool = True, arm: Hashable | None = None, more: Sequence[Hashable] = ()
) -> dict[Hashable, Column]:
    """The columns that the model uses, and `more`. The subject, visit, group and arm are factors whatever they hold."""
    labels = long_labels(data := collected(data))
    factors = [roles.subject, roles.visit, *(name for name in (roles.group, arm) if name is not None)]
    if not all(isinstance(name, Hashable) for name in (*factors, roles.weights, roles.time)):
        raise ValidationError("subject, visit, group, weights, time and arm must each be the name of a column.")
    formula = parse(roles.formula, labels)
    outcome = formula.outcome.columns
    covariates = formula.covariates
    if needs_outcome and not outcome:
        choose_columns(labels, [formula.outcome.text])
    wanted = dict.fromkeys([*outcome, *covariates, *more, *factors, *[roles.weights] * (roles.weights is not None)])
    given = {name: column_of(data, name) for name in choose_columns(labels, list(wanted))}
    check_indexes(given, "column")
    columns = {name: as_column(column, name in factors, name in outcome) for name, column in given.items()}
    if len({len(missing(column)) for column in columns.values()}) > 1:
        raise ValidationError("The columns must be equally long. Pad short ones with NaN.")
    numeric = [*outcome, *[roles.weights] * (roles.weights is not None)]
    if text := [name for name in numeric if isinstance(columns[name], Factor)]:
        raise ValidationError(
            f"The outcome and weights must be numbers, but {named(text)} holds other things. Convert it."
        )
    weights = columns.get(roles.weights)
    if isinstance(weights, np.ndarray) and (bad := (weights <= 0) | np.isinf(weights)).any():
        if (used := bad & ~np.any([missing(columns[name]) for name in outcome], 0)).any():
            raise ValidationError(
                f"Row {used.argmax()} (counting from 0) has weight {weights[used.argmax()]}. Give a positive one."
            )
        columns[roles.weights] = np.where(bad, np.nan, weights)
    return columns


def as_column(column: Any, is_factor: bool, is_outcome: bool = False) -> Column:
    if not is_factor and (is_outcome or holds_numbers(column)) and (numbers := as_numbers(cells(column))) is not None:
        return numbers
    codes, levels = factor_of(column)
    return Factor(codes, [int(level) if isinstance(level, float) and level.is_integer() else level for level in levels])


def missing(column: Column) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Factor) else np.isnan(column)


def select(columns: Columns, rows: np.ndarray) -> dict[Hashable, Column]:
    """These rows, with only the levels that they have."""

    def part(column: Column) -> Column:
        if not isinstance(column, Factor):
            return column[rows]
        codes = column.codes[rows]
        present = np.bincount(codes, minlength=len(column.levels)) > 0
        return Factor((present.cumsum() - 1)[codes], [column.levels[j] for j in np.flatnonzero(present)])

    return {name: part(column) for name, column in columns.items()}


def factor(columns: Columns, name: Hashable) -> Factor:
    column = columns[name]
    return column if isinstance(column, Factor) else factor_of(column)


def covariates(columns: Columns, roles: Roles) -> Columns:
    """Those of the formula's right side. The visit is always among them, so that means can be given by it."""
    return {name: columns[name] for name in (*parse(roles.formula, columns).covariates, roles.visit)}


def design_of(columns: Columns, roles: Roles) -> Design:
    return Design(parse(roles.formula, columns), covariates(columns, roles))


def visit_times(data: Any, roles: Roles, visits: list[Any]) -> tuple[float, ...]:
    """The time of each of these visits: from the `time` column, or else the visits themselves."""
    name = roles.visit if roles.time is None else choose_columns(long_labels(data), [roles.time])[0]
    given, clock = (factor_of(column_of(data, label)) for label in (roles.visit, name))
    if not all(isinstance(level, Real | timedelta | date | np.datetime64) for level in clock.levels):
        raise ValidationError(
            f"'sp_exp' needs times, but {named([name])} holds text. Name a column of numbers as time=."
        )
    is_dated = any(not isinstance(level, Real) for level in clock.levels)
    values = np.array(
        [(level - clock.levels[0]) / np.timedelta64(1, "D") if is_dated else level for level in clock.levels]
    )
    times = []
    codes = given.recoded(visits)
    for at, visit in enumerate(visits):
        found = values[np.unique(clock.codes[(codes == at) & (clock.codes >= 0)])].astype(float)
        if len(found) != 1 or not np.isfinite(found[0]) or found[0] in times:
            raise ValidationError(
                f"Each visit needs one time of its own in {named([name])}, but visit {quoted(visit)} has "
                f"{listed(f'{time:g}' for time in found) or 'none'}. Give the planned times, or for each subject's "
                "own times make that column the visit."
            )
        times.append(float(found[0]))
    return tuple(times)


def root_weights(columns: Columns, roles: Roles) -> np.ndarray:
    weights = columns.get(roles.weights)
    return np.sqrt(weights) if isinstance(weights, np.ndarray) else np.ones(len(missing(columns[roles.visit])))


def check_repeats(columns: Columns, roles: Roles) -> None:
    subjects = factor(columns, roles.subject)
    visits = factor(columns, roles.visit)
    known = (subjects.codes >= 0) & (visits.codes >= 0)
    places = np.sort((subjects.codes * len(visits.levels) + visits.codes)[known])
    if len(twice := places[1:][places[1:] == places[:-1]]):
        subject, visit = divmod(twice[0], len(visits.levels))
        raise ValidationError(
            f"Subject {quoted(subjects.levels[subject])} has visit {quoted(visits.levels[visit])} more than once. "
            "Keep one row for each, and make sure that no two subjects share a name."
        )


def subject_groups(columns: Columns, roles: Roles) -> np.ndarray:
    """The number of each subject's group. No row may have a missing cell."""
    subjects = factor(columns, roles.subject)
    numbers = np.zeros(len(subjects.levels), int)
    if roles.group is not None:
        numbers[subjects.codes] = codes = factor(columns, roles.group).codes
        if (moved := numbers[subjects.codes] != codes).any():
            raise ValidationError(
                f"Subject {quoted(subjects.levels[subjects.codes[moved.argmax()]])} has more than one level of "
                f"{named([roles.group])}. A group must be the same at every visit."
            )
    return numbers


def side_by_side(values: np.ndarray, columns: Columns, roles: Roles, rows: np.ndarray, chosen: np.ndarray) -> Subjects:
    """The `chosen` subjects. `values` is (columns, rows of the table), and only the `rows` marked are observed."""
    subjects = factor(columns, roles.subject)
    visits = factor(columns, roles.visit)
    taken = np.flatnonzero(rows & chosen[subjects.codes])
    source = np.full((len(visits.levels), int(chosen.sum())), -1)
    source[visits.codes[taken], (chosen.cumsum() - 1)[subjects.codes[taken]]] = taken
    return Subjects.of(values.take(source, 1), source >= 0)
