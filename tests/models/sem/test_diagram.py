import io
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure

import mvnjax
from mvnjax.plot.diagram import diagram_of

from helpers.pupils import CASES, TABLE, by_name, fitted

pytestmark = pytest.mark.filterwarnings("ignore:The predictors' covariance is 0", "ignore:Dropped")


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("standardised", [False, True])
def test_nothing_is_hidden(case, standardised):
    fit = fitted(case)
    nodes, _, _, arrows = diagram_of(fit, standardised)
    for one, other in combinations(range(len(nodes.centers)), 2):
        assert (abs(nodes.centers[one] - nodes.centers[other]) > nodes.halves[one] + nodes.halves[other]).any()
    for arrow in arrows:
        assert nodes.clearance(arrow.points[8:-8]).min() > 0 and nodes.clearance(arrow.spot[None]).min() > 0.05
    for one, other in combinations(arrows, 2):
        assert (abs(one.spot - other.spot) > [0.3, 0.11]).any()


def test_the_numbers_are_the_groups_own():
    fit = mvnjax.sem("`$f` =~ a1 + a2 + a3; `$f` ~ x2", TABLE, "site", auxiliary=["x1"])
    ax = mvnjax.plot.paths(fit, group="north", ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())  # fails if a name is taken for mathematics
    rows = by_name(fit.estimates(True))
    terms = ["$f ~ x2", "$f ~~ $f", *(f"$f =~ a{j}" for j in (1, 2, 3)), *(f"a{j} ~~ a{j}" for j in (1, 2, 3))]
    want = ["$f", "a1", "a2", "a3", "x2", *(f"{rows[term, 'north'][0]:.2f}" for term in terms)]
    assert sorted(text.get_text() for text in ax.texts) == sorted(want)
    assert ax.get_title() == "north" and np.count_nonzero([line.is_dashed() for line in ax.lines]) == 1
    with pytest.raises(mvnjax.ValidationError, match="no group 'south'"):
        mvnjax.plot.paths(fit, group="south")
