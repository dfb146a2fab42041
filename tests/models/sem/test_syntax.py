"""What the text of a model may say, and what it may not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import ValidationError
from mvnjax.models.sem.expressions import evaluate
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.rules import Rules
from mvnjax.models.sem.syntax import parse
from mvnjax.models.sem.table import tabulate

from helpers.pupils import TABLE, by_name

STATEMENTS = [
    "A =~ NA * a1 + k * a2 + k * a3 + start ( 0.5 ) * a4",
    "C =~ c1 + c2 + m * c3",
    "A ~~ 1 * A",
    "C + t1 ~ A + x2",
    "C ~ slope * A",
    "a1 + a2 ~~ c1",
    "c2 ~ level * 1",
    "twice := 2 * both",
    "both := slope * sqrt ( m ) - k ^ 2",
    "level == 3 + m / 10",
]
ODD = "\n ; # ! , c ( ) ( ) 0 - ** ? : | < == `` ` ' \" 'k' `a1` . .5 1e999 1e-999 2x é \0 \\ label efa abs log"
WORDS = " ".join([*STATEMENTS, ODD]).split(" ")


def garbled(rng):
    words = " \n ".join(rng.permutation(STATEMENTS)).split(" ")
    for _ in range(rng.choice([1, 1, 2, 3, 30])):
        at = rng.integers(len(words))
        words[at : at + rng.integers(2)] = rng.choice(WORDS, rng.integers(3))
    return rng.choice([" ", " ", ""]).join(words)


@pytest.mark.parametrize("seed", range(3))
def test_no_text_crashes_the_parser(seed):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(1000):
        try:
            syntax = parse(garbled(rng))
            assert np.isfinite(tabulate(syntax, Roles.of(syntax.terms), 1, Rules()).weights).all()
        except ValidationError as error:
            assert "model" in str(error)
            refused += 1
    assert 300 < refused < 990


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_no_text_crashes_a_fit(seed):
    rng, fitted = np.random.default_rng(seed), 0
    for _ in range(250):
        try:
            fit = mvnjax.sem(garbled(rng), TABLE, max_iter=60)
        except ValidationError:
            continue
        assert ("NOT converged" in fit.summary()) != fit.converged
        fitted += 1
    assert fitted > 10


@pytest.mark.parametrize("seed", range(10))
def test_spacing_order_and_comments_change_no_estimate(seed):
    rng = np.random.default_rng(seed)
    gaps, ends = ["", " ", "\t ", "\xa0"], [";", "\n", "\r\n", " # a ~ b; `\n", "\n\n! note\n", ";\n;"]
    text = "\ufeff"
    for statement in rng.permutation(STATEMENTS):
        for word in statement.split():
            forms = {"+": ["+", "+\n", "\n+", "+ # more\n\n"], "a1": ["a1", "`a1`"], "=~": ["=~", "= ~", "=~\n"]}
            text += rng.choice(forms.get(word, [word])) + rng.choice(gaps)
        text += rng.choice(ends)
    got, want = (by_name(mvnjax.sem(model, TABLE).estimates()) for model in (text, "\n".join(STATEMENTS)))
    assert got.keys() == want.keys()
    assert_allclose([got[name] for name in want], list(want.values()), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2 - 1 - 1", -1),
        ("abs(1 - 3)*sqrt(4)", 4),
        ("log(exp(.5e1))", 5),
    ],
)
def test_arithmetic(text, value):
    assert evaluate(parse(f"y ~ x; z := {text}").definitions["z"], {}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("t1 ~ -0.5*x2 + 0", "t1 ~ (-1/2)*x2; t1 ~ 0*1"),
        ("t1 ~ 0.3?x2 + 'k'*x3 + k*x1", "t1 ~ start(0.3)*x2 + label('k')*x3 + j*x1; j == k"),
        ("A =~ NA*k*a1 + k*a2 + a3; A ~~ 1*A", "A =~ NA*a1 + k*a1 + k*a2 + a3; A ~~ v*A; v == 1; 2*v == 2"),
        ("A =~ k*a1 + k*a2 + a3", "A =~ a1 + 1*a2 + a3"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_two_ways_to_say_one_thing(short, long):
    assert_allclose(*(mvnjax.sem(text, TABLE).estimates().estimate for text in (short, long)), atol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A =~ a1 + a2 + aa3", r"line 1.*no column 'aa3'.*Did you mean 'a3'"),
        ("A =~ a1 + a2 + a3\n\nt1 ~= A", "line 3.*'='"),
        ("A =~ a1 + a2 +\nC =~ c1 + c2", r"line 2.*stray \+"),
        ("A =~ a1 a2", "Expected '\\+'.*'a2'"),
        ("A =~ a1 + a2\na3", "line 2.*after 'a3'"),
        ("site ~ t1", "text.*'site'"),
        ("t1 ~ slope*x1\nb := slop*2", "line 2.*no label 'slop'.*'slope'"),
        ("t1 ~ k*x1; b := __import__('os')", "Unknown function '__import__'"),
        ("t1 ~ k*x1; a := b; b := a + k", "uses itself"),
        ("t1 ~ k*x1; k := 2", "label already"),
        ("t1 ~ k*x1; a := k; a := 2*k", "twice"),
        ("t1 ~ k*x1; a := " + "(" * 999, "nested"),
        ("t1 ~ t1", "both sides"),
        ("t1 ~ 1*x1; t1 ~ 2*x1", "two values"),
        ("t1 ~ k*1*x1 + k*2*x2", "'k' makes parameters equal"),
        ("t1 ~ c(1, 2)*x1", "no groups"),
        ("t1 ~ -k*x1", "a == -b"),
        ("t1 ~ 1e999*x1", "finite"),
        ("t1 ~ Inf*x1", "finite"),
        ("t1 ~ 1*k*x1; k == 2", "contradicts"),
        ("A =~ a1 + a2 + a3; a2 ~ A", "same path"),
        ("x1 =~ a1 + a2 + a3", "has column 'x1'"),
        ("A =~ B; B =~ A", "only latent"),
        ("x1 ~~ 1*x1; x1 ~ 0", "nothing to estimate"),
        ("A =~ a1 + a2 + a3; a1 ~~ 0*a1; a2 ~~ 0*a2", "singular"),
        ("# nothing", "no parameter"),
        (TABLE, "comes first"),
        ("a1 | t1 + t2", "Thresholds"),
        ("level: 1\nA =~ a1 + a2", "levels"),
        ("group: 1\nA =~ a1 + a2", "Blocks"),
        ("t1 ~ k*x1; k > 0", "Inequality"),
        ("t1 ~ lower(0)*x1", "Bounds"),
        ("t1 ~ j*x1 + k*x2; j == k^2", "not linear"),
        ("t1 ~ j*x1 + k*x2; abs(j) == k", "not linear"),
        ("A =~ a1 + a2 + a3; t1 ~ A:x2", "Products of latent"),
        ("A <~ a1 + a2", "Composites"),
        ("a1 ~*~ a1", "Scaling"),
        ("efa('e')*A + efa('e')*B =~ a1 + a2", "Exploratory"),
        ("t1 ~ x1 + equal('t1~x3')*x2", "t1 ?~ ?x3"),
        ("A =~ " + "+".join(f"q{j}" for j in range(121)), "120 columns"),
        ("{0} ~~ {0}".format("+".join(f"q{j}" for j in range(9999))), "2,500 terms"),
        ("t1 ~ x1" + " " * 500_000, "characters"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValidationError, match=message):
        mvnjax.sem(text, TABLE)


def test_awkward_names():
    names = {"a1": "how are you? (1-5)", "a2": "größe.2", "a3": 7}
    fit = mvnjax.sem("`my factor` =~ `how are you? (1-5)` + größe.2 + `7` + a4", TABLE.rename(columns=names))
    assert fit.columns == (*names.values(), "a4")
    assert fit.estimates().names[2] == "my factor =~ 7"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("+".join(["y"] * 1000) + "~" + "+".join(["k*x"] * 1000), "modifiers"),
        ("+".join(["y"] * 1000) + "~" + "+".join(["x"] * 1000), "repeats its terms"),
        ("y~" + "1" * 20000 + "a*x", "Cannot read '1{40}'"),
    ],
    ids=["labels", "terms", "digits"],
)
def test_a_short_model_does_not_keep_the_parser_busy(model, message):
    with pytest.raises(mvnjax.ValidationError, match=message):
        mvnjax.sem(model, {"x": [1, 2, 4, 7], "y": [1, 3, 2, 9]})
