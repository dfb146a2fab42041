"""What goes into a file's missing cells."""

from typing import NamedTuple

import numpy as np

from mvnjax.data.files.cells import PLAIN


class Fill(NamedTuple):
    """For one column: numbers, or for categories the rows to copy each cell from."""

    rows: np.ndarray
    values: np.ndarray
    is_copy: bool = False
    unit: str = PLAIN

    def spelled(self, number: float, decimal: str = ".") -> str:
        return self.unit.format(repr(float(number)).replace(".", decimal))


Fills = dict[int, Fill]  # by the column's position in the file
