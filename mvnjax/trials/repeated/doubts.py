"""What a trial's table leaves in doubt: the order of its visits, its levels, and a visit with nothing to estimate."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mvnjax.data.categories import Factor, declared_levels, is_ordered, natural_key
from mvnjax.display.wording import counted, listed, named, quoted
from mvnjax.trials.repeated.formula import Columns

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30.4, "year": 365.25}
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
    units = [next((days for unit, days in _DAYS.items() if unit in text.lower()), np.nan) for text in texts]
    numbers = [float(found[0]) if len(found := _NUMBER.findall(text)) == 1 else np.nan for text in texts]
    return bool((np.diff(np.multiply(units, numbers)) > 0).all()) or all(len(text) == 1 for text in texts)


def about_levels(columns: Columns) -> list[str]:
    return [note for name, column in columns.items() if isinstance(column, Factor) for note in _about(name, column)]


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


def about_constant_visits(outcome: np.ndarray, visits: Factor) -> list[str]:
    parts = (outcome[visits.codes == at] for at in range(len(visits.levels)))
    constant = [visit for visit, part in zip(visits.levels, parts, strict=True) if len(part) > 3 and not np.ptp(part)]
    note = (
        f"The outcome is the same for every subject at {named(constant, 'visit')}, which distorts the covariance. "
        "Drop those rows: a baseline belongs among the covariates."
    )
    return [note] * bool(constant)


def about_rare_visits(visits: Factor) -> list[str]:
    counts = np.bincount(visits.codes, minlength=len(visits.levels))
    rarest = f"{counted(int(counts.min()), 'outcome')} at {named([visits.levels[counts.argmin()]], 'visit')}"
    note = f"The table has only {rarest}: correct a misspelt visit, or drop an unplanned one."
    return [note] * bool(counts.min() <= len(counts) < counts.max())
