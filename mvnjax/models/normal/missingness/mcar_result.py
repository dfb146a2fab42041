"""What `little_mcar_test` returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.data.frames import Labelled
from mvnjax.display.plain import plain
from mvnjax.display.report import Report, Reported, p_text
from mvnjax.models.normal.missingness.patterns import PatternInfo, Patterns, patterns_of
from mvnjax.stored.state import Stored, public


@public
@dataclass(frozen=True, eq=False)
class MCARTestResult(Stored, Reported):
    """The result of `little_mcar_test`.

    Attributes:
        statistic: Little's d².
        df: Its degrees of freedom; 0 when there is nothing to test.
        p_value: From the χ² distribution; 1 when there is nothing to test.
        rejected: Whether `p_value` is below `alpha`.
        alpha: The level of the test.
        effect_size: Cohen's w, √(d²/n). It is large by chance alone when there are many patterns.
        n_patterns: The patterns among the rows that have a value.
        n_patterns_used: Those that enter the statistic. A pseudo-inverse keeps every one in.
        ml_mean: The maximum likelihood mean.
        ml_cov: The maximum likelihood covariance.
        columns: The column names.
        converged: Whether the fit converged. If not, the test is unreliable.
        convergence_warnings: The warnings that were issued.
        method: The test and the algorithm behind it.
    """

    statistic: float
    df: int
    p_value: float
    rejected: bool
    alpha: float
    effect_size: float
    n_patterns: int
    n_patterns_used: int
    ml_mean: np.ndarray = field(repr=False)
    ml_cov: np.ndarray = field(repr=False)
    columns: tuple[Hashable, ...] = field(repr=False)
    converged: bool
    convergence_warnings: list[str]
    method: str
    _rows: Labelled = field(repr=False)

    _records = {"_rows": Labelled}

    @property
    def adjusted_effect_size(self) -> float:
        """√(max(d² − df, 0)/n), which is near 0 under MCAR."""
        return self.effect_size * (1 - self.df / self.statistic) ** 0.5 if self.statistic > self.df else 0.0

    @cached_property
    def patterns(self) -> list[PatternInfo]:
        """The patterns among the rows that have a value, most common first."""
        return Patterns(pattern for pattern in patterns_of(self._rows) if pattern.n_observed)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The same texts as `convergence_warnings`."""
        return tuple(self.convergence_warnings)

    def to_dict(self) -> dict[str, Any]:
        """The result, without its patterns, as plain JSON values."""
        hidden = ("_rows", "patterns", "convergence_warnings")
        more = {"adjusted_effect_size": self.adjusted_effect_size, "warnings": self.warnings}
        return plain({name: value for name, value in vars(self).items() if name not in hidden} | more)

    def _report(self) -> Report:
        facts = {
            "Chi-square": f"{self.statistic:.3f} on {self.df:,} df",
            "p-value": p_text(self.p_value),
            "Effect size": f"{self.adjusted_effect_size:.3f} (Cohen's w, adjusted for the df)",
            "Patterns": f"{self.n_patterns:,}",
            "Fit": "converged" if self.converged else "did NOT converge, so the test is unreliable",
        }
        hypothesis = "that cells are missing completely at random (MCAR)"
        verdict = (
            f"At alpha = {self.alpha:g}, the hypothesis {hypothesis} is {'' if self.rejected else 'not '}rejected."
        )
        if not self.df:
            verdict = "There is nothing to test: no column is observed in more than one pattern."
        caveat = (
            "Not rejecting does not prove MCAR: the test compares only the patterns' means, "
            "and cannot see a dependence on the values that are missing."
        )
        return Report("Little's MCAR test", facts, (), [verdict, caveat], self.warnings)
