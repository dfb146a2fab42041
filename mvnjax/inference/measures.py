"""How well a model of the mean and covariance fits, beside the free model and a baseline. The keys are lavaan's."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.arrays import outer, standard_deviations
from mvnjax.inference.scored import Scored
from mvnjax.patterns.pattern_blocks import PatternBlocks

NO_FREE_MAXIMUM = (
    "A free covariance has no maximum here, because columns are collinear or too few rows observe them together. "
    "So chi-square and the measures that rest on it are NaN. The model's own estimate is a maximum."
)
_CLOSE = 0.05  # the RMSEA of a close fit (Browne and Cudeck 1992)


class Reference(NamedTuple):
    """Log likelihoods without the 2π term."""

    free_loglik: float
    baseline_loglik: float
    baseline_df: float


NO_REFERENCE = Reference(np.nan, np.nan, np.nan)


def independence_loglik(blocks: PatternBlocks) -> float:
    """The maximum for one class whose columns are independent."""
    values, observed, weights, _ = blocks.rows()
    columns = blocks.columns
    counts = columns.counts[0]
    variances = weights @ ((values - columns.means) * observed) ** 2 / counts
    return float(-counts @ (np.log(variances) + 1) / 2 - columns.log_jacobian())


def srmr(free_mean: np.ndarray, free_cov: np.ndarray, mean: np.ndarray, cov: np.ndarray, seen: np.ndarray) -> float:
    """The root mean square of the residual means and covariances that are `seen`, in the free standard deviations."""
    sd = standard_deviations(free_cov)
    residuals = [((free_mean - mean) / sd)[np.diagonal(seen)], ((free_cov - cov) / outer(sd))[np.tril(seen)]]
    return float(np.sqrt(np.mean(np.concatenate(residuals) ** 2)))


def chi_square_tail(statistic: float, df: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, statistic)) if df > 0 else np.nan


@np.errstate(all="ignore")
def fit_measures(
    fit: Scored,
    converged: bool,
    df: int,
    reference: Reference,
    residual: float,
    scaling: float | None = None,
    n_groups: int = 1,
) -> dict[str, float]:
    """`residual` is the SRMR, and `scaling` the factor of the scaled χ², if there is to be one."""
    n, _, npar = fit._sizes()
    logl = fit.loglik_full if converged else np.nan
    chisq, baseline = np.maximum(2 * (reference.free_loglik - np.array([fit.loglik, reference.baseline_loglik])), 0)
    chisq = 0 * chisq if not df and chisq < 1e-6 else chisq
    excess = np.maximum(chisq - df, 0)
    most = np.maximum(excess, baseline - reference.baseline_df)
    per_df = baseline / reference.baseline_df
    scaled = chisq / scaling if scaling is not None and scaling > 0 else np.nan
    of_scaled = {"chisq.scaled": scaled, "pvalue.scaled": chi_square_tail(scaled, df), "chisq.scaling.factor": scaling}
    measures = {
        "chisq": chisq,
        "pvalue": chi_square_tail(chisq, df),
        **({} if scaling is None else of_scaled),
        "baseline.chisq": baseline,
        "baseline.df": reference.baseline_df,
        "cfi": 1 - excess / most if most else 1,
        "tli": (per_df - chisq / df) / (per_df - 1) if df else 1 + 0 * chisq,
        **_rmsea(chisq, df, n / n_groups),
        "srmr": residual,
        "logl": logl,
        "unrestricted.logl": logl + reference.free_loglik - fit.loglik,
        "aic": -2 * logl + 2 * npar,
        "bic": -2 * logl + npar * np.log(n),
        "bic2": -2 * logl + npar * np.log((n + 2) / 24),
    }
    return {"npar": npar, "ntotal": fit.n, "df": df} | {name: float(value) for name, value in measures.items()}


def _rmsea(chisq: float, df: int, n: float) -> dict[str, float]:
    """With its 90% interval, which inverts the noncentral χ², and the p-value of a close fit."""
    from scipy.special import chndtr, chndtrinc

    def reaching(chance: float) -> float:
        return chndtrinc(chisq, df, chance) if chndtr(chisq, df, 0) > chance else 0.0

    keys = "rmsea", "rmsea.ci.lower", "rmsea.ci.upper"
    if df <= 0 or np.isnan(chisq):
        return dict.fromkeys(keys, 0 * chisq) | {"rmsea.pvalue": np.nan}
    values = np.sqrt(np.array([max(chisq - df, 0), reaching(0.95), reaching(0.05)]) / (n * df))
    return dict(zip(keys, values, strict=True)) | {"rmsea.pvalue": 1 - chndtr(chisq, df, _CLOSE**2 * n * df)}


def measures_as_facts(measures: dict[str, float]) -> dict[str, str]:
    """Lines for a summary."""
    if measures["df"] <= 0 or np.isnan(measures["chisq"]):
        return {"Chi-square": f"{measures['chisq']:.3f} on {measures['df']} df, so there is no test"}
    interval = f"90% interval {measures['rmsea.ci.lower']:.3f} to {measures['rmsea.ci.upper']:.3f}"
    facts = {"Chi-square": f"{measures['chisq']:.3f} on {measures['df']} df, p = {measures['pvalue']:.3g}"}
    if "chisq.scaled" in measures:
        facts["Scaled chi-square"] = f"{measures['chisq.scaled']:.3f}, p = {measures['pvalue.scaled']:.3g}"
        if np.isnan(measures["chisq.scaled"]):
            facts["Scaled chi-square"] = "none: its scaling factor is not positive, as happens with few rows"
    return facts | {
        "CFI, TLI": f"{measures['cfi']:.3f}, {measures['tli']:.3f}",
        "RMSEA": f"{measures['rmsea']:.3f}, {interval}",
        "SRMR": f"{measures['srmr']:.3f}",
    }
