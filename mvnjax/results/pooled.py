"""Rubin's rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvnjax.errors import ValidationError
from mvnjax.report import Grid, Report, Reported, number
from mvnjax.stored import Stored, public

_LEAST_SHARE = 1e-4  # of the variance that is due to missing cells; keeps df finite, as in R's mice


@public
@dataclass(frozen=True, eq=False)
class PooledEstimate(Stored, Reported):
    """The result of `pool`. Each member is a number, or an array shaped like one estimate.

    Attributes:
        estimate: The mean of the estimates.
        standard_error: From the variance within the imputations and between them.
        df: The degrees of freedom of Barnard and Rubin (1999).
        lower: The lower limit of the 95% interval.
        upper: The upper limit.
        p_value: Two-sided, for the hypothesis that the true value is 0.
        fraction_missing_information: The share of the information that the missing cells cost.
    """

    estimate: Any
    standard_error: Any
    df: Any
    lower: Any
    upper: Any
    p_value: Any
    fraction_missing_information: Any

    def _report(self) -> Report:
        rows = [
            [i, *(number(v, error) for v in (value, error, lower, upper)), f"{df:.4g}", f"{p:.3g}", f"{lost:.3f}"]
            for i, (value, error, df, lower, upper, p, lost) in enumerate(
                zip(*map(np.ravel, vars(self).values()), strict=True)
            )
        ]
        header = ["", "Estimate", "SE", "Lower 95%", "Upper 95%", "df", "p", "Missing information"]
        return Report("Pooled estimate", {}, [Grid("", header, rows)])


def pool(estimates: Any, variances: Any, df_complete: float | None = None) -> PooledEstimate:
    """Combine the analyses of m imputed tables by Rubin's rules.

    Args:
        estimates: (m,) or (m, k).
        variances: Their squared standard errors in the same shape, or (m, k, k) covariance matrices.
        df_complete: The analysis's degrees of freedom had no cell been missing, such as n − k for a
            regression. None means a large sample.
    """
    from scipy.special import stdtr, stdtrit

    estimates, variances = _checked(estimates, variances)
    if df_complete is not None and not df_complete > 0:
        raise ValidationError(f"df_complete must be positive, or None for a large sample, but got {df_complete!r}.")
    m, estimate = len(estimates), estimates.mean(0)
    between = (1 + 1 / m) * estimates.var(0, ddof=1)
    total = variances.mean(0) + between
    with np.errstate(divide="ignore", invalid="ignore"):  # an analysis may have no variance at all
        share = np.nan_to_num(between / total)
        floored = np.maximum(share, _LEAST_SHARE)
        df = (m - 1) / floored**2
        if df_complete is not None and np.isfinite(df_complete):
            df = 1 / (1 / df + (df_complete + 3) / ((df_complete + 1) * df_complete * (1 - floored)))
        error = np.sqrt(total)
        reach, p_value = stdtrit(df, 0.975) * error, 2 * stdtr(df, -np.abs(estimate) / error)
    figures = estimate, error, df, estimate - reach, estimate + reach, p_value, share + (1 - share) * 2 / (df + 3)
    return PooledEstimate(*(float(figure) if estimates.ndim == 1 else figure for figure in figures))


def _checked(estimates: Any, variances: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        estimates, variances = np.asarray(estimates, float), np.asarray(variances, float)
    except (TypeError, ValueError) as error:
        raise ValidationError("estimates and variances must be arrays of numbers, one entry per imputation.") from error
    if estimates.ndim == 2 and variances.shape == estimates.shape + estimates.shape[1:]:
        variances = np.diagonal(variances, axis1=1, axis2=2)
    if estimates.shape != variances.shape:
        raise ValidationError(
            f"estimates has shape {estimates.shape} but variances {variances.shape}. They must match."
        )
    if not estimates.ndim or len(estimates) < 2:
        raise ValidationError("Pooling needs the results of at least 2 imputations, along the first axis.")
    if not (np.isfinite(estimates).all() and np.isfinite(variances).all() and (variances >= 0).all()):
        raise ValidationError("The estimates must be finite, and the variances finite and not negative.")
    return estimates, variances
