"""Pictures of a table's holes, and of what was drawn for them."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import ListedColormap

from mvnjax.data.categories import factor_of, level_name
from mvnjax.data.design import table_of
from mvnjax.data.frames import column_of
from mvnjax.data.series import cells
from mvnjax.data.types import TableLike
from mvnjax.display.wording import named
from mvnjax.errors import ValidationError
from mvnjax.inference.imputations import Imputations
from mvnjax.models.normal.base import Solution
from mvnjax.models.normal.missingness.patterns import analyze_patterns
from mvnjax.patterns.columns import count_pairs
from mvnjax.plot.axes import MISSING, OBSERVED, axes_for, heat_map, name_ticks, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWS = 20


def patterns(data: TableLike, *, most: int = 30, ax: "Axes | None" = None) -> "Axes":
    """The `most` commonest patterns of missing cells, one per line, with their numbers of rows.

    Examples:
        >>> import mvnjax
        >>> ax = mvnjax.plot.patterns(mvnjax.datasets.airquality)
    """
    found = analyze_patterns(data)
    shown = found[:most]
    columns = found[0]._table.columns
    ax = axes_for(ax, max(len(columns), len(shown) // 2))
    colours = ListedColormap([MISSING, OBSERVED])
    edges = np.arange(len(columns) + 1) - 0.5, np.arange(len(shown) + 1) - 0.5
    vectors = [one.pattern_vector for one in shown]
    ax.pcolormesh(*edges, vectors, cmap=colours, vmin=0, vmax=1, edgecolor="white", linewidth=min(1, 20 / len(columns)))
    ax.set_yticks(range(len(shown)), [f"{one.n_cases:,}" for one in shown])
    share = f"\nthe {len(shown)} commonest of {len(found):,}" * (len(found) > len(shown))
    ax.set(title=f"Patterns (orange is missing){share}", ylabel="rows", ylim=(len(shown) - 0.5, -0.5))
    name_ticks(ax, columns, "x")
    return ax


def coverage(data: TableLike, *, ax: "Axes | None" = None) -> "Axes":
    """The share of rows that observe each pair of columns, for a table or a fit. Red is never.

    Examples:
        >>> import mvnjax
        >>> ax = mvnjax.plot.coverage(mvnjax.datasets.airquality)
    """
    if isinstance(data, Solution):
        shares = data.coverage
        columns = data.columns
    else:
        table = table_of(data, any_type=True)
        n = len(table.values)
        columns = table.columns
        shares = np.asarray(count_pairs(~np.isnan(table.values), np.ones(n))) / n
    ax = heat_map(shares, columns, ax, "Share of rows that observe both", "Blues", 1e-300)
    ax.images[-1].set_cmap(ax.images[-1].get_cmap().with_extremes(under="#cc3311"))
    return ax


def imputations(tables: Imputations, column: Hashable | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A column's observed values beside each table's drawn ones; by default the column with the most holes.

    They may well differ, since the rows with holes may be of another kind. Look for values that cannot be.

    Examples:
        >>> import mvnjax
        >>> tables = mvnjax.multiple_impute(mvnjax.datasets.airquality[:, [0, 3]], m=5, kinds={0: "log"})
        >>> ax = mvnjax.plot.imputations(tables)
    """
    holes = tables._holes if isinstance(tables, Imputations) else {}
    if not holes or (column is not None and column not in holes):
        drawn = f" Cells were drawn in {named(holes)}." if holes else ""
        raise ValidationError(f"This plot needs a result of multiple_impute, and a column that it filled.{drawn}")
    column = max(holes, key=lambda label: holes[label].sum()) if column is None else column
    position, is_category = tables._layout[column]
    versions = [table[:, position] if isinstance(table, np.ndarray) else column_of(table, column) for table in tables]
    ax = axes_for(ax, 2)
    missing = holes[column]
    if is_category:
        factors = list(map(factor_of, versions))
        levels = list(dict.fromkeys(level for factor in factors for level in factor.levels))
        values = np.array([factor.recoded(levels) for factor in factors])
        edges = np.arange(len(levels) + 1) - 0.5
        name_ticks(ax, list(map(level_name, levels)), "x")
    else:
        values = np.array([cells(one) for one in versions], float)
        edges = np.histogram_bin_edges(values, int(np.clip(missing.sum() ** 0.5, 10, 40)))

    def shares(cells: np.ndarray) -> np.ndarray:
        return np.histogram(cells, edges)[0] / max(cells.size, 1)

    ax.stairs(shares(values[0, ~missing]), edges, fill=True, color=OBSERVED, alpha=0.5, label="observed")
    for one in values[:_MOST_DRAWS]:
        ax.stairs(shares(one[missing]), edges, color=MISSING, alpha=0.25, linewidth=0.6)
    ax.stairs(shares(values[:, missing]), edges, color=MISSING, linewidth=2, label="drawn")
    ax.set_xlabel(shortened(column, 60), parse_math=False)
    ax.set_ylabel("share of cells")
    ax.legend()
    return ax
