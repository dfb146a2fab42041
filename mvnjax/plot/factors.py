"""Pictures of a factor model."""

from typing import TYPE_CHECKING

import numpy as np

from mvnjax.data.categories import factor_of, level_name
from mvnjax.data.types import ColumnLike
from mvnjax.display.wording import counted
from mvnjax.errors import ValidationError
from mvnjax.models.factors.solution import FactorSolution
from mvnjax.plot.axes import LONGEST_NAME, MISSING, MOST_POINTS, OBSERVED, axes_for, name_ticks, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 60  # columns


def loadings(solution: FactorSolution, *, ax: "Axes | None" = None) -> "Axes":
    """The standardised loadings: a map for a few dozen columns, and a line for each factor along more.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest_factors(mvnjax.datasets.airquality[:, :4], 1)
        >>> ax = mvnjax.plot.loadings(fit)
    """
    _check(solution)
    values = solution.standardised_loadings
    is_few = solution.p <= _MOST_BARS
    ax = axes_for(ax, solution.p if is_few else 2)
    if is_few:
        image = ax.imshow(values.T, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
        ax.figure.colorbar(image, ax=ax)
        ax.set_yticks(range(solution.k), solution._names)
    else:
        ax.plot(values, linewidth=1, label=solution._names if solution.k > 1 else solution._names[0])
        ax.axhline(0, color="black", linewidth=0.5)
        ax.legend(fontsize=8, ncols=1 + solution.k // 8)
    name_ticks(ax, solution.columns, "x", _MOST_BARS if is_few else 12)
    ax.set_title("Standardised loadings")
    return ax


def scores(
    solution: FactorSolution, x: int = 1, y: int = 2, *, groups: ColumnLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The rows' scores on two factors, numbered from 1, with a colour for each label in `groups`.

    A model with one factor is drawn against the row's number.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest_factors(mvnjax.datasets.airquality[:, :4], 1)
        >>> ax = mvnjax.plot.scores(fit)
    """
    _check(solution)
    found = np.asarray(solution.scores())
    is_single = solution.k == 1
    if not is_single and not {x, y} <= set(range(1, solution.k + 1)):
        raise ValidationError(f"x and y must each be the number of a factor, from 1 to {solution.k}.")
    points = np.c_[np.arange(len(found)), found] if is_single else found[:, [x - 1, y - 1]]
    if groups is None:
        is_sparse = np.isnan(solution._rows.values).mean(1) > 0.5
        sets = [("most cells observed", ~is_sparse, OBSERVED), ("most cells missing", is_sparse, MISSING)]
    else:
        factor = factor_of(groups)
        if len(factor.codes) != len(points):
            raise ValidationError(f"groups must hold one label for each of the {counted(len(points), 'row')}.")
        sets = [(level_name(level), factor.codes == g, f"C{g}") for g, level in enumerate(factor.levels)]
        sets.append(("no label", factor.codes < 0, "grey"))
    ax = axes_for(ax, 2)
    stride = -(-len(points) // MOST_POINTS)
    sets = [one for one in sets if one[1].any()]
    for label, rows, colour in sets:
        across, up = points[rows][::stride].T
        ax.scatter(across, up, s=14, color=colour, alpha=0.7, label=shortened(label, LONGEST_NAME))
    names = ["row", "Factor 1"] if is_single else [f"Factor {x}", f"Factor {y}"]
    ax.set(title="Scores", xlabel=names[0], ylabel=names[1])
    for text in ax.legend().get_texts() if len(sets) > 1 else ():
        text.set_parse_math(False)
    return ax


def _check(solution: object) -> None:
    if not isinstance(solution, FactorSolution):
        raise ValidationError("This plot needs a result of mlest_factors.")
    if not solution.k:
        raise ValidationError("The fit has no factor, so there is nothing to draw. Give k a number.")
