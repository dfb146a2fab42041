"""From a formula's terms and a table's columns to a design matrix, by formulaic."""

import ast
import contextlib
import re
from collections.abc import Hashable, Iterator, Mapping
from datetime import date, timedelta
from functools import cache, cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np

from mvnjax.data.categories import Factor, factor_of, level_name
from mvnjax.display.wording import named
from mvnjax.errors import ValidationError
from mvnjax.models.trials.repeated.parsing import Expression, Parsed, explained
from mvnjax.system.quiet import unwarned

Column = np.ndarray | Factor
Columns = Mapping[Hashable, Column]


def outcome_design(formula: Parsed, columns: Columns) -> "Design":
    """The left side, as a design of one column."""
    design = Design(formula._replace(terms=((formula.outcome,),)), {c: columns[c] for c in formula.outcome.columns})
    if design.fitted.shape[1] != 1:
        raise ValidationError(
            f"The outcome {formula.outcome.text!r} must be one column of numbers. "
            "Convert it, with NaN for a missed visit."
        )
    return design


class Design:
    """The right side of a formula, as the rows of a table fix it: its levels, splines and centres."""

    def __init__(self, formula: Parsed, columns: Columns) -> None:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor as Part
        from formulaic.parser.types import Term

        self.formula = formula
        self.columns = columns
        self._parts = dict[str, Expression]()
        frame = self._frame(columns)

        def part(expression: Expression) -> Any:
            is_plain = expression.code.isidentifier()
            code = expression.code if is_plain else _with_summaries_fixed(expression.code, frame)
            self._parts[code] = expression
            method = "lookup" if is_plain else "literal" if re.fullmatch(r"[\d.]+", code) else "python"
            return Part(code, eval_method=method)

        terms = [Term(map(part, term)) for term in formula.terms]
        with self._evaluating():
            ordered = SimpleFormula(terms, _ordering="none")
            matrix = ordered.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")
            self._spec = matrix.model_spec
            self.fitted = np.asarray(matrix, float)
        self.names: tuple[str, ...] = tuple(map(self._in_words, self._spec.column_names))
        for code, categories in self._categories(frame).items():
            if (outside := categories.codes < 0).any():
                found = factor_of(self._values(code, frame)[outside]).levels
                raise ValidationError(
                    f"Some rows have {named(found, 'level') if found else 'no level'} in {self._parts[code].text}, "
                    "which is not among its levels. List every level, or drop those rows."
                )

    def matrix(self, columns: Columns) -> np.ndarray:
        """For other rows. One with a level that the fit did not have is NaN."""
        if self._across_rows:
            raise ValidationError(
                f"The value of {self._across_rows} depends on the other rows, so it is not known for new rows or for "
                "means. Compute it as a column first, or use center() or scale()."
            )
        return self._matrix(self._frame(columns))

    def _matrix(self, frame: Any) -> np.ndarray:
        with self._evaluating():
            matrix = np.array(self._spec.get_model_matrix(frame, context={}), float)
        for categories in self._categories(frame).values():
            matrix[categories.codes < 0] = np.nan
        return matrix

    @cached_property
    def _across_rows(self) -> str | None:
        """A term that changes when the rows are taken apart, such as a rank or a lag."""
        if all(code.isidentifier() or not part.columns or part.wrapped for code, part in self._parts.items()):
            return None
        frame = self._frame(self.columns)
        n = len(self.fitted)
        noise = 1e-9 * np.abs(self.fitted).max(0)
        for rows in np.arange(n)[::-3][:200], np.array([n // 2]):
            moved = ~(np.abs(self._matrix(frame.iloc[rows].reset_index(drop=True)) - self.fitted[rows]) <= noise)
            for term, positions in self.terms().items():
                if moved[:, positions].any() and term != "1":
                    return term
        return None

    @cached_property
    def factors(self) -> dict[Hashable, Factor]:
        """The columns of categories, with those of numbers that the formula turns into categories.

        Where several numbers make one category, one of them stands for it.
        """
        found = {name: column for name, column in self.columns.items() if isinstance(column, Factor)}
        categories = self._categories(self._frame(self.columns))
        for name, column in self.columns.items():
            uses = [code for code, part in self._parts.items() if name in part.columns]
            alone = [categories[code].codes for code in uses if code in categories and self._is_of_one_column(code)]
            if alone and not isinstance(column, Factor):
                _, first, codes = np.unique(alone, axis=1, return_index=True, return_inverse=True)
                if len(alone) == len(uses) or len(first) == len(np.unique(column)):
                    found[name] = factor_of(column[first][codes.ravel()])
        return {name: found[name] for name in self.columns if name in found}

    def _is_of_one_column(self, code: str) -> bool:
        return len(self._parts[code].columns) == 1

    def reference(self, name: Hashable) -> Any:
        """The level of a factor that its coefficients are measured from."""
        for part, state in self._spec.factor_contrasts.items():
            if self._parts[part.expr].wrapped == name:
                base = getattr(state.contrasts, "base", None)
                listed = [level for level in (base, *state.levels) if level in self.factors[name].levels]
                return listed[0]
        return self.factors[name].levels[0]

    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        return {self._term_name(term): list(positions) for term, positions in self._spec.term_indices.items()}

    def sum_coded(self) -> dict[str, np.ndarray]:
        """Each term's columns if every factor had sum-to-zero coding."""
        alone = cache(self._alone)

        def coded(part: Any) -> np.ndarray:
            if (own := self._own_contrasts(part.factor.expr, part.reduced)) is not None:
                return own
            indicators = alone(part.factor.expr)
            return indicators[:, :-1] - indicators[:, -1:] if part.reduced else indicators

        def product(scoped: Any) -> np.ndarray:
            ones = np.ones((len(self.fitted), 1))
            return reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), map(coded, scoped.factors), ones
            )

        return {
            self._term_name(one.term): np.hstack([self.fitted[:, :0], *map(product, one.scoped_terms)])
            for one in self._spec.structure
        }

    def _own_contrasts(self, code: str, is_reduced: bool) -> np.ndarray | None:
        """The columns of a factor whose contrasts the user wrote out, made to sum to 0 over its levels."""
        from formulaic.transforms.contrasts import CustomContrasts

        state = next((state for part, state in self._spec.factor_contrasts.items() if part.expr == code), None)
        if state is None or not isinstance(state.contrasts, CustomContrasts):
            return None
        coding = np.asarray(state.contrasts.contrasts, float)
        return (coding - is_reduced * coding.mean(0))[self._categories(self._frame(self.columns))[code].codes]

    def _alone(self, code: str) -> np.ndarray:
        """One factor's indicators, or one covariate's columns."""
        part = self._parts[code]
        column = self.columns[part.columns[0]] if code.isidentifier() else None
        if isinstance(column, Factor):
            return np.eye(len(column.levels))[column.codes]
        return (
            Design(self.formula._replace(terms=((part,),)), self.columns).fitted if column is None else column[:, None]
        )

    def _categories(self, frame: Any) -> dict[str, Factor]:
        """For each expression that gives categories, the rows' places among the fitted ones."""
        import pandas as pd

        return {
            part.expr: Factor(pd.Index(state.levels, object).get_indexer(self._values(part.expr, frame)), state.levels)
            for part, state in self._spec.factor_contrasts.items()
            if not part.expr.isidentifier()
        }

    def _values(self, code: str, frame: Any) -> np.ndarray:
        with self._evaluating():
            values = _evaluate(code, frame, self._spec.transform_state)
        return np.asarray(getattr(values, "__wrapped__", values), object)

    def _term_name(self, term: Any) -> str:
        texts = (self._parts[part.expr] for part in term.factors)
        return ":".join(f"`{part.text}`" if ":" in part.text else part.text for part in texts)

    def _in_words(self, name: str) -> str:
        codes = sorted((code for code, part in self._parts.items() if part.columns), key=len, reverse=True)
        pattern = "|".join(map(re.escape, codes))
        return re.sub(pattern, lambda match: self._parts[match[0]].text, name) if codes else name

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        shown = [(code, part.text) for code, part in sorted(self._parts.items(), key=lambda item: -len(item[0]))]
        with explained(self.formula.text, shown), unwarned():  # we check the levels
            yield

    def _frame(self, columns: Columns) -> Any:
        import pandas as pd

        def series(column: Column) -> Any:
            if not isinstance(column, Factor):
                return column
            levels = [
                level_name(level) if isinstance(level, timedelta | date | np.datetime64) else level
                for level in column.levels
            ]
            return pd.Categorical.from_codes(column.codes, pd.Index(levels, object))

        aliases = self.formula.aliases
        return pd.DataFrame({aliases.get(name, "_"): series(column) for name, column in columns.items()}, copy=False)


def _evaluate(code: str, frame: Any, state: Any = None) -> Any:
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    return stateful_eval(code, TRANSFORMS | dict(frame.items()), None, state, None)


def _with_summaries_fixed(code: str, frame: Any) -> str:
    """Code in which a summary of a column, such as `base.mean()`, is the number that it is in these rows."""
    root = ast.parse(code, mode="eval").body

    class Fixer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if node is not root and "_column_" in (part := ast.unparse(node)):
                with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the whole expression will report it
                    if isinstance(value := _evaluate(part, frame), Real) and np.isfinite(float(value)):
                        return ast.parse(repr(np.asarray(value).item()), mode="eval").body
            return self.generic_visit(node)

    return ast.unparse(Fixer().visit(root))
