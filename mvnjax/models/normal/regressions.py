"""A regression's columns, as a user names them, and its labelled table."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from mvnjax.data.frames import choose_columns
from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Coefficients, estimates
from mvnjax.inference.regression import Regression


class Roles(NamedTuple):
    names: Sequence[Hashable]  # the outcome, and then the predictors
    y: int
    x: list[int]

    @classmethod
    def of(cls, columns: Sequence[Hashable], outcome: Hashable, predictors: Sequence[Hashable] | None) -> "Roles":
        labels = list(columns)
        others = [label for label in labels if label != outcome] if predictors is None else predictors
        names = choose_columns(labels, [outcome, *([others] if isinstance(others, str | Integral) else others)])
        y, *x = map(labels.index, names)
        if not x:
            raise ValidationError("A regression needs at least one predictor besides the outcome.")
        return cls(names, y, x)

    def table(self, found: Regression, standardised: bool, level: float) -> Coefficients:
        title = f"{'Standardised regression' if standardised else 'Regression'} of {self.names[0]}"
        table = estimates(title, ["Intercept", *self.names[1:]], found.coefficients, found.cov, np.inf, level)
        r_squared, error = (part if np.ndim(part) else float(part) for part in found[2:])
        return Coefficients(**vars(table), r_squared=r_squared, r_squared_error=error)
