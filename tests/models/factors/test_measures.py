"""A factor model's test, beside the same model through `sem`."""

import pickle
import re

import numpy as np
import pytest

import mvnjax

from helpers.oracles import low_rank
from helpers.pupils import TABLE

ITEMS = TABLE.iloc[:, :10]
TWO = f"f + g =~ {' + '.join(ITEMS)}; g =~ NA*a1 + 0*a2 + 1*b1; f ~~ 0*g"


@pytest.mark.parametrize("weights", [None, np.arange(400) % 3])
@pytest.mark.parametrize("is_planned", [False, True])
def test_the_measures_are_those_of_sem(weights, is_planned):
    is_odd = ITEMS.index % 2 == 1
    table = ITEMS.assign(a3=ITEMS.a3.mask(is_odd), c3=ITEMS.c3.where(is_odd)) if is_planned else ITEMS
    with pytest.warns(mvnjax.MVNWarning, match="Only one distinct"):
        fit = mvnjax.mlest_factors(table.assign(constant=1), 2, weights=weights)
    found, want = pickle.loads(pickle.dumps(fit)).fit_measures(), mvnjax.sem(TWO, table, weights=weights).fit_measures()
    assert found == pytest.approx(
        {key: want[key] for key in want if not re.search("scal|robust|nomean", key)}, rel=1e-5
    )


def test_a_wide_table_has_no_test():
    with pytest.warns(mvnjax.MVNWarning, match="free covariance has no maximum"):
        found = mvnjax.mlest_factors(low_rank(30, 60), 2).fit_measures()
    assert np.isnan([found["chisq"], found["cfi"], found["rmsea"]]).all() and np.isfinite(found["bic"])


def test_a_result_that_was_stored_without_its_weights():
    fit = mvnjax.mlest_factors(ITEMS, 2, weights=np.arange(400) % 3)
    del fit._weights
    with pytest.raises(mvnjax.ValidationError, match="Fit again"):
        fit.fit_measures()
