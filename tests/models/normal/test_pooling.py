import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

import mvnjax
from mvnjax import ValidationError, mlest, multiple_impute, pool

from helpers.oracles import table
from helpers.references import reference

NAMES = ["one", "wind", "sun", "heat"]


@pytest.mark.parametrize("case", reference("mice")["cases"])
def test_pool_equals_mice(case):
    pooled = pool(case["estimates"], case["variances"], case["df_complete"])
    got = [pooled.estimate, pooled.standard_error**2, pooled.df, pooled.fraction_missing_information]
    assert_allclose(got, [case[key] for key in ("estimate", "variance", "df", "fraction_missing_information")])
    reference_t = t(case["df"], case["estimate"], case["variance"] ** 0.5)
    assert_allclose([pooled.lower, pooled.upper, pooled.p_value], [*reference_t.interval(0.95), 2 * reference_t.cdf(0)])


@pytest.mark.parametrize("matrices", ["frames", "arrays"])
@pytest.mark.parametrize("case", reference("wald")["cases"])
def test_shuffled_regressions_equal_mice(case, matrices):
    rng = np.random.default_rng(0)
    estimates = [
        pd.Series(one, NAMES).iloc[rng.permutation(4) if i else slice(None)] for i, one in enumerate(case["estimates"])
    ]
    covs = [pd.DataFrame(one, NAMES, NAMES) for one in case["covariances"]]
    covs = [
        cov.iloc[rng.permutation(4), rng.permutation(4)]
        if matrices == "frames"
        else cov.loc[series.index, series.index].values
        for cov, series in zip(covs, estimates, strict=True)
    ]
    pooled = pickle.loads(pickle.dumps(pool(estimates, covs, 149, level=0.9)))
    assert list(pooled.to_frame().index) == pooled.to_dict()["names"] == NAMES and "Lower 90%" in pooled.summary()
    assert_allclose([pooled.df, pooled.lower, pooled.p_value], [case["df"], case["lower"], case["p_value"]], rtol=1e-6)
    for test in pooled.wald(["sun", "heat"]), pooled.wald([2, -1]):
        assert_allclose([test.statistic, test.num_df, test.df, test.p_value], case["wald"], rtol=1e-4)


def test_a_wald_test_of_one_estimate_in_few_tables_is_the_t_test():
    pooled = pool([1.0, 1.4, 0.7], [0.2, 0.25, 0.3])
    assert_allclose([pooled.wald().df, pooled.wald().p_value], [pooled.df, pooled.p_value])


def test_pool_takes_vectors_frames_and_covariance_matrices():
    rng = np.random.default_rng(0)
    estimates, variances = rng.normal(size=(5, 3)), rng.uniform(1, 2, (5, 3))
    pooled = pool(estimates, variances[:, None] * np.eye(3) + 0.1 * (1 - np.eye(3)), 20)
    assert_allclose(pooled.lower, [pool(estimates[:, j], variances[:, j], 20).lower for j in range(3)])
    assert len(pooled.summary().splitlines()) == 8
    frames = [pd.DataFrame(part, columns=list("abc")) for part in (estimates, variances)]
    assert_allclose(pool(frames[0], frames[1][list("cab")], 20).lower, pooled.lower)


def test_tables_of_estimates_need_nothing_else():
    each = [mlest(one).regress(0, [1, 2]) for one in multiple_impute(table(300), 40)]
    pooled, want = pool(each), mlest(table(300)).regress(0, [1, 2])
    assert pooled.names == ("Intercept", 1, 2) and pooled.wald([1, 2]).p_value < 1e-6
    assert_allclose(pooled.standard_error, want.standard_error, rtol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pool([1], [1]), "at least 2"),
        (lambda: pool([1, 2], [1, -1]), "negative"),
        (lambda: pool([1, 2], [1, 1, 1]), "must match"),
        (lambda: pool([1, 2], [1, 1], 0), "df_complete"),
        (lambda: pool([1, 2]), "variances"),
        (lambda: pool([1, 2], [1, 1], level=95), "level"),
        (lambda: pool([{"a": 1}, {"b": 2}], [[1], [1]]), "'a' and 'b'"),
        (lambda: pool(np.eye(2), np.ones((2, 2))).wald(), "whole covariance"),
        (lambda: pool([1, 2], [1, 1]).wald("dose"), "'dose'"),
    ],
)
def test_malformed_calls(call, message):
    with pytest.raises(ValidationError, match=message):
        call()


def test_regressions_of_few_rows_are_pooled_as_least_squares():
    tables = mvnjax.multiple_impute(table(25, 3, 0.15), m=10)
    designs = [np.c_[np.ones(25), one[:, 1:]] for one in tables]
    fits = [np.linalg.lstsq(design, one[:, 0]) for design, one in zip(designs, tables, strict=True)]
    covs = [np.linalg.inv(design.T @ design) * fit[1] / 22 for design, fit in zip(designs, fits, strict=True)]
    want = mvnjax.pool([fit[0] for fit in fits], covs, df_complete=22)
    got = mvnjax.pool([mvnjax.mlest(one).regress(0) for one in tables])
    assert_allclose([got.df, got.standard_error], [want.df, want.standard_error], rtol=1e-7)
