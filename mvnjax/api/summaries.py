"""The reports of fitted results."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mvnjax.report import Grid, Report, number
from mvnjax.wording import counted

if TYPE_CHECKING:
    from mvnjax.api.solution import MVNSolution, Solution

_MOST_CORRELATED = 30  # columns; a larger matrix is for a plot, not for reading


def estimate_report(solution: "MVNSolution") -> Report:
    sd, observed = solution.standard_deviations, np.diagonal(solution.coverage)
    rows = [
        [
            name,
            f"{share * solution.n:,.10g}",
            f"{max(0, 1 - share):.1%}",
            number(mean, spread),
            number(spread),
        ]
        for name, share, mean, spread in zip(solution.columns, observed, solution.muhat, sd, strict=True)
    ]
    grids = [Grid("", ["Variable", "Observed", "Missing", "Mean", "SD"], rows)]
    grids += correlation_grids("Correlations", solution.columns, solution.correlation_matrix)
    return Report("Multivariate normal estimate", facts(solution), grids, notes(solution))


def facts(solution: "Solution") -> dict[str, str]:
    info = solution.info
    ending = "converged" if solution.converged else "NOT converged"
    steps = f", {counted(solution.n_iter, 'iteration')}" if solution.n_iter else ""
    return {
        "Rows": f"{solution.n:,.10g}",
        "Variables": f"{solution.p}",
        "Missing cells": f"{solution.missing_rate:.1%}, in {counted(info['n_patterns'], 'pattern')}",
        "Algorithm": f"{info['method']}{steps}, {ending}",
        **({"Ridge": counted(info["ridge"], "prior row")} if info["ridge"] else {}),
        "Log-likelihood": f"{solution.loglik:.6f} ({solution.loglik_full:.6f} with the normalising constant)",
        "AIC, BIC": f"{solution.aic:.2f}, {solution.bic:.2f}",
    }


def correlation_grids(caption: str, columns: Sequence[Hashable], matrix: np.ndarray) -> list[Grid]:
    if not 1 < len(columns) <= _MOST_CORRELATED:
        return []
    rows = [
        [name, *(f"{value:.3f}" if j <= i else "" for j, value in enumerate(matrix[i]))]
        for i, name in enumerate(columns)
    ]
    return [Grid(caption, ["", *columns], rows)]


def notes(solution: "Solution") -> list[str]:
    wide = ["The correlations are too many to print: see correlation_matrix."] * (solution.p > _MOST_CORRELATED)
    return [*wide, *(f"Warning: {text}" for text in solution.warnings)]
