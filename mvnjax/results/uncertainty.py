"""The standard errors of a fitted sample, with the checks that they need."""

import numpy as np

from mvnjax.engines import Engine
from mvnjax.errors import ValidationError
from mvnjax.inference.information import WEIGHT_POWERS, check_kind
from mvnjax.inference.sampling import floats_needed, sampling_spread
from mvnjax.memory import require_memory
from mvnjax.patterns.sample import Sample
from mvnjax.results.estimate import Estimate
from mvnjax.results.standard_errors import StandardErrors, collect


def standard_errors(
    engine: Engine, kind: str, sample: Sample, result: Estimate, ridge: float, slope: float, at_limit: bool
) -> StandardErrors:
    """All NaN if there is no maximum. `slope` is the gradient norm."""
    mean = result.mean[0] if sample.table.classes is None else result.mean
    if result.status == "singular" and not at_limit:
        size = mean.size + sample.p * (sample.p + 1) // 2
        return collect(kind, sample.columns, mean, result.cov, np.full((size, 1), np.nan), np.zeros((size, 0)))
    spread = sampling_spread(engine, kind, sample, max(ridge, result.limit), result.mean, result.cov, slope)
    return collect(kind, sample.columns, mean, result.cov, *spread)


def check_request(kind: str, sample: Sample, result: Estimate) -> None:
    check_kind(kind)
    if result.info["algorithm"] == "dper":
        raise ValidationError("Standard errors need the joint maximum, which DPER is not. Fit with algorithm='em'.")
    if kind in WEIGHT_POWERS:
        sample.require_rows(f"A {kind} standard error")
    require_memory(floats_needed(sample.p, sample.n_classes), f"The information matrix of {sample.p:,} columns")
