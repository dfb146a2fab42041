"""From a formula and a table's columns to a design matrix, by formulaic."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np

from mvnjax.data.factors import Factor
from mvnjax.errors import ValidationError

Column = np.ndarray | Factor
Columns = Mapping[Hashable, Column]

_NAME = re.compile(r"""`([^`]*)`|Q\(\s*["'](.*?)["']\s*\)|"[^"]*"|'[^']*'|([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=(?!=)))""")


def names_in(expression: str, labels: Sequence[Hashable]) -> list[Hashable]:
    """The columns that a formula or a part of one mentions. formulaic's own list misses those in some calls."""
    found = (name for match in _NAME.findall(expression) for name in match if name)
    words = dict.fromkeys(name if name in labels else name.split(".")[0] for name in found)
    return [name for name in words if name in labels]


@contextmanager
def _explained(formula: str) -> Iterator[None]:
    """A formula may hold any Python expression, and so may raise anything."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValidationError, MemoryError):
        raise
    except Exception as error:
        why = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0].rstrip(".")
        raise ValidationError(
            f"Cannot use the formula {formula!r}: {why}. Check its names, and put `backticks` around one with spaces."
        ) from error


def sides(formula: str) -> tuple[str, str]:
    if not isinstance(formula, str) or formula.count("~") != 1 or not all(map(str.strip, formula.split("~"))):
        raise ValidationError(
            f"The formula must be text such as 'change ~ baseline + arm * visit', but got {formula!r}."
        )
    if "|" in re.sub(r"`[^`]*`", "", formula):
        raise ValidationError("The formula is for the mean alone. Give the rest as subject=, visit= and covariance=.")
    left, right = formula.split("~")
    return left.strip(), right.strip()


def outcome_of(formula: str, columns: Columns) -> np.ndarray:
    """The left side, as one number for each row."""
    left = sides(formula)[0]
    if isinstance(plain := columns.get(left), np.ndarray):
        return plain
    values = Design(f"0 + {left}" if left.startswith("`") else f"0 + I({left})", columns).fitted
    if values.shape[1] != 1:
        raise ValidationError(
            f"The outcome {left!r} must be one column of numbers. Convert it, with NaN for a missed visit."
        )
    return values[:, 0]


class Design:
    """The right side of a formula, as the rows of a table fix it: its levels, splines and centres."""

    def __init__(self, formula: str, columns: Columns) -> None:
        from formulaic import Formula

        self.formula, self.columns = formula, columns
        with _explained(formula):
            matrix = Formula(formula).get_model_matrix(_frame(columns), context={}, output="numpy", na_action="ignore")
            self._spec, self.fitted = matrix.model_spec, np.asarray(matrix, float)
        self.names: tuple[str, ...] = tuple(self._spec.column_names)

    def matrix(self, columns: Columns) -> np.ndarray:
        with _explained(self.formula):
            return np.asarray(self._spec.get_model_matrix(_frame(columns), context={}), float)

    @cached_property
    def factors(self) -> list[Hashable]:
        """The columns of categories, with those of numbers that the formula wraps in C()."""
        wrapped = (
            re.fullmatch(r"C\(\s*`?([^`,()]+)`?\s*(?:,.*)?\)", str(part)) for part in self._spec.factor_contrasts
        )
        names = {match[1].strip() for match in wrapped if match}
        return [name for name, column in self.columns.items() if isinstance(column, Factor) or name in names]

    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        return {str(term): list(positions) for term, positions in self._spec.term_indices.items()}

    def sum_coded(self) -> dict[str, np.ndarray]:
        """Each term's columns if every factor had sum-to-zero coding."""
        alone = cache(self._alone)

        def coded(part: Any) -> np.ndarray:
            own = alone(part.factor.expr)
            return own[:, :-1] - own[:, -1:] if part.reduced else own

        def product(scoped: Any) -> np.ndarray:
            ones = np.ones((len(self.fitted), 1))
            return reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), map(coded, scoped.factors), ones
            )

        return {
            str(one.term): np.hstack([self.fitted[:, :0], *map(product, one.scoped_terms)])
            for one in self._spec.structure
        }

    def _alone(self, name: str) -> np.ndarray:
        """One factor's indicators, or one covariate's columns."""
        column = self.columns.get(name)
        if isinstance(column, Factor):
            return np.eye(len(column.levels))[column.codes]
        return Design(f"0 + {{{name}}}", self.columns).fitted if column is None else column[:, None]


def _frame(columns: Columns) -> Any:
    import pandas as pd

    def series(column: Column) -> Any:
        return (
            pd.Categorical.from_codes(column.codes, pd.Index(column.levels, object))
            if isinstance(column, Factor)
            else column
        )

    return pd.DataFrame({name: series(column) for name, column in columns.items()}, copy=False)
