"""`mmrm`: the mixed model for repeated measures, from a long table."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mvnjax.data.categories import Factor, holds_numbers
from mvnjax.data.frames import collected, column_of
from mvnjax.data.types import FrameLike
from mvnjax.display.wording import counted, issue, listed, named, quoted
from mvnjax.errors import ConvergenceWarning, MVNWarning, ValidationError
from mvnjax.models.trials.repeated import doubts, newton
from mvnjax.models.trials.repeated.formula import Columns, Design, outcome_design
from mvnjax.models.trials.repeated.model import Covariance, Maximum, Model, design_that_fits
from mvnjax.models.trials.repeated.parsing import parse
from mvnjax.models.trials.repeated.small_sample import sampling
from mvnjax.models.trials.repeated.solution import Figures, MMRMSolution
from mvnjax.models.trials.repeated.structures import Structure
from mvnjax.models.trials.repeated.visits import (
    Roles,
    check_repeats,
    factor,
    missing,
    read_columns,
    root_weights,
    select,
)
from mvnjax.solvers.estimate import texts


def mmrm(
    formula: str,
    data: FrameLike,
    *,
    subject: Hashable,
    visit: Hashable,
    covariance: str | Structure = "us",
    group: Hashable | None = None,
    reml: bool = True,
    df: str = "satterthwaite",
    vcov: str = "model",
    weights: Hashable | None = None,
    time: Hashable | None = None,
) -> MMRMSolution:
    """Fit the mixed model for repeated measures, the model of SAS's PROC MIXED with a REPEATED statement.

    Args:
        formula: For the mean, such as `"change ~ baseline + arm * visit"`. It is run as code.
        data: A pandas, Polars or Arrow table, or a mapping of columns, with a row for each subject and visit. A missed
            visit may be an absent row or a missing outcome. Rows with a missing covariate are dropped and counted.
        subject: The column that names the subjects.
        visit: The column of visits. It is a factor, in a Categorical's order or else a natural one.
        covariance: `us`, `cs`, `csh`, `ar1`, `ar1h`, `toep`, `toeph`, `adh`, `sp_exp`, or a `Structure`.
        group: A column whose levels each get their own covariance.
        reml: Whether to maximise the restricted likelihood.
        df: `satterthwaite`, or `kenward-roger`, in the linear form, which also adjusts the standard errors.
        vcov: `model`, or `sandwich`, whose df are the subjects less the design's between-subject columns.
        weights: A column. A row's variance is divided by its weight.
        time: For `sp_exp`, whose correlation is ρ^|t − s|, the column with each visit's time. Numeric visits are
            their own times.

    Examples:
        >>> import mvnjax
        >>> formula, trial = "change ~ baseline + arm * visit", mvnjax.datasets.trial
        >>> fit = mvnjax.mmrm(formula, trial, subject="id", visit="visit")
        >>> fit.compare("arm", by="visit").estimate.round(2)
        array([-1.01, -1.36, -2.72, -3.92])
    """
    method = _method(df, vcov, reml)
    roles = Roles(formula, subject, visit, group, weights, time)
    columns, notes = _usable_rows(read_columns(data := collected(data), roles), roles)
    chosen = Covariance.of(covariance, data, columns, roles)
    notes += table_doubts(data, columns, roles, covariance not in ("us", "cs", "csh", "sp_exp"))
    with np.errstate(all="ignore"):
        design = design_that_fits(columns, roles, chosen)
        y = outcome_design(design.formula, columns).fitted[:, 0]
        model = Model.of(columns, roles, design, y, root_weights(columns, roles), chosen, bool(reml))
        maximum = model.maximum()
        figures = _figures(columns, roles, design, model, maximum, covariance, method)
        errors = newton.parameter_errors(maximum.found, maximum.status == "converged")
        shape = (-1,) if group is None else (len(model.groups), -1)
        own = [model.form.params(part.reshape(shape)) for part in (maximum.theta, errors)]
    notes += about_aliased(np.delete(design.names, model.span.kept).tolist(), "design")
    if pairs := unseen_pairs(maximum, factor(columns, visit)):
        notes.append(MVNWarning(f"{pairs} That covariance is NaN."))
    notes += diagnose(maximum.status, y, design.fitted, factor(columns, visit))
    issue(notes)
    return MMRMSolution(roles, columns, design, model.span, figures, texts(notes), *own)


def _method(df: str, vcov: str, reml: bool) -> str:
    if df not in ("satterthwaite", "kenward-roger"):
        raise ValidationError(f"df must be 'satterthwaite' or 'kenward-roger', but got {df!r}.")
    if vcov not in ("model", "sandwich"):
        raise ValidationError(f"vcov must be 'model' or 'sandwich', but got {vcov!r}.")
    if df == "kenward-roger" and (vcov == "sandwich" or not reml):
        raise ValidationError("Kenward and Roger's method needs reml and the model's errors. Use df='satterthwaite'.")
    return "sandwich" if vcov == "sandwich" else df


def _usable_rows(columns: Columns, roles: Roles) -> tuple[Columns, list[MVNWarning]]:
    check_repeats(columns, roles)
    holes = {name: missing(column) for name, column in columns.items()}
    outcome = parse(roles.formula, columns).outcome.columns
    if empty := [name for name, column in holes.items() if column.all() and len(column)]:
        raise ValidationError(f"No value is observed in {named(empty)}. Fill it in, or take it out of the model.")
    seen, usable = (~np.any([holes[name] for name in names], 0) for names in (outcome, holes))
    notes = []
    if dropped := int(np.count_nonzero(seen & ~usable)):
        lacking = named(name for name, is_missing in holes.items() if (is_missing & seen).any())
        notes.append(f"Dropped {counted(dropped, 'row')} with an outcome but a missing cell in {lacking}.")
    if not usable.any():
        raise ValidationError("No row has an outcome and all its covariates. Check the table and the formula.")
    kept = select(columns, usable)
    if lost := [
        level for level in factor(columns, roles.visit).levels if level not in factor(kept, roles.visit).levels
    ]:
        notes.append(f"No outcome is left at {named(lost, 'visit')}, so the other visits count as neighbours.")
    return kept, list(map(MVNWarning, notes))


def table_doubts(data: Any, columns: Columns, roles: Roles, order_matters: bool) -> list[MVNWarning]:
    notes = doubts.about_levels(columns) + doubts.about_numbers(columns, roles.subject)
    if order_matters:
        notes += doubts.about_order(column_of(data, roles.visit), factor(columns, roles.visit).levels)
    formula = parse(roles.formula, columns)
    is_bare = any(part.text == roles.group for term in formula.terms for part in term)
    if is_bare and holds_numbers(column_of(data, roles.group)) and len(factor(columns, roles.group).levels) > 2:
        notes.append(
            f"As the group, {named([roles.group])} is a factor in the formula too. For a slope, give a copy of it as "
            f"the group. For a factor, write C({roles.group})."
        )
    return list(map(MVNWarning, notes))


def _figures(
    columns: Columns,
    roles: Roles,
    design: Design,
    model: Model,
    maximum: Maximum,
    covariance: str | Structure,
    method: str,
) -> Figures:
    subjects = factor(columns, roles.subject)
    found = maximum.found
    standard = model.standard
    between_df = len(subjects.levels) - _count_between(design.fitted[:, model.span.kept], subjects)
    errors = sampling(method, model.groups, model.form, maximum.theta, found, between_df if between_df > 0 else np.nan)
    estimate, root = map(np.asarray, standard.coefficients(found.root))
    return Figures(
        covariance="custom" if isinstance(covariance, Structure) else covariance,
        reml=model.reml,
        status=maximum.status,
        n_iter=maximum.n_iter,
        deviance=float(standard.deviance(found.deviance, model.reml) - 2 * np.log(root_weights(columns, roles)).sum()),
        n_parameters=int(np.count_nonzero(~newton.unused(found))),
        covs=np.asarray(found.covs * standard.scale**2),
        unknown=maximum.unknown,
        estimate=estimate,
        root=root,
        **errors._asdict(),
    )


def _count_between(design: np.ndarray, subjects: Factor) -> int:
    """The columns that no subject changes."""
    some_row = np.empty(len(subjects.levels), int)
    some_row[subjects.codes] = np.arange(len(design))
    return int((design == design[some_row[subjects.codes]]).all(0).sum())


def unseen_pairs(maximum: Maximum, visits: Factor) -> str:
    """A sentence, if some entries of Σ are arbitrary."""
    pairs = np.argwhere(np.triu(maximum.unknown.any(0)))
    shown = listed(f"({quoted(visits.levels[i])}, {quoted(visits.levels[j])})" for i, j in pairs)
    return shown and f"No subject (of some group) has these visits together: {shown}."


def about_aliased(names: list[str], where: str) -> list[MVNWarning]:
    note = (
        f"Dropped {named(names)} of the {where} as aliased: a cell is empty, or a covariate repeats others. "
        "What cannot be estimated is NaN. A covariate that lies very far from 0 needs centring."
    )
    return [MVNWarning(note)] * bool(names)


def diagnose(status: str, y: np.ndarray, design: np.ndarray, visits: Factor) -> list[MVNWarning]:
    causes = doubts.about_known_visits(y, design, visits)
    if status == "converged":
        return list(map(MVNWarning, causes))
    why = {
        "singular": "the covariance tends to a singular matrix",
        "max_iter": f"{newton.MOST_PASSES} steps did not reach a maximum",
    }.get(status, "the likelihood has no single maximum")
    causes += doubts.about_rare_visits(visits)
    advice = (
        f"{f'{causes[0]} Otherwise there' if causes else 'There'} may be too few subjects for this covariance, "
        "overall or at some visit. Try a simpler one, such as 'toep', 'ar1' or 'cs'."
    )
    return [ConvergenceWarning(f"The fit did not converge: {why}. {advice}")]
