"""The measures of a path model's fit, beside the free model and the baseline."""

import numpy as np

from mvnjax.engines.arrays import correlation
from mvnjax.inference.measures import NO_CORRECTION, Correction, Reference, srmr
from mvnjax.models.sem.baseline import Baseline, fit_baseline
from mvnjax.models.sem.form import Changes, PathForm
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.robust import Complete, Shares, changes_of, complete_chisq, in_parameters
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.sandwich import free_spreads
from mvnjax.models.sem.study import Study
from mvnjax.models.structured.form import Implied


def mean_residual(study: Study, roles: Roles, free: FreeFit, implied: Implied, with_means: bool) -> float:
    """The SRMR of the model's own columns."""
    is_own = np.arange(study.sample.p) < len(roles.observed)
    parts = zip(free.mean, free.cov, *map(np.asarray, implied), study.seen & is_own & is_own[:, None], strict=True)
    residuals = [srmr(mean, cov, our_mean, our_cov, seen, with_means) for mean, cov, our_mean, our_cov, seen in parts]
    return float(np.average(residuals, weights=study.sizes))


def residual_correlations(study: Study, free: FreeFit, implied: Implied) -> np.ndarray:
    return np.where(study.seen, correlation(free.cov) - correlation(implied.cov), np.nan)


def beside_free(
    study: Study, roles: Roles, free: FreeFit, form: PathForm, phi: np.ndarray, trace: float
) -> tuple[Reference, tuple[Correction, Correction]]:
    """The log likelihoods to compare with, and the corrections of the model and the baseline. `trace` is tr H⁻¹B."""
    baseline = fit_baseline(study, roles, free)
    reference = Reference(free.loglik, baseline.loglik, int((study.seen & ~baseline.is_free).sum()) // 2)
    if study.is_matrix:
        return reference, (NO_CORRECTION, NO_CORRECTION)
    free_trace, expected, of_baseline = _over_groups(study, roles, free, form, phi, baseline)
    return reference, (
        Correction(free_trace - trace, complete_chisq(study.sizes, free, form.moments(phi)), expected),
        Correction(free_trace - baseline.trace, complete_chisq(study.sizes, free, baseline.moments), of_baseline),
    )


def _over_groups(
    study: Study, roles: Roles, free: FreeFit, form: PathForm, phi: np.ndarray, baseline: Baseline
) -> tuple[float, float, float]:
    """The free model's tr H⁻¹B, and k of the model and of the baseline. Those need every pair to be observed."""
    is_by_cluster = study.clusters is not None
    changes = zip(*form.solved(form.values(phi)).changes(form.cells, form.p), strict=True)
    of_baseline = changes_of(baseline.is_free)
    is_predictor = np.isin(roles.columns, roles.exogenous)
    shares = []
    trace = most = by_baseline = 0.0
    for spread, own, size, cov in zip(free_spreads(study, free), changes, study.sizes, free.cov, strict=True):
        trace += spread.trace
        if spread.is_definite:
            complete = Complete.of(size, cov, is_predictor)
            most += complete.trace(spread)
            shares.append(Shares.of(Changes(*own), spread, complete))
            by_baseline += Shares.of(of_baseline, spread, complete).reduction(is_by_cluster)
    if len(shares) < len(study.groups):
        return trace, np.nan, np.nan
    return trace, most - in_parameters(form, shares, is_by_cluster).reduction(is_by_cluster), most - by_baseline
