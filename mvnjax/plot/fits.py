"""Pictures of a mean and covariance."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from mvnjax.data.frames import choose_columns
from mvnjax.errors import ValidationError
from mvnjax.models.normal.base import Solution
from mvnjax.models.normal.grouped_solution import GroupedSolution
from mvnjax.models.normal.outliers import Outliers
from mvnjax.models.normal.solution import MVNSolution
from mvnjax.plot.axes import LONGEST_NAME, MISSING, MOST_POINTS, OBSERVED, axes_for, heat_map, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def correlation(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The estimated correlations. For classes with their own covariances, their weighted mean.

    A pair that no row observes is grey.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest(mvnjax.datasets.airquality)
        >>> ax = mvnjax.plot.correlation(fit)
    """
    matrix = solution._observed_correlations() if isinstance(solution, Solution) else solution.correlation_matrix
    title = "Correlations"
    if isinstance(solution, GroupedSolution) and not solution.equal_cov:
        matrix = np.tensordot(solution.priors, matrix, 1)
        title = "Correlations, mean over classes"
    return heat_map(matrix, solution.columns, ax, title, "RdBu_r", -1)


def ellipse(
    solution: MVNSolution, x: Hashable, y: Hashable, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Two columns' observed and filled points, and the ellipse that holds `level` of the fitted normal.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest(mvnjax.datasets.airquality)
        >>> ax = mvnjax.plot.ellipse(fit, 3, 0)
    """
    if not isinstance(solution, MVNSolution) or not 0 < level < 1 or x == y:
        raise ValidationError("The ellipse needs a result of mlest, two different columns and a level between 0 and 1.")
    pair = [solution.columns.index(name) for name in choose_columns(list(solution.columns), [x, y])]
    ax = axes_for(ax, 2)
    rows = solution._sample.rows
    if rows is not None:
        values = rows.values[:: -(-len(rows.values) // MOST_POINTS)]
        points = solution.impute(values)[:, pair]
        filled = np.isnan(values[:, pair]).any(1)
        ax.scatter(
            points[~filled, 0], points[~filled, 1], s=14, color=OBSERVED, alpha=0.6, linewidth=0, label="observed"
        )
        ax.scatter(points[filled, 0], points[filled, 1], s=20, color=MISSING, marker="x", linewidth=1, label="filled")
    sd = np.sqrt(np.diagonal(solution.scatter)[pair])
    angle = np.linspace(0, 2 * np.pi, 200)
    phase = np.arccos(np.clip(solution.correlation_matrix[pair[0], pair[1]], -1, 1))
    squared = -2 * np.log1p(-level)  # the distance within which that share lies
    squared = squared if solution.nu == np.inf else solution.nu * np.expm1(squared / solution.nu)
    outline = np.sqrt(squared) * sd * np.cos(angle[:, None] + [0, phase])
    ax.plot(
        *(solution.muhat[pair] + outline).T,
        color="black",
        linewidth=1,
        label=f"{level:.0%} of the fitted {solution._result.model.name}",
    )
    ax.plot(*solution.muhat[pair], "k+", markersize=10)
    ax.set_xlabel(shortened(x, 60), parse_math=False)
    ax.set_ylabel(shortened(y, 60), parse_math=False)
    ax.legend()
    return ax


def outliers(found: Outliers | MVNSolution, *, most: int = 8, ax: "Axes | None" = None) -> "Axes":
    """Each row's distance from the bulk. The `most` least likely rows are named, with their cell at fault.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest(mvnjax.datasets.airquality, family="t")
        >>> ax = mvnjax.plot.outliers(fit.outliers())
    """
    found = found.outliers() if isinstance(found, MVNSolution) else found
    if not isinstance(found, Outliers):
        raise ValidationError("This plot needs a result of mlest, or of its outliers().")
    ax = axes_for(ax, 2)
    distances = np.sqrt(found._distances)
    shown = np.arange(len(distances))[:: max(1, len(distances) // MOST_POINTS)]
    ax.scatter(shown, distances[shown], s=8, color=OBSERVED, alpha=0.6, linewidth=0, label="rows")
    ax.scatter(found.rows, distances[found.rows], s=16, color=MISSING, label=f"p below {found.level:g}")
    for row, name, column in zip(found.rows[:most], found._names, found.column, strict=False):
        text = f" {shortened(name, LONGEST_NAME)}: {shortened(column, LONGEST_NAME)}"
        side = "right" if row > 0.75 * len(distances) else "left"
        ax.annotate(f"{text} ", (row, distances[row]), ha=side, fontsize=8, parse_math=False)
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="row", ylabel="Mahalanobis distance", ylim=(0, 1.4 * distances.max(initial=1)))
    ax.set_title("Outliers", loc="left")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax


def convergence(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """How far the log likelihood was from its last value, at each iteration.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest(mvnjax.datasets.airquality)
        >>> ax = mvnjax.plot.convergence(fit)
    """
    if len(solution.trace) < 2:
        raise ValidationError("This fit took no iterations, so it has no trace. Fit with algorithm='em' to see one.")
    ax = axes_for(ax, 2)
    gaps = np.abs(solution.trace[-1] - solution.trace)
    floor = np.finfo(float).eps * max(abs(solution.trace[-1]), 1)
    ax.semilogy(np.maximum(gaps, floor), ".-", color=OBSERVED)
    ax.locator_params("x", integer=True)
    title = f"{solution.info['method']}: {'converged' if solution.converged else 'NOT converged'}"
    ax.set(title=title, xlabel="iteration", ylabel="log likelihood still to gain")
    ax.grid(alpha=0.3)
    return ax
