"""What `multiple_impute` returns."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mvnjax.data.refill import stacked
from mvnjax.stored.state import Stored, public


@public
class Imputations(Stored, list[Any]):
    """A list of filled tables, with the `warnings` that were issued for it."""

    warnings: tuple[str, ...] = ()
    _converged: bool = True  # whether the whole table has a maximum
    _holes: dict[Hashable, np.ndarray] = {}  # of each column that has some
    _layout: dict[Hashable, tuple[int, bool]] = {}  # a column's position, and whether it holds categories

    def stacked(self) -> Any:
        """One long table of the same kind. Its first columns, `draw` and `row`, count from 1."""
        return stacked(self)
