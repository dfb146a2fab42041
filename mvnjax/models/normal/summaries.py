"""The reports of fitted results."""

from collections.abc import Hashable, Sequence

import numpy as np

from mvnjax.display.report import Grid, Report, number
from mvnjax.display.wording import counted
from mvnjax.engines.arrays import standard_deviations
from mvnjax.inference.scored import amount, rows_and_weight
from mvnjax.models.normal.base import Solution
from mvnjax.models.normal.standard_errors import SHRUNK, StandardErrors

_MOST_CORRELATED = 30  # columns; a larger matrix is for a plot, not for reading


def estimate_report(solution: Solution, errors: StandardErrors | None) -> Report:
    has_cov = solution.nu > 2
    counts = solution._sample.counts
    sd = standard_deviations(solution.sigmahat if has_cov else solution.scatter)
    spread = "SD" if has_cov else "Scale"
    table = {
        "Observed": list(map(amount, counts)),
        "Missing": [f"{max(0, 1 - count / solution.n):.1%}" for count in counts],
        "Mean": _numbers(solution.muhat, sd),
    }
    if errors:
        lower, upper = errors._intervals(0.95).mean
        table |= {"SE": _numbers(errors.mean, sd), "Lower 95%": _numbers(lower, sd), "Upper 95%": _numbers(upper, sd)}
    table[spread] = _numbers(sd, sd)
    if errors:
        table[f"SE of {spread}"] = _numbers(np.diagonal(errors.cov if has_cov else errors.scatter) / (2 * sd), sd)
    grids = [_by_variable("", solution.columns, list(table.items())), *_correlations(solution, errors, [""])]
    return Report(
        f"Multivariate {solution._result.model.name} estimate",
        _facts(solution, errors),
        grids,
        _notes(solution, errors),
        solution.warnings,
    )


def grouped_report(
    solution: Solution, labels: list[Hashable], priors: np.ndarray, errors: StandardErrors | None
) -> Report:
    columns = solution.columns
    equal_cov = solution.sigmahat.ndim == 2
    sd = np.broadcast_to(solution.standard_deviations, solution.muhat.shape)

    def by_class(caption: str, values: np.ndarray) -> Grid:
        return _by_variable(
            caption, columns, [(label, _numbers(values[g], sd.max(0))) for g, label in enumerate(labels)]
        )

    sizes = [[label, amount(share * solution.n), f"{share:.1%}"] for label, share in zip(labels, priors, strict=True)]
    grids = [Grid("", ["Class", "Rows", "Share"], sizes), by_class("Means", solution.muhat)]
    grids += [by_class("Standard errors of the means", errors.mean)] if errors else []
    shared = _by_variable("Standard deviations", columns, [("Every class", _numbers(sd[0], sd[0]))])
    grids.append(shared if equal_cov else by_class("Standard deviations", sd))
    grids += _correlations(
        solution, errors, [" within classes"] if equal_cov else [f" in class {label}" for label in labels]
    )
    title = f"Multivariate normal estimate for {counted(len(labels), 'class')}"
    facts = _facts(solution, errors) | {"Covariance": "shared" if equal_cov else "one for each class"}
    return Report(title, facts, grids, _notes(solution, errors), solution.warnings)


def _numbers(values: np.ndarray, units: np.ndarray) -> list[str]:
    return [number(value, unit) for value, unit in zip(values, units, strict=True)]


def _by_variable(caption: str, columns: Sequence[Hashable], table: Sequence[tuple[object, list[str]]]) -> Grid:
    rows = list(zip(columns, *(cells for _, cells in table), strict=True))
    return Grid(caption, ["Variable", *(name for name, _ in table)], rows)


def _facts(solution: Solution, errors: StandardErrors | None) -> dict[str, str]:
    info = solution.info
    sample = solution._sample
    facts = {
        "Rows": rows_and_weight(None if sample.is_streamed else int(sample.runs.sizes.sum()), solution.n),
        "Variables": f"{solution.p}",
        "Missing cells": f"{solution.missing_rate:.1%}, in {counted(info['n_patterns'], 'pattern')}",
    }
    if not solution._result.seeks_maximum:  # its log likelihood is costly, and no maximum
        definite = "yes" if solution.is_positive_definite else "no"
        return facts | {"Algorithm": "DPER, pairwise: not the joint maximum", "Positive definite": definite}
    steps = f", {counted(solution.n_iter, 'iteration')}" if solution.n_iter else ""
    facts["Algorithm"] = f"{info['method']}{steps}, {'converged' if solution.converged else 'NOT converged'}"
    if "nu" in solution._result.parameters._fields:
        error = f", SE {errors.nu:.3g}" if errors and errors.nu > 0 else ""
        facts["Degrees of freedom"] = f"{solution.nu:.5g}{error}" + " (held)" * (
            not solution._result.model.n_tail_parameters
        )
    if info["ridge"]:
        facts["Ridge"] = counted(info["ridge"], "prior row")
    facts |= solution._fit_facts()
    return facts | ({"Standard errors": errors.kind} if errors else {})


def _correlations(solution: Solution, errors: StandardErrors | None, wheres: list[str]) -> list[Grid]:
    p = solution.p
    columns = solution.columns
    if not 1 < p <= _MOST_CORRELATED:
        return []
    stacks = {"Correlations": solution._observed_correlations()}
    stacks |= {"Standard errors of the correlations": errors.correlation} if errors else {}

    def triangle(caption: str, matrix: np.ndarray) -> Grid:
        rows = [
            [columns[i], *(f"{matrix[i, j]:.3f}".replace("nan", "n/a") if j <= i else "" for j in range(p))]
            for i in range(p)
        ]
        return Grid(caption, ["", *columns], rows)

    return [
        triangle(caption + where, stack.reshape(-1, p, p)[g])
        for g, where in enumerate(wheres)
        for caption, stack in stacks.items()
    ]


def _notes(solution: Solution, errors: StandardErrors | None) -> list[str]:
    too_many = ["The correlations are too many to print: see correlation_matrix."] * (solution.p > _MOST_CORRELATED)
    has_unseen = solution.p <= _MOST_CORRELATED and any(len(part.sample.unseen_pairs()) for part in solution._parts)
    return (
        too_many
        + ["No row observes the pairs that are marked n/a."] * has_unseen
        + [SHRUNK] * bool(errors and errors._is_shrunk)
    )
