"""A long table with a row for every subject and visit, also for the visits that were missed."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from mvnjax.data.categories import Factor
from mvnjax.display.wording import named, quoted
from mvnjax.errors import ValidationError
from mvnjax.models.trials.repeated.formula import Column, Columns, outcome_design
from mvnjax.models.trials.repeated.means import determined_by
from mvnjax.models.trials.repeated.parsing import parse
from mvnjax.models.trials.repeated.visits import Roles, check_repeats, factor, missing, select


class Places(NamedTuple):
    """Where each subject's visits stand in the user's table."""

    subjects: Factor  # of the table's rows
    visits: Factor  # likewise, with a negative code for a visit that is left out
    rows: np.ndarray  # (n, p); −1 for an absent row

    @classmethod
    def of(cls, subjects: Factor, visits: Factor) -> "Places":
        rows = np.full((len(subjects.levels), len(visits.levels)), -1)
        placed = np.flatnonzero((subjects.codes >= 0) & (visits.codes >= 0))
        rows[subjects.codes[placed], visits.codes[placed]] = placed
        return cls(subjects, visits, rows)

    def sources(self, column: Column, is_kept: np.ndarray) -> np.ndarray:
        """(n, p): the row to read each cell from, or −1. Cells that are not `is_kept` may come from another row.

        That is one of the same subject if no subject changes the column, or of the same visit if it follows the visit.
        """
        values = column.codes if isinstance(column, Factor) else column
        for labels, axis in (self.subjects, 1), (self.visits, 0):
            known = np.flatnonzero(~missing(column) & (labels.codes >= 0))
            donors = np.full(len(labels.levels), -1)
            donors[labels.codes[known]] = known
            if (values[known] == values[donors[labels.codes[known]]]).all():
                return np.where(is_kept, self.rows, np.expand_dims(donors, axis))
        return self.rows


class Trial(NamedTuple):
    """Its rows go by subject, and within each by visit."""

    columns: Columns  # all but the outcome
    y: np.ndarray  # (n, p), with NaN for a missed visit
    arms: Factor  # of the subjects
    places: Places
    sources: dict[Hashable, np.ndarray]  # of each column, as `Places.sources` gives them

    @classmethod
    def of(cls, given: Columns, roles: Roles, arm: Hashable, covariates: Iterable[Hashable]) -> "Trial":
        """Visits with no outcome at all are left out."""
        check_repeats(given, roles)
        formula = parse(roles.formula, given)
        needed = list(dict.fromkeys([roles.subject, roles.visit, arm, *covariates, *{roles.group} - {None}]))
        measured = [name for name in formula.outcome.columns if name not in needed] or formula.outcome.columns
        has_outcome = ~np.any([missing(given[name]) for name in measured], 0)
        places = _places(given, roles, has_outcome)
        _check_one_arm(places.subjects, factor(given, arm), arm)

        is_observed = (places.rows >= 0) & has_outcome[places.rows]
        sources = {name: places.sources(given[name], is_observed) for name in needed}
        for name, rows in sources.items():
            _check_known(name, (rows >= 0) & ~missing(given[name])[rows], places)
        columns = {name: select({name: given[name]}, rows.ravel())[name] for name, rows in sources.items()}

        y = np.full(is_observed.shape, np.nan)
        seen = select({name: given[name] for name in formula.outcome.columns}, places.rows[is_observed])
        y[is_observed] = outcome_design(formula, seen).fitted[:, 0]
        arms = factor(columns, arm)
        return cls(columns, y, arms._replace(codes=arms.codes[:: y.shape[1]]), places, sources)

    @property
    def subjects(self) -> list:
        return self.places.subjects.levels

    @property
    def visits(self) -> list:
        return self.places.visits.levels

    def in_arm(self, arm: Hashable, code: int) -> Columns:
        """Had every subject been in one arm. A column that the arm determines, such as a dose, changes with it."""
        columns = dict(self.columns)
        for name, values in determined_by(factor(columns, arm), columns).items():
            column = columns[name]
            constant = np.full(self.y.size, values[code])
            columns[name] = column._replace(codes=constant) if isinstance(column, Factor) else constant
        return columns


def _places(given: Columns, roles: Roles, has_outcome: np.ndarray) -> Places:
    if not has_outcome.any():
        raise ValidationError("No row has an outcome. Check the table and the formula.")
    for name in roles.subject, roles.visit:
        if (lost := has_outcome & missing(given[name])).any():
            raise ValidationError(
                f"Row {lost.argmax()} (counting from 0) has an outcome, but nothing in {named([name])}. "
                "Fill that in, or drop the row."
            )
    visits = factor(given, roles.visit)
    levels = [visits.levels[code] for code in np.unique(visits.codes[has_outcome])]
    return Places.of(factor(given, roles.subject), Factor(visits.recoded(levels), levels))


def _check_one_arm(subjects: Factor, arms: Factor, name: Hashable) -> None:
    known = (subjects.codes >= 0) & (arms.codes >= 0)
    pairs = np.unique(subjects.codes[known] * len(arms.levels) + arms.codes[known])
    subject, arm = divmod(pairs, len(arms.levels) or 1)
    if len(twice := subject[1:][subject[1:] == subject[:-1]]):
        both = named((arms.levels[code] for code in arm[subject == twice[0]]), "arm")
        raise ValidationError(
            f"Subject {quoted(subjects.levels[twice[0]])} is in {both}. Give each subject the arm that it was "
            f"randomised to, in every row of {named([name])}."
        )


def _check_known(name: Hashable, is_known: np.ndarray, places: Places) -> None:
    if not is_known.all():
        subject, visit = np.argwhere(~is_known)[0]
        raise ValidationError(
            f"Subject {quoted(places.subjects.levels[subject])} has no value of {named([name])} at visit "
            f"{quoted(places.visits.levels[visit])}. Every subject needs its covariates at every visit, and only one "
            "that no subject changes is carried to a missed visit. Fill it in, or take it out of the model."
        )
