"""`ridge="auto"`: the number of prior rows that predicts held-out rows best."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from mvnjax.batches.chunks import Task
from mvnjax.batches.fit import fit_task
from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.engines.backend import Backend
from mvnjax.errors import ValidationError
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalModel
from mvnjax.models.normal.folds import N_FOLDS, deal
from mvnjax.patterns.batch import Batch
from mvnjax.patterns.build import build_blocks
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.table import Table
from mvnjax.solvers.em import EM
from mvnjax.solvers.interface import as_ridge, is_auto
from mvnjax.system.memory import require_memory
from mvnjax.system.threads import serial_blas

Ridge = float | Literal["auto"]

_RANGE = 1e-6, 1e3  # per row
_FIRST_STEP, _CLOSE, _NARROW = np.log([2, 1.3, 6])  # of the logarithm
_GROWTH = 1.3
_NO_GAIN = 0.01  # in the held-out log likelihood


def checked_ridge(ridge: Ridge) -> Ridge:
    return "auto" if is_auto(ridge) else as_ridge(ridge)


def with_ridge(
    model: NormalModel, ridge: Ridge, sample: Sample, progress: Progress | None = None, apart: bool = False
) -> NormalModel:
    """The model with this ridge, or with the chosen one. Classes that are fitted `apart` share one."""
    return replace(model, ridge=_chosen(model, sample, progress, apart) if ridge == "auto" else float(ridge))


def _chosen(model: NormalModel, sample: Sample, progress: Progress | None, apart: bool) -> float:
    if sample.is_streamed:
        raise ValidationError("ridge='auto' holds out rows, but this table kept only their sums. Give ridge= a number.")
    require_memory(
        N_FOLDS * EM.floats_needed(sample.p, 1), f"Choosing a ridge for {sample.p:,} columns", "Use mlest_factors."
    )
    table = sample.table.select(sample.runs.order)
    parts = [(table, sample.n_classes)]
    if apart:
        classes = np.asarray(table.classes)
        parts = [(table.select(classes == g)._replace(classes=None), 1) for g in range(sample.n_classes)]
    folds = [_Validation(*dealt, n_classes, model) for part, n_classes in parts if (dealt := deal(part))]
    if not folds:
        raise ValidationError(f"There are too few rows to hold out {N_FOLDS} folds. Give ridge= a number, such as 1.")

    @cache
    def score(logarithm: float) -> float:
        if progress is not None:
            progress.update(f"trying ridge {np.exp(logarithm):.3g}")
        return sum(part.held_out_loglik(np.exp(logarithm)) for part in folds)

    low, high = np.log(np.multiply(_RANGE, sample.n))
    with np.errstate(all="ignore"), serial_blas():  # once, and not for each batch of folds
        best = _highest(score, float(np.clip(np.log(sample.p), low, high)), low, high)
    return float(f"{np.exp(best):.3g}")


def _highest(score: Callable[[float], float], start: float, low: float, high: float) -> float:
    """Walk uphill in growing steps until the score falls, and then take the tops of parabolas."""
    behind, here = sorted([start, start - _FIRST_STEP if start - _FIRST_STEP > low else start + _FIRST_STEP], key=score)
    while score(ahead := float(np.clip(here + _GROWTH * (here - behind), low, high))) > score(here) + _NO_GAIN:
        behind = here
        here = ahead
    points = sorted([behind, here, ahead])
    for _ in range(3):
        values = [score(point) for point in points]
        if len(set(points)) < 3 or not np.isfinite(values).all() or values[1] <= max(values[0], values[2]):
            break
        curvature, slope, _ = np.polyfit(points, values, 2)
        if abs((top := -slope / (2 * curvature)) - points[1]) < _CLOSE:
            if points[2] - points[0] < _NARROW:
                return top
            top = (points[0] + points[1]) / 2  # the score falls faster on the left, so a wide parabola peaks too late
        points = sorted([*points, top])
        points = points[:3] if score(points[1]) > score(points[2]) else points[1:]
    return max(points, key=score)


class _Validation:
    """A table without each fold in turn, on the axis of problems. Each fit starts from the nearest earlier one."""

    def __init__(self, table: Table, held_out: np.ndarray, n_classes: int, model: NormalModel) -> None:
        self._batch = Batch.of_weightings(table, np.asarray(table.weights) - held_out, n_classes)
        self._solver = EM(tol=min(3e-2, 3 / len(table.values)), max_iter=60)
        self._model = model
        self._starts: dict[float, Moments] = {}
        self._folds = [
            build_blocks(NUMPY, table._replace(weights=weights).select(weights > 0), model.reading, n_classes)
            for weights in held_out
        ]

    def held_out_loglik(self, ridge: float) -> float:
        """The log likelihood of each fold under the fit to the others, up to a constant."""
        nearest = min(self._starts, key=lambda tried: abs(np.log(tried / ridge)), default=0.0)
        model = replace(self._model, ridge=ridge).repeated(N_FOLDS)
        fits = fit_task(Task(self._batch, self._solver, model, self._starts.get(nearest)), Backend()).parameters
        self._starts[ridge] = Moments(fits.mean, fits.scatter)
        total = sum(self._model.loglik(fits._make(fit), fold) for fold, *fit in zip(self._folds, *fits, strict=True))
        return total if np.isfinite(total) else -np.inf
