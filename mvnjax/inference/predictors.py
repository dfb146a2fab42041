"""Two-sample t tests of each column, between the rows that miss another and those that do not."""

from typing import NamedTuple

import numpy as np

_LEAST_SIDE = 5  # rows


class Differences(NamedTuple):
    """One entry for each pair that can be tested."""

    holes: np.ndarray  # the column whose holes part the rows
    predictor: np.ndarray
    estimate: np.ndarray  # the predictor's mean at the holes, less its mean elsewhere
    variance: np.ndarray  # pooled, since under MCAR both sides have one distribution
    df: np.ndarray


@np.errstate(divide="ignore", invalid="ignore")
def mean_differences(values: np.ndarray, predicts: np.ndarray) -> Differences:
    """`predicts` says which columns may be predictors."""
    missing = np.isnan(values)
    seen = (~missing).astype(float)
    counts = (~missing).sum(0)
    centred = np.where(missing, 0, values - np.fmax.reduce(values))
    centred -= seen * np.nan_to_num(centred.sum(0) / counts)
    sizes = missing.T @ seen
    sums = missing.T @ centred
    squares = (centred**2).sum(0)
    testable = (np.minimum(sizes, counts - sizes) >= _LEAST_SIDE) & predicts & (squares > 0)
    holes, predictor = np.nonzero(testable)
    scale = (1 / sizes + 1 / (counts - sizes))[testable]
    df = counts[predictor] - 2.0
    estimate = sums[testable] * scale
    return Differences(holes, predictor, estimate, (squares[predictor] - estimate**2 / scale).clip(0) / df * scale, df)
