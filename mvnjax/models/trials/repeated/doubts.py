"""What a trial's table leaves in doubt: the order of its visits, its levels, and a visit with nothing to estimate."""

import re
from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np

from mvnjax.data.categories import Factor, declared_levels, is_ordered, natural_key
from mvnjax.data.doubts import about_codes, about_labels
from mvnjax.display.wording import counted, listed, named, quoted
from mvnjax.models.trials.repeated.formula import Columns

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30.4, "year": 365.25}
_SPARE_ROWS = 3  # with no more than these, an exact fit may be chance
_FIRST = re.compile(r"base|screen|pre\b|pre-|random", re.I)
_LAST = re.compile(r"end|final|follow|last|eo[st]$", re.I)


def about_order(column: Any, visits: Sequence[Any]) -> list[str]:
    """`column` is the visits as they were given, and `visits` the order that is used."""
    if len(visits) < 3 or not any(isinstance(visit, str) for visit in visits):
        return []
    texts = list(map(str, visits))
    if declared_levels(column) and texts != sorted(texts):  # someone chose that order
        return []
    if texts == sorted(texts, key=natural_key) and (is_ordered(column) or _is_evident(texts)):
        return []
    return [
        f"The order of the visits is taken to be {listed(map(quoted, visits))}, and the model depends on it. "
        "If that is not their order in time, number them, or make them an ordered Categorical."
    ]


def _is_evident(texts: list[str]) -> bool:
    """Whether the words themselves show this order: one pattern with rising numbers, or rising times."""
    texts = texts[bool(_FIRST.match(texts[0]) and not _NUMBER.search(texts[0])) :]
    texts = texts[: len(texts) - bool(_LAST.match(texts[-1]) and not _NUMBER.search(texts[-1]))]
    patterns = {_NUMBER.sub("0", text).casefold() for text in texts}
    if len(patterns) == 1:
        return not re.fullmatch(r"\d\d?\W\w+\W\d+", texts[0])  # a date that does not begin with its year
    return bool((np.diff(_days(texts)) > 0).all()) or all(len(text) == 1 for text in texts)


def about_levels(columns: Columns) -> list[str]:
    return [note for name, column in columns.items() if isinstance(column, Factor) for note in _about(name, column)]


def about_numbers(columns: Columns, subject: Hashable) -> list[str]:
    """Codes for a missing cell, in the outcome, a covariate or the levels of a factor."""
    notes = []
    for name, column in columns.items():
        if not isinstance(column, Factor):
            notes += about_codes(np.asarray(column, float)[:, None], [name])
        elif name != subject:
            counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.levels))
            notes += map(str, about_labels(column.levels, counts, "level", f" of {named([name])}"))
    return notes


def _about(name: Hashable, factor: Factor) -> list[str]:
    spellings: dict[str, list[Any]] = {}
    for level in factor.levels:
        text = level.decode(errors="replace") if isinstance(level, bytes) else str(level)
        spellings.setdefault("".join(text.split()).casefold(), []).append(level)
    notes = []
    if "" in spellings:
        notes.append(f"Blank text is a level of {named([name])}. If it means missing, replace it with None.")
    if alike := next((levels for key, levels in spellings.items() if key and len(levels) > 1), None):
        notes.append(
            f"The {named(alike, 'level')} of {named([name])} differ only in case or spaces, and are kept apart. "
            "If they are one level, spell them alike."
        )
    return notes


def about_known_visits(outcome: np.ndarray, design: np.ndarray, visits: Factor) -> list[str]:
    """Visits whose outcome is a constant, or follows from the covariates as a baseline does."""
    constant = []
    implied = []
    for at, visit in enumerate(visits.levels):
        rows = np.flatnonzero(visits.codes == at)
        if len(rows) > _SPARE_ROWS and not np.ptp(outcome[rows]):
            constant.append(visit)
        elif all(_is_implied(outcome[part], design[part]) for part in (rows[: 2 * design.shape[1] + 50], rows)):
            implied.append(visit)
    causes = {"is the same for every subject": constant, "follows exactly from the covariates": implied}
    return [
        f"The outcome {cause} at {named(found, 'visit')}, which distorts the covariance. "
        "Drop those rows: a baseline belongs among the covariates."
        for cause, found in causes.items()
        if found
    ]


def _is_implied(outcome: np.ndarray, design: np.ndarray) -> bool:
    if len(outcome) <= _SPARE_ROWS:
        return False
    centred = np.column_stack([design, outcome])
    centred -= centred.mean(0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)
    slopes, _, rank, _ = np.linalg.lstsq(centred[:, :-1], centred[:, -1], rcond=1e-9)
    return bool(len(outcome) - rank > _SPARE_ROWS and np.linalg.norm(centred @ np.r_[slopes, -1]) < 1e-6)


def evident_times(visits: Sequence[Any]) -> np.ndarray | None:
    """The visits' times in some unit, if they are numbers or dates, or their names give rising ones."""
    if all(isinstance(visit, Real) for visit in visits):
        times = np.array(visits, float)
    elif all(isinstance(visit, date | timedelta | np.datetime64) for visit in visits):
        times = np.array([(visit - visits[0]) / np.timedelta64(1, "D") for visit in visits], float)
    else:
        times = _days(list(map(str, visits)))
    return times if np.isfinite(times).all() and (np.diff(times) > 0).all() else None


def _days(texts: list[str]) -> np.ndarray:
    """What names such as "Week 2" say; NaN for any other."""
    units = [next((days for unit, days in _DAYS.items() if unit in text.lower()), np.nan) for text in texts]
    return np.multiply(units, [float(found[0]) if len(found := _NUMBER.findall(t)) == 1 else np.nan for t in texts])


def about_rare_visits(visits: Factor) -> list[str]:
    counts = np.bincount(visits.codes, minlength=len(visits.levels))
    rarest = f"{counted(int(counts.min()), 'outcome')} at {named([visits.levels[counts.argmin()]], 'visit')}"
    note = f"The table has only {rarest}: correct a misspelt visit, or drop an unplanned one."
    return [note] * bool(counts.min() <= len(counts) < counts.max())
