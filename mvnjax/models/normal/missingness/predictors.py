"""What `missingness_predictors` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mvnjax.display.plain import plain
from mvnjax.display.report import Grid, Report, Reported, p_text
from mvnjax.display.wording import counted
from mvnjax.inference.estimates import Estimates, t_figures
from mvnjax.inference.predictors import Differences
from mvnjax.stored.state import Stored, public

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SHOWN = 10


@public
@dataclass(frozen=True, eq=False)
class MissingnessPredictors(Stored, Reported):
    """The result of `missingness_predictors`. The pairs are in order, the strongest first.

    Attributes:
        p_value: For the hypothesis that no column predicts any holes, by Bonferroni's bound; 1 with no pair to test.
        predictors: Each pair's predictor.
        holes: The column whose holes it may predict.
        differences: The predictor's mean at those holes less its mean elsewhere, with each pair's own p-value.
    """

    p_value: float
    predictors: tuple[Hashable, ...]
    holes: tuple[Hashable, ...]
    differences: Estimates

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values."""
        return plain(vars(self) | {"differences": self.differences.to_dict()})

    def to_frame(self) -> "DataFrame":
        """The pairs as a pandas frame."""
        return self.differences.to_frame().assign(predictor=self.predictors, holes=self.holes)

    def _report(self) -> Report:
        title = "Predictors of missing cells"
        count = len(self.holes)
        if not count:
            return Report(title, {}, notes=["There is nothing to test: no pair has five rows on each side."])
        _, header, rows = self.differences._grid()
        grid = Grid("Mean at the holes less the mean elsewhere, strongest first", header, rows[:_MOST_SHOWN])
        return Report(title, {"Predictors' p-value": f"{p_text(self.p_value)}, over {counted(count, 'pair')}"}, [grid])


def ranked(columns: Sequence[Hashable], found: Differences) -> MissingnessPredictors:
    figures = t_figures(found.estimate, np.sqrt(found.variance), found.df, 0.95)
    order = np.argsort(figures[-1], kind="stable")
    holes, predictors = (tuple(columns[j] for j in part[order]) for part in found[:2])
    names = tuple(f"{one} where {other} is missing" for one, other in zip(predictors, holes, strict=True))
    table = Estimates(*(figure[order] for figure in figures), names=names, _title="Differences of means")
    return MissingnessPredictors(
        float(min(1, len(order) * table.p_value[0])) if names else 1.0, predictors, holes, table
    )
