"""The standard errors of a fitted sample, with the checks that they need."""

import numpy as np

from mvnjax.api.job import Estimate
from mvnjax.api.sample import Sample
from mvnjax.core.prepare import row_blocks
from mvnjax.core.problem import Problem
from mvnjax.errors import ValidationError
from mvnjax.inference.standard_errors import KINDS, StandardErrors, collect, floats_needed, sampling_root
from mvnjax.memory import require_memory
from mvnjax.wording import listed


def standard_errors(kind: str, sample: Sample, result: Estimate, ridge: float, slope: float) -> StandardErrors:
    """All NaN if there is no maximum. `slope` is the gradient norm."""
    mean = result.mean[0] if sample.table.classes is None else result.mean
    if result.status == "singular":
        size = mean.size + sample.p * (sample.p + 1) // 2
        with np.errstate(invalid="ignore"):
            return collect(kind, sample.columns, mean, result.cov, np.full((size, 1), np.nan), np.zeros((size, 0)))
    rows = None
    if kind == "sandwich":
        rows = row_blocks(sample.table, ~np.isnan(sample.table.values), sample.n_classes, np.dtype(float))[0]
    root, flat = sampling_root(kind, Problem(sample.blocks, np.float64(ridge)), result.mean, result.cov, slope, rows)
    return collect(kind, sample.columns, mean, result.cov, root, flat)


def check_request(kind: str, sample: Sample, result: Estimate) -> None:
    if kind not in KINDS:
        raise ValidationError(f"Unknown kind of standard error {kind!r}. The choices are {listed(KINDS)}.")
    if result.info["algorithm"] == "dper":
        raise ValidationError("Standard errors need the joint maximum, which DPER is not. Fit with algorithm='em'.")
    if kind == "sandwich":
        sample.require_rows("A sandwich standard error")
    require_memory(floats_needed(sample.p, sample.n_classes), f"The information matrix of {sample.p:,} columns")
