"""Tests of whether cells are missing completely at random."""

from itertools import compress

import numpy as np

from mvnjax.batches.arguments import is_many_tables
from mvnjax.data.categories import is_categorical
from mvnjax.data.checks import check_finite
from mvnjax.data.design import table_of
from mvnjax.data.doubts import doubts_about
from mvnjax.data.frames import column_of
from mvnjax.data.series import as_numbers, cells
from mvnjax.data.types import TableLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import counted, issue
from mvnjax.errors import MVNWarning, SingularCovarianceError, ValidationError
from mvnjax.inference.little import NO_POWER, check_alpha, chi_square_tail, has_no_power, little_statistic
from mvnjax.inference.predictors import mean_differences
from mvnjax.models.normal.estimation import estimate
from mvnjax.models.normal.missingness.mcar_result import MCARTestResult
from mvnjax.models.normal.missingness.predictors import MissingnessPredictors, ranked
from mvnjax.models.normal.mlest import request_for, solution_of
from mvnjax.models.normal.options import resolve
from mvnjax.patterns.relations import THIN
from mvnjax.patterns.sample import Sample


def little_mcar_test(
    data: TableLike,
    alpha: float = 0.05,
    backend: str | None = None,
    algorithm: str = "em",
    regularize: bool = True,
    condition_threshold: float = 1e12,
    drop_all_missing_rows: bool = True,
    verbose: bool = False,
    *,
    method: str | None = None,
    engine: str = "auto",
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
        engine: As in `mlest`.

    Examples:
        >>> import mvnjax
        >>> test = mvnjax.little_mcar_test(mvnjax.datasets.airquality)
        >>> round(test.statistic, 2), test.df, test.rejected
        (35.11, 14, True)
    """
    check_alpha(alpha)
    if is_many_tables(data):
        raise ValidationError("This tests one table. For many, call mlest_batch(tables).little_mcar_test().")
    if not condition_threshold >= 1:
        raise ValidationError(f"condition_threshold must be at least 1, but got {condition_threshold!r}.")
    chosen = resolve("auto" if method is not None and algorithm == "em" else algorithm, method)
    if not chosen.seeks_maximum:
        raise ValidationError("Little's test needs the joint maximum, which DPER is not. Use algorithm='em'.")
    sample = Sample.of(data)
    rows = sample.require_rows("Little's test")
    if (empty := len(rows.values) - sample.n) and not drop_all_missing_rows:
        raise ValidationError(
            f"Found {counted(empty, 'row')} with no value. Remove them, or pass drop_all_missing_rows=True."
        )
    with Progress(0 if verbose else None) as progress:
        request = request_for(sample, chosen, progress, backend=backend, engine=engine)
        fit = solution_of(request, estimate(request), regularize)

    notes = list(fit._notes)
    df = int((~sample.runs.missing).sum()) - sample.p
    statistic = 0.0
    if df and has_no_power(np.count_nonzero(sample.runs.sizes == 1), sample.n):
        notes.append(MVNWarning(NO_POWER))
    if fit._result.limit:  # such a covariance stands for a singular one
        condition_threshold = min(condition_threshold, 1 / THIN)
    if df:
        with fit._backend.running() as running:
            statistic, deficient = little_statistic(
                running, rows.values, sample.runs, fit.muhat, fit.sigmahat, condition_threshold
            )
        if deficient:
            problem = f"Found {counted(deficient, 'pattern')} ill-conditioned beyond {condition_threshold:g}."
            if not regularize:
                raise SingularCovarianceError(f"{problem} Drop a collinear column, or pass regularize=True.")
            notes.append(MVNWarning(f"{problem} A pseudo-inverse was used, so the test is approximate."))
    p_value = chi_square_tail(statistic, df) if df else 1.0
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


def missingness_predictors(data: TableLike) -> MissingnessPredictors:
    """Which columns predict which others' holes. Unlike Little's test, it keeps its power with many patterns.

    For each pair, a t test compares one column's observed cells between the rows that miss the other and those
    that do not, if each side has at least five.

    Args:
        data: As in `mlest`. The holes of every column are examined, and the columns of numbers are the predictors.

    Examples:
        >>> import mvnjax
        >>> found = mvnjax.missingness_predictors(mvnjax.datasets.airquality)
        >>> round(found.p_value, 3)
        0.014
    """
    table = table_of(data, any_type=True)
    check_finite(table.values, table.columns)
    originals = [column_of(table.source, label) if table.has_names else np.empty(0) for label in table.columns]
    numeric = np.array([not is_categorical(column) and as_numbers(cells(column)) is not None for column in originals])
    if not len(table.values):
        raise ValidationError("The table has no rows, so it has no holes to predict.")
    issue(doubts_about(table.values[:, numeric], list(compress(table.columns, numeric))) if numeric.any() else [])
    return ranked(table.columns, mean_differences(table.values, numeric))
