"""Each subject's intercurrent event: from which visit on its outcomes follow which strategy."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import Factor, level_name
from mvnjax.data.frames import check_indexes, collected, column_labels, columns_of
from mvnjax.display.wording import listed, named, quoted
from mvnjax.errors import ValidationError
from mvnjax.models.trials.dropouts.trial import Trial
from mvnjax.models.trials.repeated.visits import Roles, as_column, factor

STRATEGIES = {
    "MAR": "missing at random",
    "JR": "jump to reference",
    "CR": "copy reference",
    "CIR": "copy increments in reference",
    "LMCF": "last mean carried forward",
}
_CHOICES = f"The choices are {listed(STRATEGIES)}."


class Events(NamedTuple):
    visit: np.ndarray  # (n,): the first affected one; p for a subject with no event
    strategy: np.ndarray  # (n,) names

    @classmethod
    def at_dropout(cls, trial: Trial, strategy: str) -> "Events":
        """From the visit after each subject's last outcome."""
        if not isinstance(strategy, str) or strategy.upper() not in STRATEGIES:
            raise ValidationError(f"Unknown strategy {strategy!r}. {_CHOICES}")
        p = len(trial.visits)
        visit = (~np.isnan(trial.y) * np.arange(1, p + 1)).max(1)
        return cls(visit, np.where(visit < p, strategy.upper(), "MAR"))._checked(trial)

    @classmethod
    def from_table(cls, table: Any, trial: Trial, roles: Roles, arm: Hashable, every_visit: list[Any]) -> "Events":
        """An event at a visit that the trial leaves out moves to the next one."""
        columns = _read(collected(table), [roles.subject, roles.visit, "strategy"], arm)
        subjects = _codes(columns[roles.subject], trial.subjects, "subject", "Correct it, or drop the row.")
        visits = _codes(columns[roles.visit], every_visit, "visit", f"The table has {named(every_visit, 'visit')}.")
        spelled = columns["strategy"]._replace(
            levels=[str(name).strip().upper() for name in columns["strategy"].levels]
        )
        strategies = _codes(spelled, list(STRATEGIES), "strategy", _CHOICES)
        if arm in columns:
            arms = _codes(columns[arm], trial.arms.levels, "arm", f"The table has {named(trial.arms.levels, 'arm')}.")
            if (differs := arms != trial.arms.codes[subjects]).any():
                raise ValidationError(
                    f"{_row(differs.argmax())} puts subject {quoted(trial.subjects[subjects[differs.argmax()]])} in "
                    "another arm than the table does. Correct one of them."
                )
        if (counts := np.bincount(subjects, minlength=1)).max() > 1:
            rows = np.flatnonzero(subjects == counts.argmax()).tolist()
            raise ValidationError(
                f"Subject {quoted(trial.subjects[counts.argmax()])} has more than one event, in {named(rows, 'row')} "
                "of the events (counting from 0). Keep the one that decides its strategy."
            )
        visit = np.full(len(trial.y), len(trial.visits))
        strategy = np.zeros(len(trial.y), int)
        visit[subjects] = np.searchsorted([every_visit.index(level) for level in trial.visits], visits)
        strategy[subjects] = strategies
        return cls(visit, np.array(list(STRATEGIES))[strategy * (visit < len(trial.visits))])._checked(trial)

    def _checked(self, trial: Trial) -> "Events":
        if len(early := np.flatnonzero((self.strategy == "LMCF") & (self.visit == 0))):
            raise ValidationError(
                f"LMCF needs an earlier visit to carry forward, but it would apply to "
                f"{named((trial.subjects[i] for i in early), 'subject')} from the first. Give such subjects another "
                "strategy in a table of events."
            )
        return self

    def is_after(self, p: int) -> np.ndarray:
        """(n, p): at the event or later."""
        return np.arange(p) >= self.visit[:, None]

    def is_left_out(self, p: int) -> np.ndarray:
        """(n, p): the outcomes that the model is not fitted to."""
        return self.is_after(p) & (self.strategy != "MAR")[:, None]


def _read(table: Any, needed: list[Hashable], arm: Hashable) -> dict[Hashable, Factor]:
    labels = column_labels(table) or []
    if lacking := [name for name in needed if labels.count(name) != 1]:
        raise ValidationError(
            f"events must be a table with {named(needed)}, once each, but lacks {named(lacking)}. "
            "Give a row for each subject with an event."
        )
    given = columns_of(table, needed + [arm] * (labels.count(arm) == 1))
    check_indexes(given, "column")
    columns = {name: as_column(column, True) for name, column in given.items()}
    factors = {name: factor(columns, name) for name in columns}
    if len({len(column.codes) for column in factors.values()}) > 1:
        raise ValidationError("The columns of the events must be equally long.")
    return factors


def _codes(column: Factor, levels: list[Any], noun: str, remedy: str) -> np.ndarray:
    """Positions among the trial's levels. They match by name too, since one table may hold 7 and the other "7"."""
    position = {level_name(level): code for code, level in enumerate(levels)}
    position |= {level: code for code, level in enumerate(levels)}
    codes = np.array([*(position.get(level, position.get(level_name(level), -1)) for level in column.levels), -1])
    if (unknown := codes[column.codes] < 0).any():
        row = unknown.argmax()
        what = (
            f"no {noun}" if column.codes[row] < 0 else f"the unknown {noun} {quoted(column.levels[column.codes[row]])}"
        )
        raise ValidationError(f"{_row(row)} has {what}. {remedy}")
    return codes[column.codes]


def _row(position: Any) -> str:
    return f"Row {position} of the events (counting from 0)"
