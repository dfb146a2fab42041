"""Pictures of a trial."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.data.categories import level_name
from mvnjax.errors import ValidationError
from mvnjax.models.trials.dropouts.solution import ReferenceBasedSolution
from mvnjax.models.trials.repeated.doubts import evident_times
from mvnjax.models.trials.repeated.solution import MMRMSolution
from mvnjax.plot.axes import LONGEST_NAME, axes_for, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 101  # deltas for each arm


def means(
    solution: MMRMSolution,
    factor: Hashable | None = None,
    *,
    margins: str = "equal",
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """A trial's least-squares means by visit, with their intervals.

    There is a line for each level of `factor`, by default the first one that the formula crosses with the visit.
    Visits that are numbers, dates or names such as "Week 12" stand at their times.

    Examples:
        >>> import mvnjax
        >>> formula, trial = "change ~ baseline + arm * visit", mvnjax.datasets.trial
        >>> ax = mvnjax.plot.means(mvnjax.mmrm(formula, trial, subject="id", visit="visit"))
    """
    if not isinstance(solution, MMRMSolution):
        raise ValidationError("This plot needs a result of mmrm.")
    visit = solution._roles.visit
    factor = solution._arm() if factor is None else factor
    table = solution.lsmeans(*([visit] if factor is None else [factor, visit]), margins=margins, level=level)
    estimates, reaches = (
        part.reshape(len(solution.visits), -1).T for part in (table.estimate, table.upper - table.estimate)
    )
    ax = axes_for(ax, 2)
    labels = [""] if factor is None else solution._levels(factor)
    times = evident_times(solution.visits)
    times = np.arange(len(solution.visits)) if times is None else times
    gap = np.diff(times).min() if len(times) > 1 else 1
    for number, (label, estimate, reach) in enumerate(zip(labels, estimates, reaches, strict=True)):
        at = times + 0.25 * gap * (number - (len(labels) - 1) / 2) / len(labels)
        ax.errorbar(at, estimate, reach, fmt="o-", capsize=3, label=shortened(level_name(label), LONGEST_NAME))
    names = [shortened(level_name(name), LONGEST_NAME) for name in solution.visits]
    has_room = max(map(len, names)) * np.ptp(times) < 45 * gap
    ax.set_xticks(times, names, rotation=0 if has_room else 90, fontsize=9, parse_math=False)
    ax.set_xlabel(shortened(visit, 60), parse_math=False)
    ax.set_title(f"Least-squares means, with {level:.0%} intervals")
    ax.set_ylabel(shortened(solution._roles.formula.split("~")[0].strip(), 60), parse_math=False)
    for text in ax.legend().get_texts() if factor is not None else ():
        text.set_parse_math(False)
    return ax


def tipping(
    solution: ReferenceBasedSolution,
    tested: Hashable | None = None,
    *,
    visit: Hashable | None = None,
    alpha: float = 0.05,
    deltas: Mapping[Any, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The p-value of an arm's difference from the reference, over a grid of both arms' deltas, with a line at `alpha`.

    The `tested` arm may be left out if there are only two. `deltas` gives either arm's amounts, which by default reach
    past the tipping point, and one amount for any third arm.

    Examples:
        >>> import mvnjax
        >>> formula, trial = "change ~ baseline + arm * visit", mvnjax.datasets.trial
        >>> found = mvnjax.reference_based(formula, trial, subject="id", visit="visit", arm="arm", reference="placebo")
        >>> ax = mvnjax.plot.tipping(found)
    """
    from matplotlib.colors import TwoSlopeNorm

    if not isinstance(solution, ReferenceBasedSolution):
        raise ValidationError("This plot needs a result of reference_based.")
    about = solution._about
    codes = about.reference, solution._tested_code([], tested)
    reference, arm = (solution.arms[code] for code in codes)
    nearest = np.abs(solution.tipping_point(arm, visit, alpha)[:1]).sum()
    reach = np.clip(2 * nearest, about.spread, 10 * about.spread)
    given = solution._amounts(deltas or {}, 1)
    y, x = (np.unique(given.get(code, np.linspace(-reach, reach, _GRID))) for code in codes)
    held = {solution.arms[code]: amounts for code, amounts in given.items() if code not in codes}
    if min(len(x), len(y)) < 2 or any(amounts.size != 1 for amounts in held.values()):
        raise ValidationError("The plot needs several deltas for its two arms, and one for others. Use tipping_grid.")
    p_value = solution.tipping_grid({reference: y, arm: x} | held, visit, tested=arm).p_value.reshape(len(y), len(x))

    ax = axes_for(ax, 2)
    cut = np.log10(alpha)
    logs = np.log10(p_value.clip(alpha / 1e3))
    mesh = ax.pcolormesh(x, y, logs, cmap="RdBu_r", norm=TwoSlopeNorm(cut, cut - 3, 0), shading="gouraud")
    ticks = [alpha / 1e3, alpha / 100, alpha / 10, alpha, 1]
    bar = ax.figure.colorbar(mesh, ax=ax, label="p", extend="min")
    bar.set_ticks(np.log10(ticks).tolist(), labels=[f"{tick:.2g}" for tick in ticks])
    if np.fmin.reduce(logs, None) < cut < np.fmax.reduce(logs, None):
        ax.clabel(ax.contour(x, y, logs, [cut], colors="black", linestyles="solid"), fmt={cut: f"p = {alpha:g}"})
    ax.plot(0, 0, "k+", markersize=10, scalex=False, scaley=False)
    names = solution.visits[solution._visit_code(visit)], arm, reference
    when, arm, reference = (shortened(level_name(name), LONGEST_NAME) for name in names)
    ax.set_title(f"{arm} against {reference}, visit {when}", parse_math=False)
    ax.set_xlabel(f"delta for {arm}", parse_math=False)
    ax.set_ylabel(f"delta for {reference}", parse_math=False)
    return ax
