"""`reference_based`: a trial's analysis under other assumptions about those who left."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mvnjax.data.categories import Factor, factor_of
from mvnjax.data.checks import is_count
from mvnjax.data.frames import collected, columns_of
from mvnjax.data.refill import gathered
from mvnjax.data.types import FrameLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import counted, issue, named, quoted
from mvnjax.errors import ConvergenceWarning, MVNWarning, ValidationError
from mvnjax.models.trials.dropouts.ancova import Ancova, ancova_formula, without_later_terms
from mvnjax.models.trials.dropouts.events import Events
from mvnjax.models.trials.dropouts.filling import Filler, strategy_design
from mvnjax.models.trials.dropouts.methods import Analysis, Outcome
from mvnjax.models.trials.dropouts.resamples import Resampler
from mvnjax.models.trials.dropouts.solution import About, ReferenceBasedSolution
from mvnjax.models.trials.dropouts.trial import Trial
from mvnjax.models.trials.repeated.formula import Design
from mvnjax.models.trials.repeated.means import level_code
from mvnjax.models.trials.repeated.mmrm import about_aliased, diagnose, table_doubts, unseen_pairs
from mvnjax.models.trials.repeated.model import Covariance, Model, design_that_fits
from mvnjax.models.trials.repeated.parsing import parse
from mvnjax.models.trials.repeated.structures import Structure
from mvnjax.models.trials.repeated.visits import Roles, factor, long_labels, read_columns
from mvnjax.system.memory import require_memory

_USUAL_TABLES = 100


def reference_based(
    formula: str,
    data: FrameLike,
    *,
    subject: Hashable,
    visit: Hashable,
    arm: Hashable,
    reference: Hashable,
    strategy: str = "JR",
    events: FrameLike | None = None,
    covariates: str | Sequence[str] | None = None,
    method: str = "jackknife",
    m: int | None = None,
    seed: int = 0,
    covariance: str | Structure = "us",
    group: Hashable | None = None,
    reml: bool = True,
    time: Hashable | None = None,
    verbose: bool = False,
) -> ReferenceBasedSolution:
    """Fill a trial's missed visits from the reference arm, and compare the arms at each visit.

    The model is that of `mmrm`, whose arguments are the same. The filled outcomes get an analysis of covariance.

    Args:
        formula: For the mean. It must hold the arm.
        data: A long table. A missed visit may be an absent row. A covariate that no subject changes, or that follows
            the visit, is carried to it. A subject with no outcome at all is filled and analysed.
        subject: The column that names the subjects.
        visit: The column of visits.
        arm: The column of arms. It is a factor, whatever it holds.
        reference: The arm to borrow from, and to compare the others with.
        strategy: `MAR`, `JR` (jump to reference), `CR` (copy reference), `CIR` (copy increments in reference) or
            `LMCF` (last mean carried forward). It applies from the visit after a subject's last outcome.
        events: In place of `strategy`, a table with the subject and visit columns and `strategy`: each subject's first
            affected visit. The other subjects are MAR. Outcomes after an event that is not MAR are analysed, but the
            model is not fitted to them.
        covariates: Of the analysis of covariance, as columns or terms. By default they are the formula's terms that
            hold neither the arm, nor the visit, nor a column that changes after randomisation.
        method: `jackknife` takes conditional means, and no random number. `multiple` draws `m` tables, and pools them
            by Rubin's rules. Under JR, CR and CIR its errors are larger.
        m: The number of tables; 100 by default.
        seed: The same seed gives the same tables.
        covariance: The structure of Σ.
        group: A column whose levels each get their own covariance, usually the arm.
        reml: Whether to maximise the restricted likelihood.
        time: The visits' times, for `sp_exp`.
        verbose: Show progress on standard error.

    Raises:
        ValidationError: The data, the events or the options cannot be used.

    Examples:
        >>> import mvnjax
        >>> formula, trial = "change ~ baseline + arm * visit", mvnjax.datasets.trial
        >>> found = mvnjax.reference_based(formula, trial, subject="id", visit="visit", arm="arm", reference="placebo")
        >>> found.compare().estimate.round(2)
        array([-1.04, -1.12, -2.28, -2.72])
        >>> found.compare(delta={"treatment": 2}).estimate.round(2)
        array([-1.04, -0.88, -1.84, -2.1 ])
    """
    tables = _count_tables(method, m, seed)
    roles = Roles(formula, subject, visit, group, None, time)
    data = collected(data)
    trial, every_visit = _read_trial(data, roles, arm, covariates)
    base = _reference_code(trial.arms, reference, arm)
    if events is None:
        changes = Events.at_dropout(trial, strategy)
    else:
        changes = Events.from_table(events, trial, roles, arm, every_visit)
    notes = table_doubts(data, trial.columns, roles, order_matters=True)
    if lost := [level for level in every_visit if level not in trial.visits]:
        notes.append(MVNWarning(f"No outcome is observed at {named(lost, 'visit')}, which is left out."))

    n, p = trial.y.shape
    structure = Covariance.of(covariance, data, trial.columns, roles)
    require_memory(2.0 * (tables or 1) * n * p, f"Keeping {counted(tables or 1, 'filled table')}", "Take a smaller m.")
    with np.errstate(all="ignore"), Progress(0 if verbose else None) as progress:
        resampler, filler, about_fit = _fit(trial, roles, arm, base, changes, structure, bool(reml))
        analysed = ancova_formula(roles, arm, covariates, list(trial.columns))
        if covariates is None:
            analysed, about_terms = without_later_terms(analysed, trial)
            notes += about_terms
        ancova = Ancova.of(analysed, trial, arm, np.isnan(trial.y) & changes.is_after(p))
        notes += about_aliased(ancova.aliased, "analysis of covariance")
        analysis = Analysis(resampler, filler, ancova)
        if method == "jackknife":
            outcome = analysis.jackknife(progress)
        else:
            outcome = analysis.multiple(tables, seed, trial.arms.codes, progress)
    notes += about_fit + _about_resamples(outcome, trial, method)
    about = About(
        formula=formula,
        outcome=parse(formula, long_labels(data)).outcome.text,
        arm=arm,
        arms=trial.arms.levels,
        reference=base,
        visit=visit,
        visits=trial.visits,
        n_subjects=n,
        n_filled=int(np.isnan(trial.y).sum()),
        strategies=dict(Counter(changes.strategy[changes.visit < p].tolist())),
        covariates=[":".join(part.text for part in term) for term in analysed.terms[2:]],
        covariance="custom" if isinstance(covariance, Structure) else covariance,
        method=method,
        converged=not any(isinstance(note, ConvergenceWarning) for note in notes),
        spread=float(np.sqrt(resampler.whole.covs[0, :, -1, -1].mean())),
    )
    table = _every_visit(data, trial, about.outcome)
    return ReferenceBasedSolution(about, outcome.replicates, table, outcome.filled, issue(notes))


def _count_tables(method: str, m: int | None, seed: int) -> int:
    """0 for the jackknife."""
    if method not in ("jackknife", "multiple"):
        raise ValidationError(f"method must be 'jackknife' or 'multiple', but got {method!r}.")
    if m is not None and method == "jackknife":
        raise ValidationError("The jackknife draws no tables. To draw some, pass method='multiple'.")
    if not (m is None or is_count(m, 2)) or not is_count(seed, 0):
        raise ValidationError(f"m must be a whole number from 2 up, and seed from 0 up, but got {m!r} and {seed!r}.")
    return 0 if method == "jackknife" else m or _USUAL_TABLES


def _read_trial(
    data: Any, roles: Roles, arm: Hashable, covariates: str | Sequence[str] | None
) -> tuple[Trial, list[Any]]:
    """The trial, and the table's visits, also those with no outcome."""
    labels = long_labels(data)
    in_model = parse(roles.formula, labels).covariates
    if arm not in in_model or arm in (roles.subject, roles.visit):
        raise ValidationError(
            f"The formula must hold the column of arms, but has no {named([arm])} apart from the subject and visit. "
            "Name that column as arm=, and write for example 'change ~ baseline + arm * visit'."
        )
    in_analysis = ancova_formula(roles, arm, covariates, labels).covariates
    given = read_columns(data, roles, arm=arm, more=in_analysis)
    return Trial.of(given, roles, arm, [*in_model, *in_analysis]), factor(given, roles.visit).levels


def _reference_code(arms: Factor, reference: Any, name: Hashable) -> int:
    code = level_code(arms.levels, reference, name)
    sizes = np.bincount(arms.codes)
    if sizes.min() < 2 or len(sizes) < 2:
        has = "one arm" if len(sizes) < 2 else f"one subject in {named([arms.levels[sizes.argmin()]], 'arm')}"
        raise ValidationError(f"A trial needs two arms of two subjects or more, but has {has}. Check {named([name])}.")
    return code


def _fit(
    trial: Trial, roles: Roles, arm: Hashable, reference: int, events: Events, covariance: Covariance, reml: bool
) -> tuple[Resampler, Filler, list[MVNWarning]]:
    y = trial.y.ravel()
    visits = factor(trial.columns, roles.visit)
    is_used = ~np.isnan(y) & ~events.is_left_out(len(visits.levels)).ravel()
    if not is_used.any():
        raise ValidationError("Every outcome follows an event, so none is left to fit the model to. Check the events.")
    design = design_that_fits(trial.columns, roles, covariance)
    model = Model.of(trial.columns, roles, design, y, is_used.astype(float), covariance, reml)
    filler = _filler(trial, roles, arm, reference, events, design, model)
    maximum = model.maximum()
    if pairs := unseen_pairs(maximum, visits):
        raise ValidationError(f"{pairs} So they cannot be filled. Take a covariance such as 'ar1', or drop a visit.")
    notes = about_aliased(np.delete(design.names, model.span.kept).tolist(), "design")
    notes += diagnose(maximum.status, y[is_used], design.fitted[is_used], visits._replace(codes=visits.codes[is_used]))
    return Resampler(model, maximum), filler, notes


def _filler(
    trial: Trial, roles: Roles, arm: Hashable, reference: int, events: Events, design: Design, model: Model
) -> Filler:
    n, p = trial.y.shape
    columns = trial.in_arm(arm, reference)
    in_reference = design.matrix({name: columns[name] for name in design.columns})
    rows = strategy_design(design.fitted.reshape(n, p, -1), in_reference.reshape(n, p, -1), events)
    in_basis = model.span.in_basis(rows.reshape(n * p, -1)).reshape(n, p, -1)
    if (unknown := np.isnan(in_basis).any(2) & np.isnan(trial.y).any(1, keepdims=True)).any():
        subject, visit = np.argwhere(unknown)[0]
        raise ValidationError(
            f"The model cannot estimate the mean of subject {quoted(trial.subjects[subject])} at visit "
            f"{quoted(trial.visits[visit])}, since it is fitted to no outcome with that arm, visit or level. "
            "Pool rare levels, or use a smaller formula."
        )
    reference_groups = model.membership if roles.group is None else factor(columns, roles.group).codes[::p]
    is_borrowing = np.isin(events.strategy, ["JR", "CR", "CIR"])
    if not np.isin(reference_groups[is_borrowing], model.membership[trial.arms.codes == reference]).all():
        raise ValidationError(
            f"The reference arm lacks some levels of {named([roles.group])}, so it has no covariance to lend them. "
            "Take the arm as the group, or a column that does not depend on it."
        )
    return Filler.of(trial.y, in_basis, events, model.membership, reference_groups)


def _about_resamples(outcome: Outcome, trial: Trial, method: str) -> list[MVNWarning]:
    def which(is_chosen: np.ndarray) -> str:
        numbers = np.flatnonzero(is_chosen)
        if method == "jackknife":
            return f"the resample without {named((trial.subjects[i] for i in numbers), 'subject')}"
        return f"the bootstrap sample for {named((numbers + 1).tolist(), 'table')}"

    notes: list[MVNWarning] = []
    if not outcome.converged.all():
        note = (
            f"The fit did not converge in {np.count_nonzero(~outcome.converged):,} of "
            f"{counted(len(outcome.converged), 'resample')}: {which(~outcome.converged)}. They are counted where they "
            "stopped, so the errors cannot be trusted. Try a simpler covariance, or fewer covariates."
        )
        notes.append(ConvergenceWarning(note))
    if outcome.lacks_level.any():
        note = (
            f"Some level or cell of the design has no outcome in {which(outcome.lacks_level)}. Its effect is held at "
            "the whole trial's there, which makes the errors too small. Pool rare levels, or use a smaller formula."
        )
        notes.append((ConvergenceWarning if method == "jackknife" else MVNWarning)(note))
    return notes


def _every_visit(data: Any, trial: Trial, outcome: str) -> Any:
    """The user's table with a row for each subject and visit. Its other columns are carried over where they can be."""
    places = trial.places
    labels = [label for label, count in Counter(long_labels(data)).items() if count == 1]
    sources = dict.fromkeys(labels, places.rows) | trial.sources
    if not (is_present := places.rows >= 0).all():
        others = columns_of(data, [label for label in labels if label not in (outcome, *trial.sources)])
        sources |= {label: places.sources(factor_of(column), is_present) for label, column in others.items()}
    return gathered(data, {label: rows.ravel() for label, rows in sources.items()}, outcome, trial.y.ravel())
