"""The summary of a path model."""

from collections.abc import Iterator, Sequence

from mvnjax.display.report import Grid, Report, number, p_text
from mvnjax.display.wording import counted
from mvnjax.inference.estimates import Estimates
from mvnjax.inference.measures import measures_as_facts
from mvnjax.inference.scored import amount, rows_and_weight
from mvnjax.models.sem.search import Summit
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.syntax import Term
from mvnjax.models.sem.table import ParameterTable

_SECTIONS = ("Loadings", "Regressions", "Covariances", "Intercepts", "Variances")


def report(
    study: Study,
    table: ParameterTable,
    summit: Summit,
    measures: dict[str, float],
    plain: Estimates,
    standardised: Estimates,
    kind: str,
    warnings: Sequence[str],
) -> Report:
    sample = study.sample
    has_converged = summit.status == "converged"
    facts = {
        "Rows": rows_and_weight(None if study.is_matrix else int(sample.runs.sizes.sum()), sample.n),
        "Variables": f"{len(table.roles.observed)} observed, {len(table.roles.latent)} latent",
        "Missing cells": f"{max(0, 1 - sample.counts.mean() / sample.n):.1%}",
    }
    if study.levels:
        sizes = zip(study.levels, study.sizes, strict=True)
        facts["Groups"] = ", ".join(f"{level} ({amount(size)})" for level, size in sizes)
    facts |= {
        "Free parameters": f"{len(table.leading):,}",
        "Algorithm": f"scoring, {counted(summit.n_iter, 'iteration')}, {'' if has_converged else 'NOT '}converged",
        "Standard errors": kind,
    }
    if study.clusters is not None:
        how = "in" if kind in ("sandwich", "survey") else "ignoring the"
        facts["Standard errors"] += f", {how} {study.n_clusters:,} clusters"
    if has_converged:
        facts["Log-likelihood"] = f"{measures['logl']:.3f}, with the normalising constant"
        facts["AIC, BIC"] = f"{measures['aic']:.2f}, {measures['bic']:.2f}"
        facts |= measures_as_facts(measures)
    notes = [f"Auxiliary columns, whose terms are in estimates(): {', '.join(table.roles.auxiliary)}."]
    notes *= bool(table.roles.auxiliary)
    if study.is_matrix:
        notes.append("The fit is to a matrix. The scaled and robust measures need the rows themselves.")
    elif has_converged and not study.seen.all():
        notes.append("The robust measures need every pair of columns to be observed together, in every group.")
    if kind == "survey" and (study.clusters is None or abs(sample.n / sample.runs.sizes.sum() - 1) > 0.05):
        notes.append(
            "The measures of fit take the weights for frequencies. For sampling weights, scale them to a mean of 1, "
            "pass cluster=range(len(table)), and take the scaled chi-square."
        )
    return Report("Structural equation model", facts, list(_grids(study, table, plain, standardised)), notes, warnings)


def _section(term: Term) -> str:
    return "Variances" if term.is_variance else _SECTIONS[("=~", "~", "~~", "~1").index(term.operator)]


def _grids(study: Study, table: ParameterTable, plain: Estimates, standardised: Estimates) -> Iterator[Grid]:
    """Intercepts that are 0 by default, and the terms of auxiliary columns, are left out."""
    labels = {row: f" ({label})" for row, label in table.row_labels.items()}
    header = ["", "Estimate", "SE", "Lower 95%", "Upper 95%", "p", "Standardised"]
    explained = {*table.roles.indicators, *table.roles.outcomes}
    is_free = table.is_free.ravel()

    def line(row: int, name: str) -> list[str]:
        error = plain.standard_error[row]
        cells = [f"{plain.estimate[row]:.6g}", "fixed", "", "", ""]
        if error:
            figures = plain.estimate, plain.standard_error, plain.lower, plain.upper
            cells = [*(number(figure[row], 10 * error) for figure in figures), p_text(plain.p_value[row])]
        return [name, *cells, f"{standardised.estimate[row]:.3f}"]

    for group in range(len(table.fixed)):
        for section in _SECTIONS:
            shown = [
                (row, term)
                for row, term in enumerate(table.terms, group * len(table.terms))
                if _section(term) == section and term.left not in table.roles.auxiliary
                if term.line or term.operator != "~1" or is_free[row]
            ]
            lines = [line(row, term.name + labels.get(row, "")) for row, term in shown]
            if section == "Variances":
                for cells, (row, term) in zip(lines, shown, strict=True):
                    cells.append(f"{1 - standardised.estimate[row]:.3f}" * (term.left in explained))
            if lines:
                yield Grid(section + study.where(group), header + ["R²"] * (section == "Variances"), lines)
    if table.definitions:
        yield Grid("Definitions", header, [line(*pair) for pair in enumerate(table.definitions, table.fixed.size)])
