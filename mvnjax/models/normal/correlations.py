"""The correlations as a labelled table."""

from dataclasses import replace

import numpy as np

from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Estimates, estimates, t_figures
from mvnjax.models.normal.standard_errors import StandardErrors


@np.errstate(divide="ignore", invalid="ignore")  # collinear columns correlate by 1
def correlation_table(rho: np.ndarray, errors: StandardErrors, level: float) -> Estimates:
    p = rho.shape[-1]
    if p < 2:
        raise ValidationError("A correlation needs two columns, and the fit has one. Add columns.")
    first, second = np.triu_indices(p, 1)
    names = [(errors.columns[i], errors.columns[j]) for i, j in zip(first, second, strict=True)]
    pairs = (..., first, second)
    values = rho[pairs]
    error = errors.correlation[pairs]
    lower, upper = errors.confidence_intervals(level).correlation
    p_value = t_figures(np.arctanh(values), error / (1 - values**2), np.inf, level)[-1]
    table = estimates("Correlations", names, values, error**2, np.inf, level)
    return replace(table, lower=lower[pairs], upper=upper[pairs], p_value=p_value)
