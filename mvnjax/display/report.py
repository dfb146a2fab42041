"""Results laid out for people: facts, tables and notes, as plain text or as HTML."""

import html
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LINE = 100


class Grid(NamedTuple):
    """A table of text whose first column names the rows."""

    caption: str
    header: Sequence[object]
    rows: Sequence[Sequence[object]]


class Report(NamedTuple):
    title: str
    facts: dict[str, str]
    grids: Sequence[Grid] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def _paragraphs(self) -> list[str]:
        return [*self.notes, *(f"Warning: {text}" for text in self.warnings)]

    def text(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [f"{name:<{width}}  {printable(value)}" for name, value in self.facts.items()]
        parts = ["\n".join([self.title, "=" * len(self.title), *facts])]
        parts += [panel for grid in self.grids for panel in _panels(grid)]
        parts += [textwrap.fill(printable(note), _LINE, break_on_hyphens=False) for note in self._paragraphs()]
        return "\n\n".join(parts)

    def html(self) -> str:
        def tag(name: str, content: object) -> str:
            return f"<{name}>{html.escape(str(content))}</{name}>"

        def table(caption: str, header: Sequence[object], rows: Sequence[Sequence[object]]) -> str:
            head = "".join(tag("th", cell) for cell in header)
            body = "".join(
                f"<tr>{tag('th', row[0])}{''.join(tag('td', cell) for cell in row[1:])}</tr>" for row in rows
            )
            return f"<table>{tag('caption', caption)}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"

        parts = [table(self.title, (), list(self.facts.items())), *(table(*grid) for grid in self.grids)]
        return f"<div>{''.join([*parts, *(tag('p', note) for note in self._paragraphs())])}</div>"


class Reported:
    """A result that shows its report when printed and in Jupyter."""

    def _report(self) -> Report:
        raise NotImplementedError

    def summary(self) -> str:
        """The result as plain text, ready to print or paste."""
        return self._report().text()

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._report().html()


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(repr(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cs") else char for char in str(text))


def number(value: float, unit: float | None = None) -> str:
    """A value with the decimals that show five digits of `unit`, by default of itself."""
    unit = abs(value) if unit is None or not unit > 0 else unit
    if not (np.isfinite(value) and np.isfinite(unit) and unit > 0):
        return f"{value:g}"
    if 1e-4 <= unit < 1e10:
        return f"{value:.{max(0, 4 - int(np.floor(np.log10(unit))))}f}"
    return f"{value:.{int(min(15, 4 + np.log10(max(abs(value) / unit, 1))))}e}"


def p_text(p_value: float) -> str:
    """As papers print it. The result itself holds the exact value."""
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3g}"


def p_is(p_value: float) -> str:
    return f"p {'' if p_value < 0.001 else '= '}{p_text(p_value)}"


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _panels(grid: Grid) -> list[str]:
    """The grid as aligned text, in several panels if it is wider than a line."""
    rows = [[printable(cell) for cell in row] for row in (grid.header, *grid.rows)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    panels: list[list[int]] = [[]]
    for j in range(1, len(widths)):
        if panels[-1] and sum(widths[k] + 2 for k in (0, *panels[-1], j)) > _LINE:
            panels.append([])
        panels[-1].append(j)

    def line(row: list[str], panel: list[int]) -> str:
        numbers = "".join(" " * (2 + widths[j] - _width(row[j])) + row[j] for j in panel)
        return (row[0] + " " * (widths[0] - _width(row[0])) + numbers).rstrip()

    def text(panel: list[int]) -> str:
        rule = "-" * (widths[0] + sum(widths[j] + 2 for j in panel))
        body = [line(row, panel) for row in rows[1:] if any(row[j] for j in panel)]
        return "\n".join([*filter(None, [printable(grid.caption)]), line(rows[0], panel), rule, *body])

    return [text(panel) for panel in panels]
