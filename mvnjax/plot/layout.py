"""Where the variables, arrows and labels of a path diagram go. Lengths are inches at the diagram's natural size.

Causes stand left of their effects. The indicators and the last outcomes form one column at the right, and each other
variable stands level with what it points to. A single indicator stands above or below its latent variable, and a
factor of such indicators beyond them.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

LETTER = 0.075  # the width of one
_ROW = 0.38  # between indicators
_APART = 1.15  # between other variables of one column
_GAP = 1.25  # between columns
_BESIDE = 0.95  # between a single indicator and its latent variable
_LANE = 0.3  # between covariances
_CLEAR = 0.1  # between an arrow and a variable that it passes
_ALONG = np.linspace(0, 1, 41)[:, None]

Pair = tuple[int, int]  # from, to
Fans = dict[int, list[int]]  # what each points to


class Nodes(NamedTuple):
    centers: np.ndarray  # (v, 2)
    halves: np.ndarray  # (v, 2): of the width and height
    is_round: np.ndarray
    is_last: np.ndarray  # in the column at the right

    def edge(self, node: int, towards: np.ndarray) -> np.ndarray:
        """The point of its outline in that direction."""
        way = towards - self.centers[node]
        return self.centers[node] + way / np.linalg.norm(way / self.halves[node], 2 if self.is_round[node] else np.inf)

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """(points, v): how far each is outside each variable's box."""
        return np.asarray((abs(points[:, None] - self.centers) - self.halves).max(-1))


def place(names: Sequence[str], is_round: np.ndarray, loadings: list[Pair], regressions: list[Pair]) -> Nodes:
    paths = loadings + regressions
    host_of = _single_indicators(is_round, loadings, paths)
    sources = {source for source, _ in paths}
    fans = {node: _targets(node, paths) for node in sorted(sources - {*host_of.values()})}
    beyond = {node: fan for node, fan in fans.items() if {*fan} <= host_of.keys()}
    behind = {node: fan for node, fan in fans.items() if {*fan} <= beyond.keys()}
    is_inner = np.isin(range(len(names)), [*host_of, *beyond, *behind], invert=True)
    is_last = ~is_round & is_inner & np.isin(range(len(names)), list(sources), invert=True)
    widths = LETTER * np.array([len(name) for name in names]) / 2
    widths = np.where(is_round, np.maximum(1.2 * widths + 0.14, 0.38), widths + 0.12)
    widths[is_last] = widths[is_last].max(initial=0)
    halves = np.column_stack([widths, np.where(is_round, 0.26, 0.135)])
    nodes = Nodes(np.zeros((len(names), 2)), halves, is_round, is_last)
    inner = Nodes(*(part[is_inner] for part in nodes))
    loadings, inner_paths = (among(is_inner, pairs) for pairs in (loadings, paths))
    _stack_last_column(inner, loadings, inner_paths)
    _place_other_columns(inner, loadings, inner_paths, _APART + _BESIDE * bool(host_of))
    factors = {source for source, _ in loadings}
    for node in np.flatnonzero(~inner.is_last).tolist():
        if node not in factors:
            _step_aside(inner, node, inner_paths)
    nodes.centers[is_inner] = inner.centers
    _place_beside(nodes, is_inner, host_of, beyond, behind)
    return nodes


def among(is_kept: np.ndarray, pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs of kept variables, by their numbers among those."""
    number = (np.cumsum(is_kept) - 1).tolist()
    return [(number[one], number[other]) for one, other in pairs if is_kept[one] and is_kept[other]]


def _single_indicators(is_round: np.ndarray, loadings: list[Pair], paths: list[Pair]) -> dict[int, int]:
    """The latent variable of each."""
    counts = Counter(source for source, _ in loadings)
    is_end = [not is_round[node] and not _targets(node, paths) for node in range(len(is_round))]
    return {target: source for source, target in reversed(loadings) if counts[source] == 1 and is_end[target]}


def _place_beside(nodes: Nodes, is_inner: np.ndarray, host_of: dict[int, int], beyond: Fans, behind: Fans) -> None:
    """Each single indicator on the outer side, what points only to such `beyond` them, and its causes `behind`."""
    across, heights = nodes.centers.T
    middle = np.mean(heights[is_inner])
    for node, host in host_of.items():
        side = 1 if heights[host] > middle - 0.01 else -1
        nodes.centers[node] = nodes.centers[host] + [0, side * _BESIDE]
    left = (across - nodes.halves[:, 0])[is_inner].min()
    for fans, outwards in (beyond, _GAP), (behind, 0):
        if members := list(fans):
            levels = np.array([heights[fan].mean() for fan in fans.values()])
            heights[members] = _spread(levels + np.where(levels > middle - 0.01, outwards, -outwards), _APART)
            across[members] = left - nodes.halves[members, 0].max()
            left -= 2 * nodes.halves[members, 0].max() + _GAP


def moved(nodes: Nodes, positions: Mapping[int, np.ndarray]) -> Nodes:
    """With some at distinct places of the user's, which are spread if they are too near. The others give way."""
    given = list(positions)
    centers = nodes.centers.copy()
    centers[given] = list(positions.values())
    needed = nodes.halves[:, None] + nodes.halves + [0.55, 0.1]

    def room() -> np.ndarray:
        return np.where(np.eye(len(centers)), np.inf, (abs(centers[:, None] - centers) / needed).max(-1))

    if np.isfinite(least := room()[np.ix_(given, given)].min()):
        centers[given] *= np.clip(least, 1, 4 if len(given) == len(centers) else np.inf) / least
    is_given = np.isin(range(len(centers)), given)
    is_placed = is_given.copy()
    for node in np.flatnonzero(~is_given):
        while room()[node, is_placed].min() < 0.999:
            centers[node, 1] -= _ROW
        is_placed[node] = True
    return nodes._replace(centers=centers, is_last=nodes.is_last & ~is_given)


def _stack_last_column(nodes: Nodes, loadings: list[Pair], paths: list[Pair]) -> None:
    """From the top down, with more room where a new factor begins or several arrows end."""
    factor_of = {target: source for source, target in reversed(loadings)}
    arrows = Counter(target for _, target in paths)
    for above, node in pairwise(np.flatnonzero(nodes.is_last).tolist()):
        is_plain = arrows[node] == 1 and factor_of.get(above) == factor_of.get(node)
        rows = 2.4 if node not in factor_of else 1 if is_plain else 1.6
        nodes.centers[node, 1] = nodes.centers[above, 1] - _ROW * rows


def _place_other_columns(nodes: Nodes, loadings: list[Pair], paths: list[Pair], apart: float) -> None:
    """From right to left, each variable level with its indicators, or else with all that it points to."""
    across, heights = nodes.centers.T
    columns = np.where(nodes.is_last, -1, _columns(len(across), paths))
    left = -nodes.halves[nodes.is_last, 0].max(initial=0)
    for column in np.unique(columns[~nodes.is_last])[::-1]:
        members = np.flatnonzero(columns == column)
        fans = [_targets(node, loadings) or _targets(node, paths) for node in members.tolist()]
        wanted = [heights[fan].mean() if fan else heights.min() - _APART for fan in fans]
        heights[members] = _spread(np.array(wanted), apart)
        reach = max(abs(heights[fan] - heights[node]).max(initial=0) for node, fan in zip(members, fans, strict=True))
        width = nodes.halves[members, 0].max()
        across[members] = left - max(_GAP, 0.6 * reach) - width
        left = across[members[0]] - width


def _targets(node: int, paths: list[Pair]) -> list[int]:
    return [target for source, target in paths if source == node]


def _columns(v: int, paths: list[Pair]) -> np.ndarray:
    """The longest chain of arrows into each variable, without those that close a loop."""
    columns = np.zeros(v, int)
    is_placed = np.zeros(v, bool)
    into = np.zeros((v, v), bool)
    for source, target in paths:
        into[target, source] = True
    while not is_placed.all():
        waiting = np.where(is_placed, np.inf, (into & ~is_placed).sum(1) - 0.5 * into[~is_placed].any(0))
        node = waiting.argmin()
        columns[node] = columns[into[node] & is_placed].max(initial=-1) + 1
        is_placed[node] = True
    return columns


def _spread(wanted: np.ndarray, apart: float) -> np.ndarray:
    """The nearest heights that keep the variables of one column apart."""
    from scipy.optimize import isotonic_regression

    order = np.argsort(-wanted.round(6), kind="stable")
    steps = apart * np.arange(len(wanted))
    return (isotonic_regression(wanted[order] + steps, increasing=False).x - steps)[np.argsort(order)]


def _step_aside(nodes: Nodes, node: int, paths: list[Pair]) -> None:
    """Out of the way of the arrows that pass it, as a mediator stands above the direct path."""
    lines = [curve(nodes.centers[one], nodes.centers[other], 0) for one, other in paths if node not in (one, other)]
    mates = nodes.centers[(nodes.centers[:, 0] == nodes.centers[node, 0]) & (np.arange(len(nodes.centers)) != node), 1]
    height = nodes.centers[node, 1]
    for shift in 0, 0.9, -0.9, 1.5, -1.5, 0:
        nodes.centers[node, 1] = height + shift
        is_clear = all(nodes.clearance(line)[:, node].min() > 2 * _CLEAR for line in lines)
        if is_clear and abs(mates - height - shift).min(initial=1) > 0.7:
            return


def curve(start: np.ndarray, end: np.ndarray, bulge: float) -> np.ndarray:
    """Points of a parabola whose middle lies so far to the left of the straight way."""
    way = end - start
    side = np.array([-way[1], way[0]]) / np.linalg.norm(way)
    return np.asarray(start + _ALONG * way + 4 * _ALONG * (1 - _ALONG) * bulge * side)


def route(nodes: Nodes, pair: Pair, least: float = 0.0) -> np.ndarray:
    """An arrow from outline to outline, bent by at least `least`, and more if it would cross a variable."""
    source, target = pair
    end = nodes.centers[target] - [nodes.halves[target, 0] * nodes.is_last[target], 0]
    others = np.isin(np.arange(len(nodes.centers)), pair, invert=True)
    tried = []
    for bulge in (least + step * side for step in np.arange(0, 1.6, 0.15) for side in ((1,) if least else (-1, 1))):
        rough = curve(nodes.centers[source], end, bulge)
        tip = end if nodes.is_last[target] else nodes.edge(target, rough[-8])
        points = curve(nodes.edge(source, rough[7]), tip, 0.8 * bulge)
        room = nodes.clearance(points)[:, others & ~nodes.is_last].min(initial=1)
        if room > _CLEAR:
            return points
        tried.append((room, points))
    return max(tried, key=lambda found: found[0])[1]


def arcs(nodes: Nodes, pairs: list[Pair], beyond: np.ndarray) -> list[np.ndarray]:
    """For covariances. In the outer columns they bulge outwards, from so far `beyond` each variable.

    Each takes the innermost lane that is free along its span, the short ones first.
    """
    across, heights = nodes.centers.T
    taken: list[tuple[float, float, float, int]] = []
    found = {}
    for pair in sorted(pairs, key=lambda pair: np.ptp(heights[list(pair)])):
        lower, upper = sorted(pair, key=heights.__getitem__)
        is_outer = nodes.is_last[lower] or across[lower] == across.min()
        if across[lower] != across[upper] or not is_outer:
            found[pair] = route(
                nodes, pair if nodes.is_last[pair[1]] else pair[::-1], 0.5 if across[lower] != across[upper] else 0.15
            )
            continue
        span = across[lower], heights[lower], heights[upper]
        busy = {lane for x, low, high, lane in taken if x == span[0] and low < span[2] and high > span[1]}
        lane = min(set(range(len(busy) + 1)) - busy)
        taken.append((*span, lane))
        side = 1 if nodes.is_last[lower] else -1
        start, end = (
            nodes.centers[node] + [side * (nodes.halves[node, 0] + beyond[node]), 0] for node in (lower, upper)
        )
        reach = side * (0.35 + _LANE * lane) * np.sin(np.pi * _ALONG) ** 1.3
        found[pair] = start + (1 - np.cos(np.pi * _ALONG)) / 2 * (end - start) + reach * [1, 0]
    return [found[pair] for pair in pairs]


def label_spots(nodes: Nodes, lines: list[np.ndarray], taken: list[np.ndarray]) -> list[np.ndarray]:
    """For each line in turn, a point near its middle with room for a number, clear of what is `taken` already."""
    spots = list(taken)
    half = np.array([2.6 * LETTER, 0.075])
    for number, line in enumerate(lines):
        choices = line[8:-6]
        others = np.concatenate([np.full((1, 2), np.inf), *lines[:number], *lines[number + 1 :]])
        others = others[(abs(others - choices.mean(0)) < np.ptp(choices, axis=0) + 0.4).all(1)]
        from_lines = (abs(choices[:, None] - others) / half).max(-1).min(1, initial=1.2)
        from_labels = (abs(choices[:, None] - np.reshape(spots, (-1, 2))) / half).max(-1).min(1, initial=2.2)
        from_nodes = nodes.clearance(choices).min(1).clip(max=0.2)
        off_middle = abs(_ALONG[8:-6, 0] - 0.55)
        spots.append(choices[(from_lines + 3 * from_labels + 10 * from_nodes - 1.5 * off_middle).argmax()])
    return spots[len(taken) :]
