"""`sem` beside lavaan's stored answers, which validation_r/sem.R wrote."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax

from helpers.pupils import CASES, TABLE, fitted, key
from helpers.references import reference

pytestmark = pytest.mark.filterwarnings("ignore:The predictors' covariance is 0", "ignore:Dropped")
MATRICES = reference("sem_matrices")["cases"]


def having(part):
    return pytest.mark.parametrize(
        "case", [pytest.param(case, id=name) for name, case in CASES.items() if part in case]
    )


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


@having("scores")
def test_scores(case):
    assert_allclose(fitted(case).scores()[:5], case["scores"], rtol=1e-4, atol=1e-4)


def test_standardised_by_the_latent_variables(pair):
    fit, case = pair
    assert_allclose(*in_order(fit.estimates("latent"), case["names"], "estimate"), case["latent"], rtol=1e-4, atol=1e-4)


@having("outcomes")
def test_standardised_but_for_the_predictors(case):
    found = in_order(fitted(case).estimates("outcomes"), case["names"], "estimate")
    assert_allclose(*found, case["outcomes"], rtol=1e-4, atol=1e-5)


@having("residuals")
def test_residuals_and_r_squared(case):
    fit = fitted(case)
    order = [fit.columns.index(name) for name in case["residuals"]["columns"]]
    assert_allclose(fit.residuals()[np.ix_(order, order)], case["residuals"]["values"], atol=1e-5)
    assert fit.r_squared == pytest.approx(case["r_squared"], abs=1e-5)


@having("equalities")
def test_equality_tests(case):
    found, want = fitted(case).equality_tests(), case["equalities"]
    assert len(found.names) == len(want["names"])
    assert_allclose(*in_order(found, want["names"], "statistic"), want["statistic"], rtol=1e-3, atol=1e-4)


@having("wald")
def test_wald_tests(case):
    found = [fitted(case).wald(case["wald"], kind).statistic for kind in ("observed", "sandwich")]
    assert_allclose(found, case["wald_statistic"], rtol=1e-3)


@pytest.mark.parametrize("case", MATRICES.values(), ids=MATRICES)
def test_a_published_matrix(case):
    def moments(rows):
        rows = rows.iloc[:, :17].dropna()
        return mvnjax.SampleMoments(rows.cov(), len(rows), rows.mean() if case["has_mean"] else None)

    by_site = {site: moments(rows) for site, rows in TABLE.groupby("site", sort=False)}
    fit = fitted(case, by_site if "group" in case else moments(TABLE), group=None)
    assert len(fit.estimates().names) == len(case["names"])
    estimate, error = in_order(fit.estimates(), case["names"], "estimate", "standard_error")
    assert (abs(estimate - case["estimate"]) <= 1e-4 * error + 1e-9).all()
    assert_allclose(error, case["observed"], rtol=1e-4, atol=1e-7)
    found = fit.fit_measures()
    assert {name: found[name] for name in case["measures"]} == pytest.approx(case["measures"], rel=1e-4, abs=1e-5)


def test_the_nested_test():
    simpler, wider = CASES["sites_alike"], CASES["sites_apart"]
    test = fitted(simpler).compare(fitted(wider))
    want = [simpler["measures"][name] - wider["measures"][name] for name in ("chisq", "df")]
    assert_allclose([test.statistic, test.df, test.scaled_statistic], [*want, simpler["scaled_test"]], rtol=1e-4)
    assert fitted(wider).compare(fitted(simpler)).to_dict() == test.to_dict()
    assert np.isfinite([test.p_value, test.scaled_p_value]).all()
