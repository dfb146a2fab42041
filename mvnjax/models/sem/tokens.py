"""The text of a model as statements, each a row of tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mvnjax.errors import ValidationError

_MOST_CHARACTERS = 500_000
_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\ufeff|[#!](?!=)[^\n]*|\#[^\n]*)
    |(?P<number>(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?![\w.]))
    |(?P<keyword>times|each)[ \t]*=(?![ \t]*[=~])
    |(?P<name>(?:[^\W\d]|\.)[\w.]*(?:\[T\.[^\]\n]{1,200}\])?)
    |`(?P<quoted>[^`\n]+)`
    |(?P<string>"[^"\n]*"|'[^'\n]*')
    |(?P<sign>=[ \t]*~|~\*~|~[ \t]*~|<~|[:=<>!]=|\*\*|[-~+*/^(),|<>:?;\n])
    |(?P<other>[0-9][\w.]*|.)""",
    re.VERBOSE,
)
_ASSIGNED = re.compile(  # a string of R's, perhaps with its name
    r"""(?P<before>(?:[\s\ufeff]|\#[^\n]*+)*+(?:[\w.]++\s*+(?:<-|=)\s*+)?)
    (?P<quote>['"])(?P<model>(?:\\.|(?!(?P=quote)).)*+)(?P=quote)(?:[\s;]|\#[^\n]*+)*+""",
    re.VERBOSE | re.DOTALL,
)
RELATIONS = ("=~", "~", "~~", ":=", "==")
_JOINING = (*RELATIONS, "+", "-", "*", "**", "/", "^", ",")  # a line that ends or begins with one is continued
_INEQUALITY = "Inequality constraints are not supported. Fit without, and if it is broken, fix the value at its bound."
_LACKING = {
    "|": "Thresholds (|) are not supported: every column is taken for continuous. Remove the line.",
    "~*~": "Scaling factors (~*~) are not supported: every column is taken for continuous. Remove the line.",
    "<~": "Composites (<~) are not supported. Write f =~ ... with f ~ ... and f ~~ 0*f.",
} | dict.fromkeys(("<", ">", "<=", ">=", "!="), _INEQUALITY)


class Token(NamedTuple):
    kind: str  # number, name, quoted (a name in backticks), string, keyword (of rep), sign or end
    text: str
    line: int

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted")


def mistake(line: int, cause: str) -> ValidationError:
    return ValidationError(f"In line {line} of the model: {cause}")


class Statement:
    """Tokens that are read from left to right."""

    def __init__(self, tokens: list[Token]) -> None:
        self.line = tokens[0].line
        self._tokens = [*tokens, Token("end", "", tokens[-1].line)]
        self._at = 0

    def ahead(self, steps: int = 0) -> Token:
        return self._tokens[min(self._at + steps, len(self._tokens) - 1)]

    def sign_ahead(self, steps: int = 0) -> str:
        """Empty if that token is no sign."""
        token = self.ahead(steps)
        return token.text if token.kind == "sign" else ""

    def take(self) -> Token:
        token = self.ahead()
        self._at += 1
        return token

    def take_if(self, *signs: str) -> str:
        """The next token if it is one of these signs; else empty, and it stays."""
        return self.take().text if self.sign_ahead() in signs else ""

    def take_sign(self, sign: str) -> None:
        if not self.take_if(sign):
            raise self.unexpected(repr(sign))

    def take_name(self) -> str:
        if not self.ahead().is_name:
            raise self.unexpected("a name")
        return self.take().text

    def has_sign(self, sign: str) -> bool:
        return any(token[:2] == ("sign", sign) for token in self._tokens)

    def check_end(self, wanted: str) -> None:
        if self.ahead().kind != "end":
            raise self.unexpected(f"{wanted} or the end of the statement")

    def unexpected(self, wanted: str) -> ValidationError:
        token = self.ahead()
        found = "the statement ends" if token.kind == "end" else f"found {token.text!r}"
        hint = " Does a line before it end with a stray +?" * (
            self.sign_ahead() in RELATIONS and token.line > self.line
        )
        if token.is_name and self._at and (last := self._tokens[self._at - 1]).is_name:
            hint = f" If a name has spaces, put it in backticks, as in `{last.text} {token.text}`."
        return mistake(token.line, f"Expected {wanted}, but {found}.{hint}")


def statements(text: str) -> list[Statement]:
    """A statement ends with `;` or with its line, unless an operator joins that to the next."""
    if len(text) > _MOST_CHARACTERS:
        raise ValidationError(f"A model may have {_MOST_CHARACTERS:,} characters, and this one has {len(text):,}.")
    found: list[list[Token]] = [[]]
    for token in _tokens(_without_r(re.sub(r"\r\n?", "\n", text))):
        current = found[-1]
        if token[:2] == ("sign", ";"):
            found.append([])
        elif current and token.line > current[-1].line and not _are_joined(current[-1], token):
            found.append([token])
        else:
            current.append(token)
    return [Statement(tokens) for tokens in found if tokens]


def _without_r(text: str) -> str:
    """What stands between the quotes of `model <- '...'`, on the same lines."""
    if not (match := _ASSIGNED.match(text)):
        return text
    if match.end() < len(text):
        raise mistake(
            1 + text.count("\n", 0, match.end()),
            "The model's quotes have closed, and R code follows. Give the model alone, and its options as arguments.",
        )
    escaped = {"n": "\n", "t": " "}
    return "\n" * match["before"].count("\n") + re.sub(r"\\(.)", lambda m: escaped.get(m[1], m[1]), match["model"])


def _are_joined(last: Token, first: Token) -> bool:
    return (last.kind == "sign" and last.text in (*_JOINING, "(")) or (
        first.kind == "sign" and first.text in (*_JOINING, ")")
    )


def _tokens(text: str) -> Iterator[Token]:
    line = 1
    for match in _TOKEN.finditer(text.replace("˜", "~")):  # PDFs hold the small tilde
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "other":
            raise mistake(
                line,
                f"Cannot read {word[:40]!r}. The operators are =~, ~, ~~, := and ==, and a name with other signs "
                "than letters, digits, _ and . goes in backticks, as in `item 1`.",
            )
        if word == "<" and text.startswith("-", match.end()) and kind == "sign":
            raise mistake(line, f"Found <-. Give only what R has between the model's quotes. {_INEQUALITY}")
        if kind == "sign" and word in _LACKING:
            raise mistake(line, _LACKING[word])
        if word == "\n":
            line += 1
        elif kind != "space":
            yield Token(
                kind, "".join(word.split()) if kind == "sign" else word[1:-1] if kind == "string" else word, line
            )
