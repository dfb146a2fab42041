"""Writes the shipped trial: python validation_r/make_trial.py"""

import numpy as np
import pandas as pd

from mvnjax.data.examples import example_path

SUBJECTS, WEEKS = 120, np.array([2, 4, 8, 12])


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    """A score that falls further on treatment. Those who do badly tend to leave, and a few others miss one visit."""
    treated, site = np.arange(SUBJECTS) % 2, rng.choice(3, SUBJECTS, p=[0.5, 0.3, 0.2])
    baseline, sd = rng.normal(24, 4, SUBJECTS).round(), np.array([3.5, 4.5, 5.5, 6.0])
    cov = (0.3 + 0.7 * 0.6 ** abs(np.subtract.outer(range(4), range(4)))) * np.outer(sd, sd)
    mean = (0.8 * site - 0.3 * (baseline - 24))[:, None] - np.log2(WEEKS) * (2 + treated[:, None])
    change = (mean + rng.standard_normal((SUBJECTS, 4)) @ np.linalg.cholesky(cov).T).round(1)
    left = np.logical_or.accumulate(rng.random((SUBJECTS, 3)) < 1 / (1 + np.exp(1.5 - 0.2 * change[:, :3])), 1)
    change[:, 1:][left | (rng.random(left.shape) < 0.04)] = np.nan
    subjects = {
        "id": [f"S{number:03}" for number in range(1, SUBJECTS + 1)],
        "arm": np.array(["placebo", "treatment"])[treated],
        "site": np.array(["A", "B", "C"])[site],
        "baseline": baseline.astype(int),
    }
    visits = pd.DataFrame({"visit": [f"Week {week}" for week in WEEKS]})
    return pd.DataFrame(subjects).merge(visits, how="cross").assign(change=change.ravel())


if __name__ == "__main__":
    simulate(np.random.default_rng(0)).to_csv(example_path("trial"), index=False)
