import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mvnjax import ConvergenceWarning, ValidationError, datasets, mlest

from helpers.oracles import table
from helpers.references import reference

AIR = pd.DataFrame(datasets.airquality[:, :4], columns=["Ozone", "Solar.R", "Wind", "Temp"])
WEIGHTS, LAVAAN = 2 + 1.5 * np.sin(np.arange(1, 154)), reference("regression")["cases"]


@pytest.mark.parametrize("kind", ["observed", "sandwich", "survey"])
def test_equal_to_lavaans(kind, engine):
    found = mlest(AIR, weights=WEIGHTS if kind == "survey" else None).regress("Ozone", ["Wind", "Solar.R"], kind=kind)
    assert found.names == ("Intercept", "Wind", "Solar.R")
    assert_allclose(found.estimate, LAVAAN[kind]["estimate"], rtol=1e-5)
    assert_allclose(found.standard_error, LAVAAN[kind]["standard_error"], rtol=1e-5)
    assert_allclose(found.upper - found.estimate, 1.959964 * found.standard_error)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_survey_errors_whatever_the_scale_of_the_weights(scale):
    assert_allclose(
        mlest(AIR, weights=scale * WEIGHTS).standard_errors("survey").mean, LAVAAN["survey_means"], rtol=1e-5
    )


def test_collinear_auxiliaries_change_nothing_and_collinear_predictors_are_refused():
    x = table(200)
    with pytest.warns(ConvergenceWarning):
        fit = mlest(np.c_[x, x[:, 2] + x[:, 3]])
    assert_allclose(fit.regress(0, [1, 2]).to_frame(), mlest(x).regress(0, [1, 2]).to_frame(), atol=1e-5)
    with pytest.raises(ValidationError, match="2, 3 and 4 are collinear"):
        fit.regress(0, [2, 3, 4])


@pytest.mark.parametrize(
    ("predictors", "message"), [(["Rain"], "'Rain'"), (["Ozone"], "more than once"), ([], "one predictor")]
)
def test_malformed_calls(predictors, message):
    with pytest.raises(ValidationError, match=message):
        mlest(AIR).regress("Ozone", predictors)
