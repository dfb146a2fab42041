"""`sem` beside lavaan's stored answers, which validation_r/sem.R wrote."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers.pupils import CASES, fitted, key

pytestmark = pytest.mark.filterwarnings("ignore:The predictors' covariance is 0")


def in_order(table, names, *figures):
    position = {key(name): row for row, name in enumerate(table.names)}
    return [getattr(table, figure)[[position[key(name)] for name in names]] for figure in figures]


@pytest.fixture(scope="module", params=CASES)
def pair(request):
    return fitted(CASES[request.param]), CASES[request.param]


def test_the_rows_are_lavaans(pair):
    fit, case = pair
    assert fit.converged
    assert sorted(map(key, fit.estimates().names), key=str) == sorted(map(key, case["names"]), key=str)


@pytest.mark.parametrize("kind", ["observed", "sandwich"])
def test_estimates_and_errors(pair, kind):
    fit, case = pair
    estimate, error = in_order(fit.estimates(kind=kind), case["names"], "estimate", "standard_error")
    assert (abs(estimate - case["estimate"]) <= 1e-4 * error + 1e-9).all()
    assert_allclose(error, case[kind], rtol=1e-4, atol=1e-7)


def test_standardised(pair):
    fit, case = pair
    estimate, error = in_order(fit.estimates(True, "observed"), case["names"], "estimate", "standard_error")
    assert_allclose(estimate, case["standardised"], rtol=1e-5, atol=1e-5)
    assert_allclose(error, case["standardised_error"], rtol=1e-4, atol=1e-6)


def test_fit_measures(pair):
    fit, case = pair
    found = fit.fit_measures()
    assert {name: found[name] for name in case["measures"]} == pytest.approx(case["measures"], rel=1e-4, abs=1e-5)


def test_modification_indices(pair):
    fit, case = pair
    found, want = fit.modification_indices(), case["modifications"]
    assert_allclose(found.statistic[: len(want["statistic"])], want["statistic"], rtol=1e-3, atol=1e-4)
    statistic, change = in_order(found, want["names"], "statistic", "expected_change")
    assert_allclose(statistic, want["statistic"], rtol=1e-3, atol=1e-4)
    assert_allclose(change, want["expected_change"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "scores" in case])
def test_scores(name):
    assert_allclose(fitted(CASES[name]).scores()[:5], CASES[name]["scores"], rtol=1e-4, atol=1e-4)


def test_the_nested_test():
    simpler, wider = CASES["sites_alike"], CASES["sites_apart"]
    test = fitted(simpler).compare(fitted(wider))
    want = [simpler["measures"][name] - wider["measures"][name] for name in ("chisq", "df")]
    assert_allclose([test.statistic, test.df, test.scaled_statistic], [*want, simpler["scaled_test"]], rtol=1e-4)
    assert fitted(wider).compare(fitted(simpler)).to_dict() == test.to_dict()
    assert np.isfinite([test.p_value, test.scaled_p_value]).all()
