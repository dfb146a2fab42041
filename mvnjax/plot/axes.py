"""What the pictures share: axes, colours and names."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.display.report import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OBSERVED, MISSING = "#4477aa", "#ee7733"
LONGEST_NAME = 24
MOST_POINTS = 5000
_MOST_NAMES = 60
_MOST_ANNOTATED = 10


def figure_size(p: int) -> tuple[float, float]:
    """The width and height in inches at which a picture of p columns is readable.

    Examples:
        >>> import mvnjax
        >>> mvnjax.plot.figure_size(30)
        (8.0, 7.0)
    """
    side = min(max(4.8, 2.5 + 0.15 * p), 12)
    return side + 1, side


def axes_for(ax: "Axes | None", p: int) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=figure_size(p), layout="constrained")[1]


def heat_map(
    matrix: np.ndarray, columns: Sequence[Hashable], ax: "Axes | None", title: str, colours: str, least: float
) -> "Axes":
    ax = axes_for(ax, len(columns))
    image = ax.imshow(matrix, cmap=colours, vmin=least, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    ax.set_title(title)
    ax.set_facecolor("0.6")  # it shows where the matrix is NaN
    name_ticks(ax, columns, "xy")
    if len(columns) <= _MOST_ANNOTATED:
        for (i, j), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            text = "n/a" if np.isnan(value) else f"{value:.2f}"
            ax.text(j, i, text, ha="center", va="center", fontsize=min(9, 60 / len(columns)), color=colour)
    return ax


def name_ticks(ax: "Axes", columns: Sequence[Hashable], axes: str, most: int = _MOST_NAMES) -> None:
    ticks = range(0, len(columns), -(-len(columns) // most))
    names = [shortened(columns[j], LONGEST_NAME) for j in ticks]
    style: dict[str, Any] = {"parse_math": False, "fontsize": 9 if len(ticks) <= 20 else 7}
    ax.set_xticks(ticks, names, rotation=90 if max(map(len, names)) > 2 else 0, **style)
    if "y" in axes:
        ax.set_yticks(ticks, names, **style)


def shortened(name: Hashable, most: int) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
