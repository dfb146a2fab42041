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


def names_in(ax):
    return {text.get_text(): text.get_position() for text in ax.texts if text.get_text()[0].isalpha()}


def drawn(fit, **options):
    return mvnjax.plot.paths(fit, ax=Figure().subplots(), **options)


@pytest.mark.parametrize(
    ("hide", "variables", "arrows"),
    [
        ((), 13, 10 + 10 + 3),
        ("variances", 13, 10 + 3),
        (["residuals", "fixed"], 13, 7 + 3),
        (["covariances", "A =~ a2"], 13, 9 + 10),
        (["loadings"], 3, 3),
        (["a4", "B~~A"], 12, 9 + 9 + 2),
    ],
)
def test_what_is_hidden(hide, variables, arrows):
    ax = drawn(fitted(CASES["three_factors"]), hide=hide)
    assert (len(names_in(ax)), len(ax.lines)) == (variables, arrows)


def test_positions():
    fit = mvnjax.sem("a1 ~ x1; c1 ~ a1 + x1", TABLE)
    places = {"x1": (0, 0), "a1": (2, 1), "c1": (4, 0)}
    assert names_in(drawn(fit, positions=places)) == places
    for unit in 0.01, 1000:
        found = names_in(drawn(fit, positions={name: unit * np.array(place) for name, place in places.items()}))
        assert 1 < found["c1"][0] < 10 and found["a1"][0] == pytest.approx(2 * found["a1"][1])
    usual = names_in(drawn(fit))
    found = names_in(drawn(fit, positions={"x1": usual["c1"]}))
    assert found["x1"] == usual["c1"] and found["a1"] == usual["a1"] and found["c1"][1] < usual["c1"][1] - 0.3


def test_a_single_indicator_stands_beside_its_latent_variable():
    found = names_in(drawn(fitted(CASES["no_defaults"])))
    for wave in "1234":
        assert np.subtract(found[f"t{wave}"], found[f"w{wave}"]) == pytest.approx([0, 0.95])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hide": ["varances"]}, "'varances'.*variances"),
        ({"hide": ["a1 ~~ x1", 3]}, "'a1 ~~ x1'"),
        ({"hide": ["a1", "x1"]}, "no variable"),
        ({"positions": {"a2": (0, 0)}}, "no variable 'a2'"),
        ({"positions": {"a1": (0, np.nan)}}, "two finite"),
        ({"positions": [(0, 0)]}, "a dict"),
        ({"positions": {"a1": (1, 1), "x1": (1, 1)}}, "one place"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(mvnjax.ValidationError, match=message):
        drawn(mvnjax.sem("a1 ~ x1", TABLE), **options)
