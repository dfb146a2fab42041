"""A seeded simulation: the size of Little's test, and the coverage of 95% intervals.

python benchmarks/calibration.py [TABLES]
"""

import sys

import numpy as np
from measure import markdown
from scipy.special import expit, stdtrit

import mvnjax

ROWS, IMPUTATIONS = 200, 20
MEAN = np.array([0.0, 1.0, 2.0])
COV = np.array([[1.0, 0.6, 0.4], [0.6, 1.0, 0.5], [0.4, 0.5, 1.0]])


def draw(rng: np.random.Generator, dependence: float) -> np.ndarray:
    """The first column is complete. With `dependence`, its high values make the others go missing."""
    x = rng.multivariate_normal(MEAN, COV, ROWS)
    x[:, 1:][rng.random((ROWS, 2)) < expit(dependence * x[:, :1] - 1)] = np.nan
    return x


def intervals(x: np.ndarray, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    filled = np.array(mvnjax.multiple_impute(x, IMPUTATIONS, seed=seed))
    pooled = mvnjax.pool(filled.mean(1), filled.var(1, ddof=1) / ROWS, ROWS - 1)
    complete = x[~np.isnan(x).any(1)]
    reach = stdtrit(len(complete) - 1, 0.975) * complete.std(0, ddof=1) / len(complete) ** 0.5
    return {
        "observed information": mvnjax.mlest(x).standard_errors().confidence_intervals().mean,
        f"{IMPUTATIONS} pooled imputations": (pooled.lower, pooled.upper),
        "complete cases": (complete.mean(0) - reach, complete.mean(0) + reach),
    }


def main(count: int = 1000) -> None:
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


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
