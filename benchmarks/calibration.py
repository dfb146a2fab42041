"""A seeded simulation: the size of Little's test, the coverage of 95% intervals, and the size of a small trial's tests.

python benchmarks/calibration.py [TABLES [TRIALS]]

survey.py does the same for imputations of categories, amounts and totals, beside the peers.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from measure import markdown
from models import GROWTH, growth, growth_tables
from scipy.special import expit, stdtrit
from workloads import long_table, trials

import mvnjax

ROWS, IMPUTATIONS = 200, 20
MEAN = np.array([0.0, 1.0, 2.0])
COV = np.array([[1.0, 0.6, 0.4], [0.6, 1.0, 0.5], [0.4, 0.5, 1.0]])
DF_METHODS = {"Satterthwaite": {}, "Kenward-Roger": {"df": "kenward-roger"}, "sandwich": {"vcov": "sandwich"}}


def draw(rng: np.random.Generator, dependence: float) -> np.ndarray:
    """The first column is complete. With `dependence`, its high values make the others go missing."""
    x = rng.multivariate_normal(MEAN, COV, ROWS)
    x[:, 1:][rng.random((ROWS, 2)) < expit(dependence * x[:, :1] - 1)] = np.nan
    return x


def intervals(x: np.ndarray, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    with warnings.catch_warnings(action="ignore"):  # of negative draws, which are right here
        filled = np.array(mvnjax.multiple_impute(x, IMPUTATIONS, seed=seed))
    pooled = mvnjax.pool(filled.mean(1), filled.var(1, ddof=1) / ROWS, ROWS - 1)
    complete = x[~np.isnan(x).any(1)]
    reach = stdtrit(len(complete) - 1, 0.975) * complete.std(0, ddof=1) / len(complete) ** 0.5
    return {
        "observed information": mvnjax.mlest(x).standard_errors().confidence_intervals().mean,
        f"{IMPUTATIONS} pooled imputations": (pooled.lower, pooled.upper),
        "complete cases": (complete.mean(0) - reach, complete.mean(0) + reach),
    }


def coverage_of_t(count: int, nu: float = 5, n: int = 500) -> list[str]:
    """Of the intervals for a mean, a correlation and ν, under MAR."""
    rng, hits = np.random.default_rng(0), []
    for _ in range(count):
        x = MEAN + rng.multivariate_normal(0 * MEAN, COV, n) / np.sqrt(rng.chisquare(nu, (n, 1)) / nu)
        x[:, 1:][rng.random((n, 2)) < expit(x[:, :1] - 1)] = np.nan
        fit = mvnjax.mlest(x, family="t")
        errors = fit.standard_errors()
        intervals = errors.confidence_intervals()
        covered = [
            (lower <= truth) & (truth <= upper)
            for (lower, upper), truth in [(intervals.mean, MEAN), (intervals.correlation, COV)]
        ]
        hits.append([*covered[0], covered[1][1, 2], abs(fit.nu - nu) < 1.96 * errors.nu])
    return [f"{rate:.1%}" for rate in np.mean(hits, 0)]


def coverage_of_slopes(count: int) -> list[str]:
    """Of `fit_model`'s intervals for random slopes at each subject's own times."""
    y, times = growth_tables(count)
    with jax.enable_x64(True):
        fits = jax.jit(jax.vmap(lambda y: mvnjax.fit_model(growth, np.array([0, 0, 1, 0, 1, 0.0]), y, times)))(y)
    covered = abs(np.asarray(fits.params) - GROWTH) < 1.96 * np.asarray(fits.errors)
    return [*(f"{rate:.1%}" for rate in covered.mean(0)), f"{np.sum(fits.converged):,} of {count:,}"]


def size_of_tests(count: int, **method: str) -> list[str]:
    """How often they reject at 5%, with 20 subjects in each arm and a treatment that does nothing."""
    y, design = trials(0, count, n=40, effect=0)
    p_values = []
    for outcomes in y:
        with warnings.catch_warnings(action="ignore"):
            fit = mvnjax.mmrm(
                "y ~ baseline + arm * visit", long_table(outcomes, design), subject="id", visit="visit", **method
            )
        if fit.converged:
            p_values.append([fit.compare("arm", by="visit").p_value[-1], fit.anova().p_value[-1]])
    return [*(f"{rate:.1%}" for rate in np.mean(np.less(p_values, 0.05), 0)), f"{len(p_values):,} of {count:,}"]


def size_under_jump(count: int, **method: Any) -> list[str]:
    """The same for jump to reference, with 50 subjects in each arm, and its errors beside the estimates' spread."""
    y, design = trials(0, count, n=100, effect=0)
    roles = {"subject": "id", "visit": "visit", "arm": "arm", "reference": "placebo"}
    fits = [
        mvnjax.reference_based("y ~ baseline + arm * visit", long_table(one, design), **roles, **method) for one in y
    ]
    last = pd.DataFrame([fit.compare().to_frame().iloc[-1] for fit in fits if fit.converged])
    ratio = last.standard_error.mean() / last.estimate.std()
    return [f"{(last.p_value < 0.05).mean():.1%}", f"{ratio:.2f}", f"{len(last):,} of {count:,}"]


def main(count: int = 1000, n_trials: int = 5000) -> None:
    rng = np.random.default_rng(0)
    for name, dependence in ("MCAR", 0.0), ("MAR", 1.0):
        rate = np.mean([mvnjax.little_mcar_test(draw(rng, dependence)).rejected for _ in range(count)])
        print(f"Little's test rejects {rate:.1%} of {count:,} {name} tables.")
    covered: dict[str, list[np.ndarray]] = {}
    for seed in range(count):
        for method, (lower, upper) in intervals(draw(rng, 1.0), seed).items():
            covered.setdefault(method, []).append((lower <= MEAN) & (upper >= MEAN))
    rows = [[method, *(f"{rate:.1%}" for rate in np.mean(hits, 0))] for method, hits in covered.items()]
    print("", markdown(["coverage under MAR", "mean 1", "mean 2", "mean 3"], rows), sep="\n")
    header = ["coverage of the t", "mean 1", "mean 2", "mean 3", "correlation", "ν"]
    print("", markdown(header, [["observed information", *coverage_of_t(count)]]), sep="\n")
    header = ["intercept", "slope", "root 1", "root 2", "root 3", "log noise", "converged"]
    print("", markdown(header, [coverage_of_slopes(count)]), sep="\n")
    rows = [[name, *size_of_tests(n_trials, **method)] for name, method in DF_METHODS.items()]
    print("", markdown(["size of the 5% test", "arms at the last visit", "arm by visit", "converged"], rows), sep="\n")
    rows = [["jackknife", *size_under_jump(count)], ["Rubin", *size_under_jump(count, method="multiple", m=30)]]
    print("", markdown(["jump to reference", "size", "error over spread", "converged"], rows), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
