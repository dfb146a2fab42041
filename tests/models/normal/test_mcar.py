"""Pattern analysis and Little's test."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, ttest_ind

import mvnjax
from mvnjax import (
    MVNWarning,
    SingularCovarianceError,
    ValidationError,
    analyze_patterns,
    datasets,
    little_mcar_test,
    pattern_summary,
)
from mvnjax.inference.little import chi_square_tail

from helpers.oracles import NAN, table

AIR = pd.DataFrame(datasets.airquality, columns=["Ozone", "Solar.R", "Wind", "Temp", "Month", "Day"])


def test_patterns():
    patterns = analyze_patterns(AIR)
    assert [(one.pattern_id, one.n_cases) for one in patterns] == [(1, 111), (2, 35), (3, 5), (4, 2)]
    last = patterns[-1]
    assert (last.missing_columns, last.n_observed, last.n_missing) == (("Ozone", "Solar.R"), 4, 2)
    assert_array_equal(last.pattern_vector, [0, 0, 1, 1, 1, 1])
    assert_array_equal(last.data, AIR.iloc[[4, 26], 2:])
    assert_allclose(last.percent_cases, 200 / 153)
    summary = pattern_summary(patterns, AIR.shape)
    assert (summary.n_patterns, summary.total_cases, summary.complete_cases) == (4, 153, 111)
    assert summary.most_common_pattern is patterns[0]
    assert_allclose([summary.overall_missing_rate, summary.variable_missing_rates["Ozone"]], [44 / 918, 37 / 153])
    assert "Ozone and Solar.R" in str(patterns) == str(summary)


def test_patterns_of_a_table_that_cannot_be_fitted():
    assert [one.n_cases for one in analyze_patterns([[1, NAN], [1, NAN], [NAN, NAN]])] == [2, 1]


@pytest.mark.parametrize("options", [{}, {"method": "direct"}, {"algorithm": "auto", "alpha": 0.01}])
def test_airquality(options):
    test = little_mcar_test(AIR, **options)
    assert (round(test.statistic, 3), test.df, test.rejected, test.n_patterns_used) == (35.106, 14, True, 4)
    assert_allclose([test.p_value, test.effect_size], [chi2.sf(test.statistic, 14), (test.statistic / 153) ** 0.5])
    assert [one.n_cases for one in test.patterns] == [111, 35, 5, 2]
    assert "does not prove MCAR" in test.summary()
    assert json.loads(json.dumps(test.to_dict()))["df"] == 14


def by_pattern(test, x, rcond=1e-12):
    sd, total = np.sqrt(np.diag(test.ml_cov)), 0
    for one in analyze_patterns(x):
        seen = one.observed_indices
        gap = (one.data.mean(0) - test.ml_mean[seen]) / sd[seen]
        rho = (test.ml_cov / np.outer(sd, sd))[np.ix_(seen, seen)]
        total += one.n_cases * gap @ np.linalg.pinv(rho, rcond) @ gap
    return total


def test_units_never_make_it_singular():
    x = table(600, 20, 0.15)
    test = little_mcar_test(x * 10.0 ** np.linspace(-8, 11, 20), regularize=False)
    assert not test.convergence_warnings
    assert_allclose(test.statistic, by_pattern(little_mcar_test(x), x), rtol=1e-7)


def test_an_ill_conditioned_pattern():
    with pytest.warns(MVNWarning, match="pseudo-inverse"):
        test = little_mcar_test(table(), condition_threshold=5)
    assert_allclose(test.statistic, by_pattern(test, table(), 1 / 5))
    with pytest.raises(SingularCovarianceError, match="ill-conditioned"):
        little_mcar_test(table(), condition_threshold=5, regularize=False)


def test_a_fit_that_did_not_converge_shows():
    x = table()
    x[:, 3] = x[:, 0]
    with pytest.warns(MVNWarning):
        test = little_mcar_test(x)
    assert not test.converged and "no maximum" in test.convergence_warnings[0]
    assert "did NOT converge" in test.summary() and np.isfinite(test.statistic)


@pytest.mark.filterwarnings("ignore:No row observes")
@pytest.mark.parametrize("x", [table(missing=0), [[1, NAN], [2, NAN], [NAN, 1], [NAN, 4]]])
def test_nothing_to_test(x):
    test = little_mcar_test(x)
    assert (test.df, test.p_value, test.rejected) == (0, 1, False) and "nothing to test" in test.summary()


def test_rows_with_no_value():
    x = np.vstack([table(), np.full((2, 4), NAN)])
    with pytest.warns(MVNWarning, match="Dropped 2 rows"):
        test = little_mcar_test(x)
    assert_allclose(test.effect_size, little_mcar_test(table()).effect_size)
    assert len(test.patterns) == test.n_patterns
    with pytest.raises(ValidationError, match="2 rows with no value"):
        little_mcar_test(x, drop_all_missing_rows=False)


@pytest.mark.parametrize("options", [{"alpha": 5}, {"algorithm": "dper"}, {"algorithm": "direct", "method": "em"}])
def test_bad_options(options):
    with pytest.raises(ValidationError):
        little_mcar_test(AIR, **options)


@pytest.mark.parametrize("df", [1, 2, 3, 14, 501, 800_000])
def test_the_chi_square_tail_equals_scipys(df):
    values = [0, *chi2.isf([0.999, 0.5, 0.05, 1e-9, 1e-200], df)]
    assert_allclose([chi_square_tail(value, df) for value in values], chi2.sf(values, df), rtol=1e-8)


def test_a_pattern_for_each_row_leaves_power_only_to_the_predictors():
    x = table(300, 25, 0)
    x[:, 1:][np.random.default_rng(1).random((300, 24)) < np.where(x[:, :1] > 0, 0.5, 0.25)] = np.nan
    with pytest.warns(MVNWarning, match="no power.*missingness_predictors"):
        assert not little_mcar_test(x).rejected
    found = mvnjax.missingness_predictors(x)
    assert found.p_value < 1e-3 and found.predictors[0] == 0


def test_the_predictors_are_t_tests_with_bonferronis_bound():
    frame = pd.DataFrame(table() + 1e8, columns=list("abcd")).assign(
        text=[None, "x", "y"] * 20, few=[np.nan, *range(59)]
    )
    found = mvnjax.missingness_predictors(frame)
    assert "text" in found.holes and "text" not in found.predictors and "few" not in found.holes
    for row in found.to_frame().itertuples():
        holes, values = frame[row.holes].isna(), frame[row.predictor]
        assert row.p_value == pytest.approx(ttest_ind(values[holes].dropna(), values[~holes].dropna()).pvalue, rel=1e-5)
    assert found.to_dict()["p_value"] == min(1, len(found.holes) * found.differences.p_value.min())
    assert "nothing to test" in mvnjax.missingness_predictors(table(missing=0)).summary()


def test_the_adjusted_effect_size():
    test = little_mcar_test(mvnjax.datasets.airquality)
    assert test.to_dict()["adjusted_effect_size"] == pytest.approx(((test.statistic - 14) / 153) ** 0.5)
    assert f"{test.adjusted_effect_size:.3f}" in test.summary()
