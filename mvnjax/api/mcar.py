"""Little's test of whether cells are missing completely at random."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.api.mlest import solve_sample
from mvnjax.api.options import resolve
from mvnjax.api.progress import Progress
from mvnjax.api.sample import Sample
from mvnjax.core.devices import float64_on
from mvnjax.data.frames import Labelled
from mvnjax.errors import MVNWarning, SingularCovarianceError, ValidationError
from mvnjax.inference.little import little_statistic
from mvnjax.inference.patterns import PatternInfo, Patterns, patterns_of
from mvnjax.plain import plain
from mvnjax.report import Report, Reported
from mvnjax.wording import counted, issue


@dataclass(frozen=True, eq=False)
class MCARTestResult(Reported):
    """The result of `little_mcar_test`.

    Attributes:
        statistic: Little's d².
        df: Its degrees of freedom; 0 when there is nothing to test.
        p_value: From the χ² distribution; 1 when there is nothing to test.
        rejected: Whether `p_value` is below `alpha`.
        alpha: The level of the test.
        effect_size: Cohen's w, √(d²/n).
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
        return plain(
            {name: value for name, value in vars(self).items() if name not in hidden} | {"warnings": self.warnings}
        )

    def _report(self) -> Report:
        facts = {
            "Chi-square": f"{self.statistic:.3f} on {self.df:,} df",
            "p-value": f"{self.p_value:.4g}" if self.p_value else "below 1e-300",
            "Effect size": f"{self.effect_size:.3f} (Cohen's w)",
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


def little_mcar_test(
    data: Any,
    alpha: float = 0.05,
    backend: str | None = None,
    algorithm: str = "em",
    regularize: bool = True,
    condition_threshold: float = 1e12,
    drop_all_missing_rows: bool = True,
    verbose: bool = False,
    *,
    method: str | None = None,
) -> MCARTestResult:
    """Test whether cells are missing completely at random (Little 1988).

    Args:
        data: As in `mlest`.
        alpha: The level of the test.
        backend: As in `mlest`.
        algorithm: As in `mlest`, but not `dper`: the test needs the joint maximum.
        regularize: Whether a pattern's ill-conditioned matrix gets a pseudo-inverse and a warning
            (True) or is an error (False).
        condition_threshold: The condition number of a pattern's correlations from which it does.
        drop_all_missing_rows: Whether rows with no value are dropped (True) or are an error (False).
        verbose: Show the fit's progress on standard error.
        method: Another spelling of `algorithm`, or a method of `direct`.
    """
    from scipy.special import chdtrc

    if not 0 < alpha < 1:
        raise ValidationError(f"alpha must be between 0 and 1, such as 0.05, but got {alpha!r}.")
    if not condition_threshold >= 1:
        raise ValidationError(f"condition_threshold must be at least 1, but got {condition_threshold!r}.")
    choice = resolve("auto" if method is not None and algorithm == "em" else algorithm, method)
    if choice.algorithm == "dper":
        raise ValidationError("Little's test needs the joint maximum, which DPER is not. Use algorithm='em'.")
    sample = Sample.of(data)
    rows = sample.require_rows("Little's test")
    if (empty := len(rows.values) - sample.n) and not drop_all_missing_rows:
        raise ValidationError(
            f"Found {counted(empty, 'row')} with no value. Remove them, or pass drop_all_missing_rows=True."
        )
    with Progress(0 if verbose else None) as progress:
        fit = solve_sample(sample, choice, backend=backend, regularize=regularize, progress=progress)

    notes, df, statistic = list(fit._notes), int((~sample.runs.missing).sum()) - sample.p, 0.0
    if df:
        with float64_on(fit.backend_name):
            statistic, deficient = little_statistic(
                rows.values, sample.runs, fit.muhat, fit.sigmahat, condition_threshold
            )
        if deficient:
            problem = f"Found {counted(deficient, 'pattern')} ill-conditioned beyond {condition_threshold:g}."
            if not regularize:
                raise SingularCovarianceError(f"{problem} Drop a collinear column, or pass regularize=True.")
            notes.append(MVNWarning(f"{problem} A pseudo-inverse was used, so the test is approximate."))
    p_value = float(chdtrc(df, statistic)) if df else 1.0
    return MCARTestResult(
        statistic=statistic,
        df=df,
        p_value=p_value,
        rejected=bool(p_value < alpha),
        alpha=alpha,
        effect_size=(statistic / sample.n) ** 0.5,
        n_patterns=sample.n_patterns,
        n_patterns_used=sample.n_patterns,
        ml_mean=fit.muhat,
        ml_cov=fit.sigmahat,
        columns=fit.columns,
        converged=fit.converged,
        convergence_warnings=list(issue(notes)),
        method=f"Little (1988), with the estimate from {fit.info['method']}",
        _rows=rows,
    )
