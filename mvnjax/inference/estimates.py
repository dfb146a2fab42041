"""The two kinds of table that every analysis reports in: estimates with their errors, and F tests."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mvnjax.data.frames import by_name
from mvnjax.display.plain import plain
from mvnjax.display.report import Grid, Report, Reported, number, p_text
from mvnjax.engines.types import ArrayLike
from mvnjax.errors import ValidationError
from mvnjax.stored.state import Stored, public

if TYPE_CHECKING:
    from pandas import DataFrame


SHOWN_TABLES = 10  # of a batch, in a report


def about_unshown(count: int) -> list[str]:
    note = f"These are the first {SHOWN_TABLES} of {count:,} tables. to_frame() has them all."
    return [note] * (count > SHOWN_TABLES)


class NamedRows(Stored, Reported):
    names: tuple[Hashable, ...]
    _title: str
    _tables: tuple[Hashable, ...] | None = None  # the labels of a batch, along the first axis of each figure
    _figures: ClassVar[tuple[str, ...]]

    def to_dict(self) -> dict[str, Any]:
        """The table as plain JSON values. A number that is not finite becomes None."""
        labels = {} if self._tables is None else {"labels": self._tables}
        return plain(labels | {name: getattr(self, name) for name in ("names", *self._figures)})

    def to_frame(self) -> "DataFrame":
        """The table as a pandas frame, with the names as its index. A batch's is long, by `table` and `name`."""
        import pandas as pd

        index: Any = list(self.names)
        if self._tables is not None:
            levels = [pd.Index(labels, tupleize_cols=False) for labels in (self._tables, self.names)]
            index = pd.MultiIndex(levels, np.indices(list(map(len, levels))).reshape(2, -1), names=["table", "name"])
        return pd.DataFrame({name: np.ravel(getattr(self, name)) for name in self._figures}, index=index)

    def _rows(self) -> list[tuple[Any, ...]]:
        """To print. A name of several parts is joined."""
        names = [", ".join(map(str, name)) if isinstance(name, tuple) else name for name in self.names]
        if self._tables is not None:
            names = [f"{table}: {name}" for table in self._tables[:SHOWN_TABLES] for name in names]
        figures = (np.ravel(getattr(self, name))[: len(names)] for name in self._figures)
        return list(zip(names, *figures, strict=True))

    def _grid(self, caption: str = "") -> Grid:
        raise NotImplementedError

    def _report(self) -> Report:
        return Report(self._title, {}, [self._grid()], about_unshown(len(self._tables or ())))


@public
@dataclass(frozen=True, eq=False)
class Estimates(NamedRows):
    """Rows of estimates. One that the data do not determine is NaN. A batch gives each figure a first axis.

    Attributes:
        names: Of the rows.
        estimate: The values.
        standard_error: Their standard errors.
        df: The degrees of freedom of their t distributions; infinite for the normal one.
        lower: The lower limits of the intervals.
        upper: The upper limits.
        p_value: Two-sided, for the hypothesis that the true value is 0.
        level: Of the intervals.
    """

    estimate: Any
    standard_error: Any
    df: Any
    lower: Any
    upper: Any
    p_value: Any
    _: KW_ONLY
    names: tuple[Hashable, ...] = ()
    level: float = 0.95
    _cov: np.ndarray | None = field(default=None, repr=False)
    _title: str = field(default="Estimates", repr=False)
    # For a regression of a complete table: least squares' df, and its variances over those of maximum likelihood.
    _least_squares: tuple[Any, ...] | None = field(default=None, repr=False)
    _tables: tuple[Hashable, ...] | None = field(default=None, repr=False)

    _figures: ClassVar[tuple[str, ...]] = ("estimate", "standard_error", "df", "lower", "upper", "p_value")

    def _grid(self, caption: str = "") -> Grid:
        rows = [
            [name, *(number(v, error) for v in (value, error, lower, upper)), *_unless_fixed(df, p)]
            for name, value, error, df, lower, upper, p, *_ in self._rows()
        ]
        percent = f"{100 * self.level:g}%"
        return Grid(caption, ["", "Estimate", "SE", f"Lower {percent}", f"Upper {percent}", "df", "p"], rows)

    def test(self, null: ArrayLike = 0.0, alternative: str = "two-sided", adjust: str | None = None) -> "TTest":
        """Test each row against a value, on one side or both.

        For non-inferiority, where higher is better, give the margin as a negative `null` and `alternative="greater"`.

        Args:
            null: The value under the null hypothesis: one number, or one for each row.
            alternative: `two-sided`, or that the true value is `greater` or `less` than `null`.
            adjust: `holm` or `bonferroni`, for the number of rows that have a p-value.
        """
        from scipy.special import stdtr

        if alternative not in ("two-sided", "greater", "less"):
            raise ValidationError(f"alternative must be 'two-sided', 'greater' or 'less', but got {alternative!r}.")
        nulls = self._one_for_each(null)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (self.estimate - nulls) / self.standard_error
        in_tail = {"greater": -statistic, "less": statistic, "two-sided": -abs(statistic)}[alternative]
        p_value = _adjusted((2 if alternative == "two-sided" else 1) * stdtr(self.df, in_tail), adjust)
        figures = {name: getattr(self, name) for name in Estimates._figures} | {"p_value": p_value}
        about: dict[str, Any] = {"names": self.names, "level": self.level, "_cov": self._cov, "_title": self._title}
        about["_tables"] = self._tables
        return TTest(**figures, **about, statistic=statistic, null=nulls, alternative=alternative, adjust=adjust)

    def _by_table(self) -> list["Estimates"]:
        """A batch's, one for each of its tables."""
        return [
            Estimates(
                *(getattr(self, name)[at] for name in Estimates._figures),
                names=self.names,
                _cov=None if self._cov is None else self._cov[at],
                _least_squares=None if self._least_squares is None else tuple(part[at] for part in self._least_squares),
            )
            for at in range(len(self.estimate))
        ]

    def _one_for_each(self, null: Any) -> Any:
        try:
            nulls = np.broadcast_to(np.asarray(by_name(null, self.names), float), np.shape(self.estimate))
        except ValidationError:
            raise
        except (TypeError, ValueError):
            nulls = np.array(np.nan)
        if not np.isfinite(nulls).all():
            raise ValidationError(f"null must be a finite number, or one for each row, but got {null!r}.")
        return nulls.copy()[()]


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class TTest(Estimates):
    """`Estimates` whose `p_value` is that of a chosen test. The intervals stay two-sided and unadjusted.

    Attributes:
        statistic: t, which is the estimate less `null`, over its standard error.
        null: Each row's value under the null hypothesis.
        alternative: `two-sided`, `greater` or `less`.
        adjust: `holm`, `bonferroni` or None.
    """

    statistic: Any
    null: Any
    alternative: str
    adjust: str | None

    _figures = (*Estimates._figures, "statistic", "null")

    def to_dict(self) -> dict[str, Any]:
        """The table as plain JSON values. A number that is not finite becomes None."""
        return super().to_dict() | {"alternative": self.alternative, "adjust": self.adjust}

    def _grid(self, caption: str = "") -> Grid:
        _, header, rows = super()._grid()
        sign = {"greater": ">", "less": "<", "two-sided": "≠"}[self.alternative]
        rows = [[*row[:-1], f"{sign} {null:g}", row[-1]] for row, null in zip(rows, np.ravel(self.null), strict=False)]
        return Grid(caption, [*header[:-1], "Alternative", f"p ({self.adjust.title()})" if self.adjust else "p"], rows)


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficients(Estimates):
    """The `Estimates` of a regression.

    Attributes:
        r_squared: The share of the outcome's variance that the predictors explain.
        r_squared_error: Its standard error, which means little if R² is near 0.
    """

    r_squared: Any
    r_squared_error: Any

    def to_dict(self) -> dict[str, Any]:
        """The table as plain JSON values. A number that is not finite becomes None."""
        return super().to_dict() | plain({"r_squared": self.r_squared, "r_squared_error": self.r_squared_error})

    def _report(self) -> Report:
        if self._tables is not None:
            return super()._report()
        return super()._report()._replace(facts={"R²": f"{self.r_squared:.4f}, SE {self.r_squared_error:.4f}"})


def _unless_fixed(df: float, p_value: float) -> list[str]:
    return ["", ""] if np.isnan(df) and np.isnan(p_value) else [f"{df:.4g}", p_text(p_value)]


def _adjusted(p_value: Any, adjust: str | None) -> Any:
    """Bonferroni multiplies each of m p-values by m. Holm takes m − i where i are lower, and keeps their order."""
    if adjust not in (None, "holm", "bonferroni"):
        raise ValidationError(f"adjust must be None, 'holm' or 'bonferroni', but got {adjust!r}.")
    if adjust is None:
        return p_value
    if np.ndim(p_value) == 2:  # each table of a batch is a family of its own
        return np.array([_adjusted(of_table, adjust) for of_table in p_value])
    adjusted = np.array(p_value)
    count = np.count_nonzero(~np.isnan(adjusted))
    rising = np.argsort(adjusted, None)[:count]  # NaN sorts last
    factors = count - np.arange(count) if adjust == "holm" else count
    adjusted.flat[rising] = np.maximum.accumulate(factors * adjusted.flat[rising]).clip(max=1)
    return adjusted[()]


@public
@dataclass(frozen=True, eq=False)
class FTest(NamedRows):
    """One F test, with a number for each member, or several, with an array for each.

    Attributes:
        names: What each tests.
        statistic: F.
        num_df: The degrees of freedom of its numerator.
        df: Those of its denominator.
        p_value: The chance of so large an F if the tested values are all 0.
    """

    names: tuple[Hashable, ...]
    statistic: Any
    num_df: Any
    df: Any
    p_value: Any
    _title: str = field(repr=False)

    _figures = ("statistic", "num_df", "df", "p_value")

    def _grid(self, caption: str = "") -> Grid:
        rows = [[name, f"{f:.3f}", f"{num:g}", f"{df:.4g}", p_text(p)] for name, f, num, df, p in self._rows()]
        return Grid(caption, ["", "F", "Numerator df", "df", "p"], rows)


def normal_quantile(level: float) -> float:
    """The reach of an interval in standard errors."""
    if not 0 < level < 1:
        raise ValidationError(f"level must be between 0 and 1, such as 0.95, but got {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@np.errstate(divide="ignore", invalid="ignore")  # an analysis may have no variance at all
def t_figures(estimate: np.ndarray, error: np.ndarray, df: Any, level: float) -> tuple[np.ndarray, ...]:
    """The leading fields of `Estimates`."""
    from scipy.special import ndtr, stdtr, stdtrit

    df = df + np.zeros_like(estimate)
    z = normal_quantile(level)
    if np.isinf(df).all():  # much quicker, which counts in a batch
        return estimate, error, df, estimate - z * error, estimate + z * error, 2 * ndtr(-np.abs(estimate) / error)
    reach = np.where(np.isinf(df), z, stdtrit(df, (1 + level) / 2)) * error
    return estimate, error, df, estimate - reach, estimate + reach, 2 * stdtr(df, -np.abs(estimate) / error)


def estimates(
    title: str, names: Sequence[Hashable], estimate: np.ndarray, cov: np.ndarray, df: Any, level: float
) -> Estimates:
    """`cov` is the estimates' covariance matrix, or their variances alone."""
    whole = cov.ndim > max(1, np.ndim(estimate))
    figures = t_figures(estimate, np.sqrt(np.diagonal(cov, 0, -2, -1) if whole else cov), df, level)
    return Estimates(*figures, names=tuple(names), level=level, _cov=cov if whole else None, _title=title)


def f_test(title: str, names: Sequence[Hashable], statistic: Any, num_df: Any, df: Any) -> FTest:
    from scipy.special import chdtrc, fdtrc

    p_value = np.where(np.isinf(df), chdtrc(num_df, statistic * num_df), fdtrc(num_df, df, statistic))
    return FTest(tuple(names), statistic, num_df, df, p_value if p_value.ndim else float(p_value), title)
