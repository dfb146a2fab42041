"""Arithmetic on labels. An expression is parsed into steps in postfix order, and no text is ever run as code."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mvnjax.display.wording import listed
from mvnjax.models.sem.tokens import Statement, mistake

Expression = list[tuple[str, Any]]
"""Each step is ("number", value), ("label", name), ("function", name) or ("operator", sign)."""

_DEEPEST = 40
_OPERATORS: dict[str, Callable] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FUNCTIONS: dict[str, Callable] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "abs": lambda x: x * np.sign(np.real(x)),  # analytic off 0, as the complex step needs
}


def read_expression(statement: Statement, depth: int = 0) -> Expression:
    steps = _product(statement, depth)
    while sign := statement.take_if("+", "-"):
        steps += [*_product(statement, depth), ("operator", sign)]
    return steps


def _product(statement: Statement, depth: int) -> Expression:
    steps = read_power(statement, depth)
    while sign := statement.take_if("*", "/"):
        steps += [*read_power(statement, depth), ("operator", sign)]
    return steps


def read_power(statement: Statement, depth: int = 0) -> Expression:
    """As in R, -a^b is -(a^b), and a^b^c is a^(b^c)."""
    if depth > _DEEPEST:
        raise mistake(statement.line, f"The expression is nested over {_DEEPEST} deep. Define its parts one by one.")
    if sign := statement.take_if("+", "-"):
        return [("number", 0.0), *read_power(statement, depth + 1), ("operator", sign)]
    steps = _operand(statement, depth)
    if statement.take_if("^", "**"):
        steps += [*read_power(statement, depth + 1), ("operator", "^")]
    return steps


def _operand(statement: Statement, depth: int) -> Expression:
    token = statement.ahead()
    if token.kind == "number":
        return [("number", float(statement.take().text))]
    if statement.take_if("("):
        steps = read_expression(statement, depth + 1)
        statement.take_sign(")")
        return steps
    if not token.is_name:
        raise statement.unexpected("a number, a label or '(' in the expression")
    statement.take()
    if statement.sign_ahead() != "(":
        return [("label", token.text)]
    if token.text not in _FUNCTIONS:
        raise mistake(token.line, f"Unknown function {token.text!r}. An expression may use {listed(_FUNCTIONS)}.")
    return [*_operand(statement, depth), ("function", token.text)]


def labels_in(expression: Expression) -> list[str]:
    return [name for kind, name in expression if kind == "label"]


@np.errstate(all="ignore")
def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """The labels' values may be arrays, and complex."""
    stack: list[Any] = []
    for kind, item in expression:
        if kind == "operator":
            right = stack.pop()
            stack.append(_OPERATORS[item](stack.pop(), right))
        elif kind == "function":
            stack.append(_FUNCTIONS[item](stack.pop()))
        else:
            stack.append(values[item] if kind == "label" else item)
    return stack[0]


def with_definitions(values: Mapping[str, Any], definitions: Mapping[str, Expression]) -> dict[str, Any]:
    """The labels' values and the definitions'. Each definition must come after those that it uses."""
    known = dict(values)
    for name, expression in definitions.items():
        known[name] = evaluate(expression, known)
    return known
