"""The path diagram of a fitted model."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mvnjax.display.wording import named, quoted
from mvnjax.errors import ValidationError
from mvnjax.models.sem.solution import SEMSolution
from mvnjax.plot.axes import LONGEST_NAME, shortened
from mvnjax.plot.choices import places_of, shown_parts
from mvnjax.plot.layout import LETTER, Nodes, arcs, curve, label_spots, moved, place, route

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 9  # the size of a name at the diagram's natural size
_STUB = 0.22  # the length of a residual's arrow
_MARGIN = 0.3


class Arrow(NamedTuple):
    points: np.ndarray
    has_two_heads: bool
    is_fixed: bool
    text: str
    spot: np.ndarray | None = None  # of the text


class Diagram(NamedTuple):
    nodes: Nodes
    names: list[str]
    means: dict[int, str]  # of the latent variables that have a free one
    arrows: list[Arrow]

    def corners(self) -> np.ndarray:
        """The lower left and the upper right."""
        centers, halves = self.nodes[:2]
        spots = [arrow.spot for arrow in self.arrows if arrow.spot is not None]
        points = np.vstack([centers - halves, centers + halves, *spots, *(arrow.points for arrow in self.arrows)])
        return np.array([points.min(0) - _MARGIN, points.max(0) + _MARGIN])

    def size(self) -> tuple[float, float]:
        width, height = np.ptp(self.corners(), axis=0)
        return width, height + _MARGIN


def paths(
    solution: SEMSolution,
    *,
    standardised: bool = True,
    group: Hashable | None = None,
    hide: Sequence[str] = (),
    positions: Mapping[str, Sequence[float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The path diagram of a `sem`, in black and white.

    Boxes are columns and ellipses latent variables. A short arrow brings a residual variance, two heads mark a
    covariance, and a fixed term is dashed. Auxiliary columns, intercepts of columns and terms fixed at 0 are left out.

    Args:
        solution: From `sem`.
        standardised: Whether the numbers are. If not, the latent variables also show any free mean or intercept.
        group: Which to draw; by default the first.
        hide: What to leave out: variables, terms such as `"a ~~ b"`, or kinds of term. Those are `covariances`,
            `variances`, `fixed`, and the ones that `sem` takes as `equal`. Without `loadings` the indicators go too.
        positions: `(x, y)` for any of the variables, in inches at the natural size. If they are too near, all
            are multiplied by one factor.
        ax: Where to draw. The letters shrink with the diagram to fit it.

    Examples:
        >>> import mvnjax
        >>> air = dict(zip(["ozone", "sun", "wind", "heat"], mvnjax.datasets.airquality.T))
        >>> ax = mvnjax.plot.paths(mvnjax.sem("heat ~ sun; ozone ~ heat + sun", air))
    """
    if not isinstance(solution, SEMSolution):
        raise ValidationError(f"A path diagram needs the result of sem, but got a {type(solution).__name__}.")
    if group is not None and group not in solution.groups:
        known = f"It has {named(solution.groups, 'group')}" if solution.groups else "Leave out group"
        raise ValidationError(f"The fit has no group {quoted(group)}. {known}.")
    number = 0 if group is None else solution.groups.index(group)
    diagram = diagram_of(solution, standardised, number, hide, positions)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=diagram.size(), layout="constrained")[1]
    title = [*solution.groups[number : number + 1], *["NOT converged"] * (not solution.converged)]
    _draw(diagram, ax, ", ".join(shortened(part, 2 * LONGEST_NAME) for part in title))
    return ax


def diagram_of(
    solution: SEMSolution, standardised: bool = True, group: int = 0, hide: Any = (), positions: Any = None
) -> Diagram:
    table = solution._table
    names, is_shown = shown_parts(table, group, hide)
    node = {name: position for position, name in enumerate(names)}
    values = solution._estimates(standardised, "observed").estimate[group * len(table.terms) :]
    drawn: dict[str, dict[tuple[int, int], tuple[bool, str]]] = {"=~": {}, "~": {}, "~~": {}, "~1": {}}
    for term, value, is_free in compress(zip(table.terms, values, table.is_free[group], strict=False), is_shown):
        if is_free or value:
            left, right = node[term.left], node[term.right or term.left]
            pair = (right, left) if term.operator == "~" else (left, right)
            drawn[term.operator][pair] = not is_free, _written(value, standardised, is_free)
    short = [shortened(name, LONGEST_NAME) for name in names]
    is_latent = np.isin(names, table.roles.latent)
    nodes = place(short, is_latent, list(drawn["=~"]), list(drawn["~"]))
    if places := places_of(positions, names, table.roles.variables):
        nodes = moved(nodes, places)

    directed = drawn["~"] | drawn["=~"]
    arrows = [
        Arrow(route(nodes, pair, 0.2 * (pair[::-1] in directed)), False, *look) for pair, look in directed.items()
    ]
    is_path = table.is_free[group] | (table.fixed[group] != 0)  # a residual stays one if its causes are hidden
    cells = (term.cell for term in compress(table.terms, is_path))
    targets = {node.get(target) for operator, target, _ in cells if operator == "~"}
    has_variance = [(one, one) in drawn["~~"] and (one in targets or not standardised) for one in range(len(names))]
    pairs = [(one, other) for one, other in drawn["~~"] if one != other]
    found = arcs(nodes, pairs, (_STUB + 6 * LETTER) * (nodes.is_last & has_variance))
    arrows += [Arrow(points, True, *drawn["~~"][pair]) for pair, points in zip(pairs, found, strict=True)]
    variances = [
        _variance(nodes, one, arrows, one not in targets, *drawn["~~"][one, one])
        for one in np.flatnonzero(has_variance).tolist()
    ]
    spots = label_spots(nodes, [arrow.points for arrow in arrows], [np.asarray(one.spot) for one in variances])
    arrows = [arrow._replace(spot=spot) for arrow, spot in zip(arrows, spots, strict=True)]
    means = {one: text for (one, _), (_, text) in drawn["~1"].items() if is_latent[one] and not standardised}
    return Diagram(nodes, short, means, arrows + variances)


def _written(value: float, standardised: bool, is_free: bool) -> str:
    is_plain = standardised or (is_free and 0.1 <= abs(value) < 100)
    return (
        (f"{value:z.2f}" if is_plain else f"{value:.{2 if is_free and abs(value) < 1 else 3}g}")
        .replace("-", "−")
        .replace("nan", "n/a")
    )


def _variance(nodes: Nodes, node: int, arrows: list[Arrow], is_loop: bool, is_fixed: bool, text: str) -> Arrow:
    """On the side of the variable where there is most room. A variable that nothing explains has a loop."""
    angles = np.array([0.0]) if nodes.is_last[node] else np.pi / 4 * np.array([2, 6, 3, 5, 1, 7, 4, 0])
    ways = np.c_[np.cos(angles), np.sin(angles)]
    feet = np.array([nodes.edge(node, nodes.centers[node] + way) for way in ways])
    busy = np.vstack([nodes.centers[node], *(arrow.points for arrow in arrows)])
    room = np.linalg.norm((feet + _STUB * ways)[:, None] - busy, axis=-1).min(1).clip(max=0.25)
    foot, way = feet[room.argmax()], ways[room.argmax()]
    spot = foot + _STUB * way + way * [3 * LETTER, 0.09]
    if not is_loop:
        return Arrow(curve(foot + _STUB * way, foot, 0), False, is_fixed, text, spot)
    turn = angles[room.argmax()] + np.linspace(-2.6, 2.6, 25)
    return Arrow(foot + _STUB / 2 * (0.9 * way + np.c_[np.cos(turn), np.sin(turn)]), True, is_fixed, text, spot)


def _draw(diagram: Diagram, ax: "Axes", title: str) -> None:
    from matplotlib.patches import Ellipse, Polygon, Rectangle

    (left, bottom), (right, top) = diagram.corners()
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    room = np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi
    scale = min(1.2 * (room / diagram.size()).min(), 1.0)
    ink: dict[str, Any] = {"color": "black", "linewidth": 0.8 * scale}
    letters: dict[str, Any] = {"ha": "center", "va": "center", "parse_math": False, "zorder": 4}

    def write(spot: Any, text: str, size: float, **more: Any) -> None:
        ax.text(spot[0], spot[1], text, fontsize=size * _POINTS * scale, **letters, **more)

    ax.set_title(title, fontsize=11, parse_math=False)
    for node, (name, center, half, is_round) in enumerate(zip(diagram.names, *diagram.nodes[:3], strict=True)):
        shape = Ellipse(center, *2 * half) if is_round else Rectangle(center - half, *2 * half)
        shape.set(facecolor="white", edgecolor="black", linewidth=scale, zorder=3)
        ax.add_patch(shape)
        lift = np.array([0, 0.07 * (node in diagram.means)])
        write(center + lift, name, 1)
        if node in diagram.means:
            write(center - 1.4 * lift, f"[{diagram.means[node]}]", 0.8)
    for points, has_two_heads, is_fixed, text, spot in diagram.arrows:
        ax.plot(*points.T, linestyle=(0, (4, 2.5)) if is_fixed else "-", **ink)
        for end in [points, points[::-1]][: 1 + has_two_heads]:
            ax.add_patch(Polygon(_head(end), color="black", linewidth=0, zorder=3))
        box = {"facecolor": "white", "edgecolor": "none", "pad": (2.2 if is_fixed else 1) * scale}
        write(spot, text, 0.85, bbox=box)


def _head(points: np.ndarray) -> np.ndarray:
    """A triangle at the last point."""
    back = points[abs(np.linalg.norm(points - points[-1], axis=1) - 0.09)[:-1].argmin()] - points[-1]
    back *= 0.085 / np.linalg.norm(back)
    return np.asarray(points[-1] + [[0, 0], back + 0.33 * back[::-1] * [1, -1], back - 0.33 * back[::-1] * [1, -1]])
