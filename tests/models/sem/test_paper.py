"""What a paper reports of a path model, beside the definitions."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import ValidationError

from helpers.pupils import CASES, TABLE, THREE, by_name, fitted

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
LABELLED = "A =~ a1 + j*a2 + k*a3 + m*a4; a1 ~~ v1*a1; a2 ~~ v2*a2; a3 ~~ v3*a3; a4 ~~ v4*a4; A ~~ f*A"


def test_reliability_is_its_definition():
    shared, squares, noise = "(1 + j + k + m)^2*f", "(1 + j^2 + k^2 + m^2)*f", "v1 + v2 + v3 + v4"
    text = f"omega := {shared} / ({shared} + {noise} + 2*r); ave := {squares} / ({squares} + {noise})"
    fit = mvnjax.sem(f"{LABELLED}; a1 ~~ r*a2; {text}", TABLE)
    found, want = fit.reliability("sandwich"), fit.estimates(kind="sandwich")
    assert found.names == (("A", "omega"), ("A", "ave"))
    assert_allclose([found.estimate, found.standard_error], [want.estimate[-2:], want.standard_error[-2:]])


def test_the_reliability_of_a_factor_of_factors_is_that_of_the_total_score():
    fit = mvnjax.sem(THREE + "; G =~ A + B + C", TABLE)
    rows = {name: estimate for (name, _), (estimate, _) in by_name(fit.estimates()).items()}
    loadings = np.array(
        [rows[f"G =~ {item[0].upper()}"] * rows[f"{item[0].upper()} =~ {item}"] for item in fit.columns]
    )
    want = loadings.sum() ** 2 / fit.sigmahat.sum(), loadings @ loadings / fit.sigmahat.trace()
    assert_allclose(fit.reliability().estimate[-2:], rows["G ~~ G"] * np.array(want))


def test_reliability_by_group():
    found = mvnjax.sem("A =~ a1 + a2 + a3", TABLE, "site").reliability().to_frame().estimate
    alone = mvnjax.sem("A =~ a1 + a2 + a3", TABLE[TABLE.site == "east"]).reliability().estimate
    assert_allclose([found["A", name, "east"] for name in ("omega", "ave")], alone, rtol=1e-6)


def test_a_wald_test_of_one_constraint_is_its_z():
    fit = mvnjax.sem(f"{LABELLED}; gap := j*k - m", TABLE, cluster="class")
    estimate, error = by_name(fit.estimates())["gap", None]
    for text in "gap == 0", "j*k == m; 2*gap == 0", "`A =~ a2` * k == m":
        test = pickle.loads(pickle.dumps(fit.wald(text)))
        assert (test.statistic, test.df) == pytest.approx(((estimate / error) ** 2, 1))
    assert json.loads(json.dumps(test.to_dict()))["p_value"] == pytest.approx(fit.estimates().p_value[-1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("j == kk", "of the test.*no label 'kk'"),
        ("j == __import__('os')", "Unknown function"),
        ("j", "'=='"),
        ("", "1 to"),
        (None, "is text"),
        ("j == 1; j == 2", "contradict"),
        ("`A =~ a1` == 1", "no freedom"),
        ("sqrt(-j) == 1", "no value"),
    ],
)
def test_a_faulty_wald_test(text, message):
    with pytest.raises(ValidationError, match=message):
        mvnjax.sem(LABELLED, TABLE).wald(text)


def test_the_parameter_table_holds_the_estimates():
    fit = fitted(CASES["partly_alike"])
    table = fit.parameter_table("sandwich", standardised="latent")
    assert_allclose(table.standard_error, fit.estimates(kind="sandwich").standard_error)
    assert_allclose(table.standardised, fit.estimates("latent").estimate)
    rows = table.set_index("label").loc[["k2", "m1"], ["lhs", "op", "rhs", "group"]].to_numpy().tolist()
    assert rows == [["A", "=~", "a2", fit.groups[2]], ["a3", "~1", "", fit.groups[0]]]
    assert table.iloc[-1][["lhs", "op"]].tolist() == ["gap", ":="]


def test_the_robust_measures_of_complete_rows_are_brosseau_liard_and_savaleis():
    """There k is the scaling factor times the df, but for the point at which the information is taken."""
    rng = np.random.default_rng(0)
    rows = rng.standard_t(6, (20_000, 1)) + rng.exponential(size=(20_000, 6))
    rows[:, 0] += 0.05 * rows[:, 1]
    found = mvnjax.sem("f =~ a + b + c + d + e + g", dict(zip("abcdeg", rows.T, strict=True))).fit_measures()
    expected = found["chisq"] - found["rmsea.robust"] ** 2 * found["ntotal"] * found["df"]
    assert expected == pytest.approx(found["chisq.scaling.factor"] * found["df"], rel=0.02)


def test_the_summary_has_them():
    text = fitted(CASES["three_factors"]).summary()
    assert "< 0.001" in text and "Robust" in text and "e-" not in text.replace("Chi-square", "")
