"""The rows that least-squares means apply to the coefficients: averages of the design over a grid."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from mvnjax.data.categories import Factor, level_name
from mvnjax.display.wording import named
from mvnjax.errors import ValidationError
from mvnjax.models.trials.repeated.formula import Column, Columns, Design
from mvnjax.system.memory import require_memory


def mean_rows(
    design: Design, shown: Sequence[Hashable], margins: str, visit: Hashable, at: Mapping[Hashable, Any] | None = None
) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """A row for each combination of the `shown` factors' levels, with the last factor changing fastest.

    The other factors are averaged over, and each covariate is at its mean, unless `at` chooses their values. Where the
    visits are shown or chosen, a column that the visit determines, such as its time, has the value for that visit.
    """
    if margins not in ("equal", "observed"):
        raise ValidationError(f"margins must be 'equal' or 'observed', but got {margins!r}.")
    factors = design.factors
    if (unknown := [name for name in shown if name not in factors]) or len(set(shown)) < len(shown):
        raise ValidationError(
            f"Cannot give means by {named(unknown or shown)}: the model has {named(factors, 'factor')}, each to "
            "be named once. To make a factor of numbers, write C(name) in the formula."
        )
    chosen = _chosen(design, {} if at is None else at)
    axes = {name: np.arange(len(factor.levels)) for name, factor in factors.items()} | chosen
    by_visit = determined_by(factors[visit], design.columns) if visit in (*shown, *chosen) else {}
    averaged = [name for name in axes if name not in shown and (name in chosen or name not in by_visit)]
    cells = list(product(*(axes[name] for name in shown)))
    counted = [name for name in averaged if name in factors and margins == "observed"]
    crossed = [name for name in averaged if name not in counted]
    needed = 3 * np.prod([len(cells), *(len(axes[name]) for name in crossed), len(design.names)], dtype=float)
    require_memory(needed, "Averaging over all the other levels", "Use margins='observed'.")

    mixes, shares = _observed_mixes(factors, {name: axes[name] for name in counted})
    places = np.indices([*(len(axes[name]) for name in (*shown, *crossed)), len(shares)])
    *on_axes, mix = places.reshape(len(places), -1)
    grid = {name: axes[name][place] for name, place in zip((*shown, *crossed), on_axes, strict=True)}
    grid |= dict(zip(counted, mixes[:, mix], strict=True))

    def on_grid(name: Hashable, column: Column) -> Column:
        if name in grid:
            values = grid[name]
            if name in factors and not isinstance(column, Factor):  # numbers that the formula makes a factor of
                values = np.array(factors[name].levels)[values]
        else:
            values = by_visit[name][grid[visit]] if name in by_visit else np.full(len(mix), np.mean(column))
        return Factor(values, column.levels) if isinstance(column, Factor) else values

    rows = design.matrix({name: on_grid(name, column) for name, column in design.columns.items()})
    weights = shares[mix[: len(mix) // len(cells)]]
    names = [
        tuple(level_name(factors[name].levels[code]) for name, code in zip(shown, cell, strict=True)) for cell in cells
    ]
    return names, weights / weights.sum() @ rows.reshape(len(cells), len(weights), -1)


def _observed_mixes(factors: dict[Hashable, Factor], allowed: dict[Hashable, np.ndarray]) -> tuple[Any, np.ndarray]:
    """The combinations of allowed levels that occur, and the number of rows with each."""
    if not allowed:
        return np.zeros((0, 1), int), np.ones(1, int)
    is_allowed = np.all([np.isin(factors[name].codes, codes) for name, codes in allowed.items()], 0)
    if not is_allowed.any():
        raise ValidationError("No row has the levels that at= chooses. Use margins='equal'.")
    return np.unique([factors[name].codes[is_allowed] for name in allowed], axis=1, return_counts=True)


def _chosen(design: Design, at: Mapping[Hashable, Any]) -> dict[Hashable, np.ndarray]:
    """For a factor the codes of its chosen levels, in their own order; for a covariate its values."""
    if not isinstance(at, Mapping):
        raise ValidationError(f"at must map columns to values, such as {{'baseline': 70}}, but got {at!r}.")
    if unknown := [name for name in at if name not in design.columns]:
        raise ValidationError(f"at= names {named(unknown)}, but the model has {named(design.columns)}.")
    chosen = {}
    for name, given in at.items():
        values = list(given) if np.iterable(given) and not isinstance(given, str | bytes) else [given]
        if not values:
            raise ValidationError(f"at= chooses nothing for {named([name])}. Give one value or more.")
        if name in design.factors:
            chosen[name] = np.unique([level_code(design.factors[name].levels, value, name) for value in values])
        elif all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
            chosen[name] = np.array(values, float)
        else:
            raise ValidationError(f"at= needs finite numbers for {named([name])}, but got {given!r}.")
    return chosen


def level_code(levels: Sequence[Any], level: Any, column: Hashable) -> int:
    """A level's position. It is known by its name, so 4, 4.0 and "4" are one."""
    names = list(map(level_name, levels))
    if level_name(level) not in names:
        raise ValidationError(f"There is no level {level!r} in {named([column])}, which has {named(names, 'level')}.")
    return names.index(level_name(level))


def determined_by(factor: Factor, columns: Columns) -> dict[Hashable, np.ndarray]:
    """The columns with one value at each level of a factor, and those values or codes."""
    first = np.unique(factor.codes, return_index=True)[1]
    values = {name: column.codes if isinstance(column, Factor) else column for name, column in columns.items()}
    return {name: column[first] for name, column in values.items() if (column == column[first][factor.codes]).all()}


def mean_names(cells: Sequence[tuple[str, ...]], reference: str | None = None) -> list[str]:
    """Of the means, or of each other level's difference from the reference."""
    suffix = "" if reference is None else f" - {reference}"
    return [", ".join([cell[-1] + suffix, *cell[:-1]]) for cell in cells if cell[-1] != reference]


def differences(count: int, reference: int) -> np.ndarray:
    """The contrasts of each other level with the reference."""
    identity = np.eye(count)
    return np.delete(identity - identity[reference], reference, 0)
