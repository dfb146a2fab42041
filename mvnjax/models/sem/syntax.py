"""What the statements of a model say, before any default is added."""

import difflib
import math
import re
from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from mvnjax.display.wording import listed, named
from mvnjax.errors import ValidationError
from mvnjax.models.sem.expressions import Expression, evaluate, labels_in, read_expression, read_power
from mvnjax.models.sem.tokens import Statement, mistake, statements

MOST_TERMS = 2500
_MOST_WRITTEN = 40 * MOST_TERMS  # terms and their modifiers, with all repeats
_MOST_MODIFIERS = 100  # of one term
_DEEPEST = 5
_LACKING = {
    "efa": "Exploratory blocks (efa) are not supported. Use mlest_factors.",
    "prior": "Priors (prior) are not supported: the fit is by maximum likelihood. Remove the modifier.",
    "rv": "Random slopes (rv) are not supported. Use mmrm or fit_model.",
} | dict.fromkeys(("lower", "upper"), "Bounds (lower, upper) are not supported. Fit without, or fix the value.")
_BLOCKS = {
    "level": "Models with levels (level:) are not supported. For errors that allow for clusters, pass cluster=.",
} | {
    word: f"Blocks ({word}:) are not supported. Pass group=, and write c(a, b)*x for what differs among groups."
    for word in ("group", "block", "class")
}
_OWN_LABEL = re.compile(r"\.p\d+\.")
_LEVEL = re.compile(r"\[T\.[^\]]*\]")

Modifier = tuple[str, Any]
"""("value", a number, or NaN for a freed one), ("start", a number) or ("label", a name).

A label that holds a ~ names a term, as "f=~a" does. An empty one is ("none", "").
"""


class Term(NamedTuple):
    """One parameter."""

    left: str
    operator: str  # =~, ~, ~~, or ~1 for an intercept
    right: str  # empty for an intercept, and in `p =~ 0`, which only declares a latent variable
    modifiers: tuple[tuple[Modifier, ...], ...] = ()  # each has one entry, or one for each group
    line: int = 0  # 0 for a default

    @property
    def name(self) -> str:
        return f"{self.left} ~ 1" if self.operator == "~1" else f"{self.left} {self.operator} {self.right}"

    @property
    def cell(self) -> tuple[str, ...]:
        """The same for two ways to write one parameter."""
        if self.operator == "=~":
            return "~", self.right, self.left
        return self.operator, *(sorted if self.operator == "~~" else list)([self.left, self.right])

    @property
    def is_variance(self) -> bool:
        return self.left == self.right

    @property
    def is_covariance(self) -> bool:
        return self.operator == "~~" and not self.is_variance

    @property
    def is_by_group(self) -> bool:
        return any(len(entries) > 1 for entries in self.modifiers)

    def is_meant_by(self, other: "Term") -> bool:
        """A predictor of text stands for each of its dummies."""
        return other.cell in (self.cell, self._replace(right=_LEVEL.sub("", self.right)).cell)


class Syntax(NamedTuple):
    terms: list[Term]
    definitions: dict[str, Expression]  # each after those that it uses
    constraints: list[tuple[Expression, int]]  # each must be 0; and its line


def parse(text: str) -> Syntax:
    if not isinstance(text, str):
        raise ValidationError(
            f"The model comes first and is text, such as 'f =~ a + b + c', but got a {type(text).__name__}."
        )
    terms: dict[tuple[str, ...], Term] = {}
    definitions: dict[str, tuple[Expression, int]] = {}
    constraints = []
    written = 0
    for statement in statements(text):
        if statement.has_sign(":="):
            name = statement.take_name()
            statement.take_sign(":=")
            if name in definitions:
                raise mistake(statement.line, f"{name!r} is defined twice. Remove or rename one.")
            definitions[name] = read_expression(statement), statement.line
        elif statement.has_sign("=="):
            constraints.append((read_constraint(statement), statement.line))
        else:
            for term in _terms(statement):
                add_term(terms, term)
                written += 1 + sum(map(len, term.modifiers))
                if written > _MOST_WRITTEN:
                    raise mistake(term.line, "The model repeats its terms too often. Write each one once.")
        statement.check_end("'+'")
    if not terms:
        raise ValidationError("The model has no parameter. Write a line such as 'f =~ a + b + c' or 'y ~ x'.")
    labels = {name for term in terms.values() for one in term.modifiers for kind, name in one if kind == "label"}
    for name, (_, line) in definitions.items():
        if name in labels:
            raise mistake(line, f"{name!r} is a label already. Give the definition another name, or write ==.")
    check_labels([*definitions.values(), *constraints], labels | set(definitions))
    return Syntax(list(terms.values()), _in_order_of_use(definitions), constraints)


def read_constraint(statement: Statement) -> Expression:
    """Its left side less its right."""
    left = read_expression(statement)
    statement.take_sign("==")
    return [*left, *read_expression(statement), ("operator", "-")]


def term_named(text: str) -> Term | None:
    """None unless the text is one term with no modifier."""
    try:
        (statement,) = statements(text)
        (term,) = _terms(statement)
        statement.check_end("'+'")
    except ValueError:
        return None
    return None if term.modifiers else term


def _terms(statement: Statement) -> Iterator[Term]:
    if statement.sign_ahead(1) == "(" and statement.ahead().text in _LACKING:
        raise mistake(statement.line, _LACKING[statement.ahead().text])
    is_product = statement.ahead(2).is_name and statement.sign_ahead(3)
    if statement.sign_ahead(1) == ":" and statement.ahead().text in _BLOCKS and not is_product:
        raise mistake(statement.line, _BLOCKS[statement.ahead().text])
    if statement.sign_ahead(1) == "*":
        raise mistake(statement.line, "Modifiers on the left side are not supported. Put them before the right one.")
    lefts = [_variable(statement)]
    while statement.take_if("+"):
        lefts.append(_variable(statement))
    operator = statement.take_if("=~", "~", "~~")
    if not operator:
        raise statement.unexpected(f"=~, ~ or ~~ after {lefts[-1]!r}")
    while True:
        line = statement.ahead().line
        modifiers = []
        while not _is_at_variable(statement):
            modifiers.append(_modifier(statement))
        token = statement.ahead()
        if token.is_name:
            right = _variable(statement)
            yield from (Term(left, operator, right, tuple(modifiers), line) for left in lefts)
        elif operator == "=~" and token.kind == "number" and float(token.text) == 0:
            statement.take()
            yield from (Term(left, operator, "", (), line) for left in lefts)
        elif operator == "~" and token.kind == "number" and float(token.text) in (0, 1):
            modifiers += [(("value", 0.0),)] * (float(statement.take().text) == 0)
            yield from (Term(left, "~1", "", tuple(modifiers), line) for left in lefts)
        else:
            raise statement.unexpected("a name, or 1 for an intercept" if operator == "~" else "a name")
        if not statement.take_if("+"):
            return


def _variable(statement: Statement) -> str:
    """A name, or a product such as x:z."""
    parts = [statement.take_name()]
    while statement.take_if(":"):
        parts.append(statement.take_name())
    return ":".join(parts)


def _is_at_variable(statement: Statement) -> bool:
    return statement.sign_ahead() not in ("(", "-") and statement.sign_ahead(1) not in ("*", "(", "?", "/", "^")


def _modifier(statement: Statement) -> tuple[Modifier, ...]:
    """One modifier with its `*`. `0.5?x` is short for `start(0.5)*x`."""
    line = statement.ahead().line
    function = statement.ahead().text if statement.sign_ahead(1) == "(" else ""
    if function in _LACKING:
        raise mistake(line, _LACKING[function])
    if function in ("start", "label", "equal"):
        statement.take()
        statement.take_sign("(")
        entries = _entries(statement)
        statement.take_sign(")")
    else:
        entries = _entries(statement)
    is_start = bool(statement.take_if("?"))
    if not is_start:
        statement.take_sign("*")
    if not is_start and function != "start":
        return entries
    if any(kind != "value" for kind, _ in entries):
        raise mistake(line, "A start must be a number, as in start(0.5)*x.")
    return tuple(("start", value) for _, value in entries)


def _entries(statement: Statement, depth: int = 0) -> tuple[Modifier, ...]:
    """One, or those of c() or rep()."""
    function = statement.ahead()
    if function[:2] not in (("name", "c"), ("name", "rep")) or statement.sign_ahead(1) != "(":
        return (_entry(statement),)
    if depth > _DEEPEST:
        raise mistake(function.line, f"c() and rep() are nested over {_DEEPEST} deep. Write the entries out.")
    statement.take()
    statement.take()
    entries = _entries(statement, depth + 1)
    while statement.take_if(","):
        entries = entries + _entries(statement, depth + 1) if function.text == "c" else _repeated(statement, entries)
        if len(entries) > MOST_TERMS:
            raise mistake(function.line, f"{function.text}() has over {MOST_TERMS:,} entries. Give one for each group.")
    statement.take_sign(")")
    return entries


def _repeated(statement: Statement, entries: tuple[Modifier, ...]) -> tuple[Modifier, ...]:
    """By one argument of rep()."""
    way = statement.take().text if statement.ahead().kind == "keyword" else "times"
    line = statement.ahead().line
    kind, count = _entry(statement)
    if kind != "value" or not 1 <= count * len(entries) <= MOST_TERMS or count % 1:
        raise mistake(line, "rep() takes a whole number of repeats, as in rep(k, 2) for two groups.")
    return entries * int(count) if way == "times" else tuple(entry for entry in entries for _ in range(int(count)))


def _entry(statement: Statement) -> Modifier:
    token = statement.ahead()
    if (token.is_name or token.kind == "string") and statement.sign_ahead(1) != "(":
        statement.take()
        if token.kind == "name" and token.text in ("Inf", "NaN", "NULL", "TRUE", "FALSE"):
            raise mistake(token.line, f"{token.text} is no label in R. Write a finite number, or NA to free a term.")
        _refuse_own_label(token.text, token.line)
        if token[:2] == ("name", "NA"):
            return "value", math.nan
        return "label" if token.text else "none", token.text
    expression = read_power(statement)
    while statement.take_if("/"):
        expression += [*read_power(statement), ("operator", "/")]
    if labels_in(expression):
        raise mistake(token.line, "A modifier is a number or one label. Relate labels in a line such as a == -b.")
    value = float(evaluate(expression, {}))
    if not abs(value) < 1e300:
        raise mistake(token.line, f"A modifier must be a finite number, but is {value}.")
    return "value", value


def add_term(terms: dict[tuple[str, ...], Term], term: Term) -> None:
    """A parameter that is named again gains the new modifiers, as in `NA*a + k*a`."""
    if term.is_variance and term.operator == "=~" and term.modifiers == ((("value", 0.0),),):
        term = Term(term.left, "=~", "", (), term.line)  # p =~ 0*p is lavaan's own spelling of p =~ 0
    if term.is_variance and term.operator != "~~":
        raise mistake(term.line, f"{term.left!r} stands on both sides of {term.operator}. For its variance write ~~.")
    if earlier := terms.get(term.cell):
        if earlier.operator != term.operator:
            raise mistake(term.line, f"{term.name} is the same path as {earlier.name}. Remove one.")
        term = earlier._replace(modifiers=earlier.modifiers + term.modifiers)
    if len(term.modifiers) > _MOST_MODIFIERS:
        raise mistake(
            term.line, f"{term.name} has over {_MOST_MODIFIERS} modifiers. Write it once, with those it needs."
        )
    terms[term.cell] = term
    if len(terms) > MOST_TERMS:
        raise mistake(term.line, f"A model may have {MOST_TERMS:,} terms, and this one has more. Fit it in parts.")


def check_labels(expressions: Iterable[tuple[Expression, int]], known: set[str]) -> None:
    """Each comes with its line. A label that names a term is looked up later."""
    for expression, line in expressions:
        if unknown := [name for name in dict.fromkeys(labels_in(expression)) if name not in known and "~" not in name]:
            _refuse_own_label(unknown[0], line)
            advice = did_you_mean(unknown[0], known) or f" Label a parameter as in y ~ {unknown[0]}*x."
            raise mistake(line, f"The model has no {named(unknown, 'label')}.{advice}")


def _refuse_own_label(name: str, line: int) -> None:
    if _OWN_LABEL.fullmatch(name):
        cause = f"lavaan's numbered labels, such as {name}, are not supported. Label the term, or name it as in `f=~a`."
        raise mistake(line, cause)


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    by_lower = {choice.lower(): choice for choice in sorted(choices)}
    return "".join(
        f" Did you mean {by_lower[near]!r}?" for near in difflib.get_close_matches(name.lower(), by_lower, 1)
    )


def _in_order_of_use(definitions: dict[str, tuple[Expression, int]]) -> dict[str, Expression]:
    """As they are written, if that is such an order."""
    uses = {
        name: [used for used in labels_in(steps) if used in definitions] for name, (steps, _) in definitions.items()
    }
    order = list(definitions)
    place = {name: number for number, name in enumerate(order)}
    if any(place[other] >= place[name] for name in order for other in uses[name]):
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            circle = error.args[1][1:]
            cause = f"The definition of {listed(map(repr, circle))} uses itself. Define it from labels."
            raise mistake(definitions[circle[0]][1], cause) from None
    return {name: definitions[name][0] for name in order}
