"""Plain row-by-row versions of the mathematics, and seeded tables to try them on."""

import subprocess
import sys

import numpy as np

NAN = np.nan
MURRAY = np.array(
    [[1, 1], [1, -1], [-1, 1], [-1, -1], *[[2, NAN], [-2, NAN], [NAN, 2], [NAN, -2]] * 2],
)


def table(n=60, p=4, missing=0.2, seed=0, rho=0.6):
    """Correlated columns with different units, and cells missing completely at random."""
    rng = np.random.default_rng(seed)
    lag = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    x = rng.standard_normal((n, p)) @ np.linalg.cholesky(rho**lag).T * np.linspace(1, 3, p) + np.arange(p)
    hidden = rng.random((n, p)) < missing
    hidden[hidden.all(1), 0] = False
    return np.where(hidden, NAN, x)


def staircase(n=60, p=4, seed=0):
    """A table that is monotone in a shuffled order of its columns."""
    rng = np.random.default_rng(seed)
    lengths = np.where(rng.random(n) < 0.5, p, rng.integers(1, p + 1, n))
    return np.where(np.arange(p) < lengths[:, None], table(n, p, 0, seed), NAN)[:, rng.permutation(p)]


def trial(n=60, arms=("Placebo", "Active"), seed=0):
    """A long table of four unequally spaced visits, with dropouts and missed visits."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    who, when = np.indices((n, 4)).reshape(2, -1)
    week, base, site = np.array([2, 4, 8, 12])[when], rng.normal(25, 5, n).round(1)[who], 101 + who // len(arms) % 4
    change = (table(n, 4, 0, seed).ravel() - 0.3 * base - when * (who % len(arms)) + site - 101).round(2)
    missed = (when > rng.integers(1, 7, n)[who]) | ((when == 1) & (rng.random(4 * n) < 0.1))
    labels = {
        "id": [f"S{k:03}" for k in who],
        "visit": [f"Week {k}" for k in week],
        "arm": np.array(arms)[who % len(arms)],
    }
    return pd.DataFrame(labels | {"week": week, "base": base, "site": site, "chg": np.where(missed, NAN, change)})


def moments(p, seed=0):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((p, 2 * p))
    return rng.standard_normal(p), root @ root.T / p


def deviance(mean, cov, x, weights=None):
    """−2 log likelihood. `mean` is (p,), or (n, p) with each row's own."""
    total = 0.0
    for i, row in enumerate(x - mean):
        seen = ~np.isnan(row)
        block = cov[np.ix_(seen, seen)]
        term = np.linalg.slogdet(block)[1] + row[seen] @ np.linalg.solve(block, row[seen])
        total += term * (1 if weights is None else weights[i])
    return total


def conditional(mean, cov, row):
    """The row with expectations filled in, and its conditional covariance."""
    seen = ~np.isnan(row)
    slope = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    return mean + slope @ (row - mean)[seen], cov - slope @ cov[seen]


def em_step(mean, cov, x, ridge=0.0):
    filled, spread = zip(*(conditional(mean, cov, row) for row in x), strict=True)
    mean = np.mean(filled, 0)
    scatter = (filled - mean).T @ (filled - mean) + np.sum(spread, 0)
    return mean, (scatter + ridge * np.diag(np.nanvar(x, 0))) / (len(x) + ridge)


def plain_em(x, ridge=0.0):
    now = np.nanmean(x, 0), np.diag(np.nanvar(x, 0))
    for _ in range(5000):
        before, now = now, em_step(*now, x, ridge)
        if distance(before, now) < 1e-12:
            return now
    raise AssertionError("the oracle did not converge")


def distance(got, want):
    """The largest difference between two estimates, in standard deviations."""
    (mean, cov), (want_mean, want_cov) = _pair(got), _pair(want)
    sd = np.sqrt(np.diag(want_cov))
    return max(np.abs((mean - want_mean) / sd).max(), np.abs((cov - want_cov) / np.outer(sd, sd)).max())


def _pair(estimate):
    if hasattr(estimate, "muhat"):
        return estimate.muhat, estimate.sigmahat
    pair = (estimate.mean, estimate.cov) if hasattr(estimate, "cov") else estimate
    return np.asarray(pair[0], float), np.asarray(pair[1], float)


def run_python(*arguments, check=True, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=200, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def rotated_one_by_one(mean, delta, x):
    """R's objective with each Givens rotation made in turn, and its rule for entries below 1e-6."""
    total = 0.0
    for row in x:
        seen = ~np.isnan(row)
        matrix = np.vstack([delta[seen], delta[~seen][::-1]])
        for i in reversed(range(len(matrix))):
            for j in range(i):
                a, b = matrix[i, j : j + 2]
                if abs(a) >= 1e-6:
                    matrix[:, j : j + 2] = matrix[:, j : j + 2] @ [[b, a], [-a, b]] / np.hypot(a, b)
                matrix[i, j] = 0
        factor = matrix[: seen.sum(), : seen.sum()]
        if not np.diag(factor).all():
            return np.inf
        total += (((row - mean)[seen] @ factor) ** 2).sum() - 2 * np.log(np.abs(np.diag(factor))).sum()
    return total


def low_rank(n=120, p=12, k=2, missing=0.2, seed=0):
    """Rows from a model with k factors and unequal noise."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, k)) @ rng.standard_normal((k, p)) + rng.standard_normal((n, p)) * np.linspace(0.7, 2, p)
    return np.where(rng.random((n, p)) < missing, NAN, x + np.arange(p))
