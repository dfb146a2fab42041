"""How well a model of the mean and covariance fits, beside the free model and a baseline. The keys are lavaan's."""

from typing import NamedTuple

import numpy as np

from mvnjax.display.report import p_is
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


class Correction(NamedTuple):
    """Of one model's χ², for rows that are not normal, or are in clusters."""

    expected: float  # its value if the model holds, which for normal rows is the df
    complete: float  # the χ² that complete rows would give
    expected_complete: float


NO_CORRECTION = Correction(np.nan, np.nan, np.nan)


def independence_loglik(blocks: PatternBlocks) -> float:
    """The maximum for one class whose columns are independent."""
    values, observed, weights, _ = blocks.rows()
    columns = blocks.columns
    counts = columns.counts[0]
    variances = weights @ ((values - columns.means) * observed) ** 2 / counts
    return float(-counts @ (np.log(variances) + 1) / 2 - columns.log_jacobian())


def srmr(
    free_mean: np.ndarray,
    free_cov: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    seen: np.ndarray,
    with_means: bool = True,
) -> float:
    """The root mean square of the residual means and covariances that are `seen`, in the free standard deviations."""
    sd = standard_deviations(free_cov)
    of_means = ((free_mean - mean) / sd)[np.diagonal(seen) & with_means]
    return float(np.sqrt(np.mean(np.concatenate([of_means, ((free_cov - cov) / outer(sd))[np.tril(seen)]]) ** 2)))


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
    corrections: tuple[Correction, Correction] | None = None,
    n_groups: int = 1,
) -> dict[str, float]:
    """`residual` is the SRMR, and the `corrections` are those of the model and of the baseline."""
    n, _, npar = fit._sizes()
    logl = fit.loglik_full if converged else np.nan
    chisq, baseline = np.maximum(2 * (reference.free_loglik - np.array([fit.loglik, reference.baseline_loglik])), 0)
    chisq = 0 * chisq if not df and chisq < 1e-6 else chisq
    measures = {
        "chisq": chisq,
        "pvalue": chi_square_tail(chisq, df),
        "baseline.chisq": baseline,
        "baseline.df": reference.baseline_df,
        **_comparative(chisq - df, df, baseline - reference.baseline_df, reference.baseline_df),
        **_rmsea(chisq, df, n / n_groups),
        "srmr": residual,
        "logl": logl,
        "unrestricted.logl": logl + reference.free_loglik - fit.loglik,
        "aic": -2 * logl + 2 * npar,
        "bic": -2 * logl + npar * np.log(n),
        "bic2": -2 * logl + npar * np.log((n + 2) / 24),
    }
    if corrections is not None:
        measures |= _corrected(chisq, df, baseline, reference.baseline_df, *corrections, n / n_groups)
    return {"npar": npar, "ntotal": fit.n, "df": df} | {name: float(value) for name, value in measures.items()}


def _comparative(excess: float, df: float, baseline_excess: float, baseline_df: float) -> dict[str, float]:
    """From how far each χ² lies above its expected value."""
    most = np.max([excess, baseline_excess, 0])
    return {
        "cfi": 1 - np.maximum(excess, 0) / most if most else 1,
        "tli": 1 - np.divide(excess * baseline_df, baseline_excess * df) if df else 1 + 0 * excess,
    }


def _corrected(
    chisq: float, df: int, baseline: float, baseline_df: float, ours: Correction, its: Correction, n: float
) -> dict[str, float]:
    """The scaled measures, and the robust ones. A factor that is not positive gives NaN."""

    def factor(expected: float, df: float) -> float:
        return expected / df if df else 1 + 0 * expected

    def if_positive(value: float) -> float:
        return value if value > 0 else np.nan

    scaling, baseline_scaling = factor(ours.expected, df), factor(its.expected, baseline_df)
    scaled, scaled_baseline = chisq / if_positive(scaling), baseline / if_positive(baseline_scaling)
    of_scaled = {
        "chisq": scaled,
        "pvalue": chi_square_tail(scaled, df),
        "baseline.chisq": scaled_baseline,
        **_comparative(scaled - df, df, scaled_baseline - baseline_df, baseline_df),
        **_rmsea(chisq + 0 * scaled, df * scaling, n),
    }
    inflation = if_positive(factor(ours.expected_complete, df))
    complete = (ours.complete if df or chisq else 0) + 0 * inflation
    of_robust = {
        **_comparative(complete - inflation * df, df, its.complete - its.expected_complete, baseline_df),
        **_rmsea(complete / inflation, df, n / inflation),
    }
    return (
        {"chisq.scaling.factor": scaling, "baseline.chisq.scaling.factor": baseline_scaling}
        | {f"{name}.scaled": value for name, value in of_scaled.items()}
        | {f"{name}.robust": value for name, value in of_robust.items()}
    )


def _rmsea(chisq: float, df: float, n: float) -> dict[str, float]:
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
    facts = {"Chi-square": f"{measures['chisq']:.3f} on {measures['df']} df, {p_is(measures['pvalue'])}"}
    if measures.get("chisq.scaling.factor", np.nan) <= 0:
        facts["Scaled chi-square"] = "none: its scaling factor is not positive, as happens with few rows"
    elif np.isfinite(measures.get("chisq.scaled", np.nan)):
        facts["Scaled chi-square"] = f"{measures['chisq.scaled']:.3f}, {p_is(measures['pvalue.scaled'])}"
    for word, end in ("", ""), ("Scaled ", ".scaled"), ("Robust ", ".robust"):
        if not word or np.isfinite(measures.get("rmsea" + end, np.nan)):
            names = "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper"
            cfi, tli, rmsea, lower, upper = (f"{measures[name + end]:.3f}" for name in names)
            facts |= {f"{word}CFI, TLI": f"{cfi}, {tli}", f"{word}RMSEA": f"{rmsea}, 90% interval {lower} to {upper}"}
    return facts | {"SRMR": f"{measures['srmr']:.3f}"}
