"""A formula as formulaic's terms, with every column under a plain alias, so that no name can change its meaning."""

import ast
import keyword
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mvnjax.errors import ValidationError

_QUOTED = re.compile(r"""`([^`]*)`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_COVARIANCE_TERM = re.compile(r"(us|csh?|ar1h?|toeph?|adh?|sp_exp)\(.*\|")  # as R's mmrm writes it
_MODULES = ("np", "contr")


class Expression(NamedTuple):
    """One factor of a term, or the outcome."""

    code: str  # in Python, over the aliases
    text: str  # as coefficients are named
    columns: tuple[Hashable, ...]
    wrapped: Hashable | None = None  # the column, if this is C(column, ...)


class Parsed(NamedTuple):
    text: str
    aliases: dict[Hashable, str]
    outcome: Expression
    terms: tuple[tuple[Expression, ...], ...]

    @property
    def covariates(self) -> list[Hashable]:
        """The columns of the right side."""
        return list(dict.fromkeys(name for term in self.terms for part in term for name in part.columns))


@contextmanager
def explained(formula: str, shown: Iterable[tuple[str, str]] = ()) -> Iterator[None]:
    """A formula may hold any Python expression, and so may raise anything. `shown` turns code back into its words."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValidationError, MemoryError):
        raise
    except Exception as error:
        why = [*re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines(), ""][0].rstrip(".")
        for code, text in shown:
            why = why.replace(code, text)
        raise ValidationError(
            f"Cannot use the formula {formula!r}: {why}. Check its names, and put `backticks` around one with spaces."
        ) from error


def parse(formula: str, labels: Iterable[Hashable]) -> Parsed:
    """Names that are not among the `labels` are left for the evaluation to report."""
    if not isinstance(formula, str):
        raise _malformed(formula)
    return _parse(formula, tuple(label for label in labels if isinstance(label, str)))


@lru_cache(maxsize=32)
def _parse(formula: str, labels: tuple[str, ...]) -> Parsed:
    from formulaic import Formula

    names = _Names(labels)
    with explained(formula, names.ticked.items()):
        left, right = _sides(formula, _QUOTED.sub(names.hide, formula))
        is_name = left in names.aliases or left in names.ticked
        outcome = names.looked_up(left) if is_name else names.in_python(left.removeprefix("{").removesuffix("}"))
        terms: Any = Formula(right)
        return Parsed(formula, names.aliases, outcome, tuple(tuple(map(names.of, term.factors)) for term in terms))


def _malformed(formula: object) -> ValidationError:
    return ValidationError(f"The formula must be text such as 'change ~ baseline + arm * visit', but got {formula!r}.")


def _sides(formula: str, code: str) -> tuple[str, str]:
    from formulaic.parser.algos.tokenize import tokenize

    tokens: list[Any] = list(tokenize(code))
    operators = [token for token in tokens if token.kind is token.Kind.OPERATOR]
    if any("|" in token.token for token in operators) or any(_COVARIANCE_TERM.match(token.token) for token in tokens):
        raise ValidationError("The formula is for the mean alone. Give the rest as subject=, visit= and covariance=.")
    tildes = [code.index("~", token.source_start) for token in operators for mark in token.token if mark == "~"]
    if len(tildes) != 1 or not all(sides := (code[: tildes[0]].strip(), code[tildes[0] + 1 :].strip())):
        raise _malformed(formula)
    return sides


class _Names(ast.NodeTransformer):
    """Puts aliases in the place of columns: those in backticks, in Q(), with dots, or named like a function."""

    def __init__(self, labels: tuple[str, ...]) -> None:
        self.aliases: dict[Hashable, str] = {label: f"_column_{at}_" for at, label in enumerate(labels)}
        self.ticked: dict[str, str] = {}  # the names in backticks, by the word that stands for each
        self._used: list[Hashable] = []

    def hide(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        known = {name: word for word, name in self.ticked.items()}
        word = known.get(match[1], match[1] if _is_plain(match[1]) else f"_ticked_{len(known)}_")
        self.ticked[word] = match[1]
        return word

    def of(self, factor: Any) -> Expression:
        if factor.eval_method.value == "literal":
            return Expression(factor.expr, factor.expr, ())
        return self.looked_up(factor.expr) if factor.eval_method.value == "lookup" else self.in_python(factor.expr)

    def looked_up(self, word: str) -> Expression:
        name = self.ticked.get(word, word)
        if name in self.aliases:
            return Expression(self.aliases[name], name, (name,))
        return Expression(f"_unknown_{name.encode().hex()}_", name, ())

    def in_python(self, source: str) -> Expression:
        self._used = []
        tree = self.visit(ast.parse(source.strip(), mode="eval").body)
        is_wrapped = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args and self._used
        wrapped = self._used[0] if is_wrapped and isinstance(tree.args[0], ast.Name) else None
        text = re.sub(r"_ticked_\d+_", lambda match: f"`{self.ticked[match[0]]}`", source)
        return Expression(ast.unparse(tree), text, tuple(dict.fromkeys(self._used)), wrapped)

    def _column(self, word: str) -> ast.Name | None:
        name = self.ticked.get(word, word)
        if name not in self.aliases:
            return None
        self._used.append(name)
        return ast.Name(self.aliases[name], ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._column(node.id) or node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_of_module = isinstance(node.value, ast.Name) and node.value.id in _MODULES
        return self._column(ast.unparse(node)) or (node if is_of_module else self.generic_visit(node))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        first = next(iter(node.args), None)
        if ast.unparse(function) == "Q" and isinstance(first, ast.Constant):
            return self._column(str(first.value)) or node
        node.func = ast.Constant(None)  # a name that is called is no column
        self.generic_visit(node)
        node.func = function if isinstance(function, ast.Name) else self.visit(function)
        return node


def _is_plain(name: str) -> bool:
    return name.isidentifier() and name.isascii() and not keyword.iskeyword(name) and name not in _MODULES
