"""From a long table's columns to the arrays that the likelihood reads, and to their maximum."""

from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import Factor
from mvnjax.display.wording import counted, listed
from mvnjax.errors import ValidationError
from mvnjax.likelihood.status import status_name
from mvnjax.models.trials.repeated import newton
from mvnjax.models.trials.repeated.contrasts import Span
from mvnjax.models.trials.repeated.formula import Columns, Design
from mvnjax.models.trials.repeated.likelihood import Pass, evaluate, floats_needed
from mvnjax.models.trials.repeated.standardise import Standard, standardise
from mvnjax.models.trials.repeated.structures import Form, Structure, built_in, check_covariance
from mvnjax.models.trials.repeated.subjects import Subjects
from mvnjax.models.trials.repeated.visits import (
    Roles,
    covariates,
    design_of,
    factor,
    side_by_side,
    subject_groups,
    visit_times,
)
from mvnjax.system.memory import require_memory


class Covariance(NamedTuple):
    """What the user asked Σ to be."""

    structure: str | Structure
    times: tuple[float, ...]  # of the visits, if the structure needs them

    @classmethod
    def of(cls, structure: str | Structure, data: Any, columns: Columns, roles: Roles) -> "Covariance":
        check_covariance(structure)
        if structure == "sp_exp":
            return cls(structure, visit_times(data, roles, factor(columns, roles.visit).levels))
        if roles.time is not None:
            raise ValidationError("Only covariance='sp_exp' uses time=. Choose that covariance, or leave the time out.")
        return cls(structure, ())

    def form(self, p: int, scale: Any) -> Form:
        if isinstance(self.structure, str):
            return built_in(self.structure, p, self.times)
        from mvnjax.models.trials.repeated.custom import HostForm  # imports JAX

        return HostForm(self.structure, p, scale)


class Maximum(NamedTuple):
    theta: np.ndarray
    status: str
    n_iter: int
    found: Pass  # at `theta`
    unknown: np.ndarray  # (G, p, p): the entries of Σ that rest on a parameter about which the data say nothing


class Model(NamedTuple):
    span: Span
    standard: Standard
    groups: tuple[Subjects, ...]
    membership: np.ndarray  # the number of each subject's group
    form: Form
    reml: bool

    @classmethod
    def of(
        cls,
        columns: Columns,
        roles: Roles,
        design: Design,
        y: np.ndarray,
        roots: np.ndarray,
        covariance: Covariance,
        reml: bool,
    ) -> "Model":
        """`roots` are those of the rows' weights. A row with 0 is left out."""
        is_used = roots > 0
        y = np.where(is_used, y, 0)
        check_finite_design(design, y)
        weighted = design.fitted * roots[:, None]
        span = Span.of(weighted)
        values, standard = standardise(y * roots, weighted.T[span.kept], span.basis, np.asarray(float(is_used.sum())))
        if not len(span.kept) or not np.isfinite(standard.scale):
            raise ValidationError(
                "The formula has no column, or leaves no variance in the outcome. Change it, or add subjects."
            )
        membership = subject_groups(columns, roles)
        members = (membership == g for g in range(membership.max() + 1))
        groups = tuple(side_by_side(np.asarray(values), columns, roles, is_used, chosen) for chosen in members)
        form = covariance.form(len(factor(columns, roles.visit).levels), standard.scale)
        return cls(span, standard, groups, membership, form, reml)

    def maximum(self) -> Maximum:
        search = newton.solve(self.groups, self.form, self.reml)
        theta = np.asarray(search.theta)
        status = status_name(search.status)
        if status == "invalid_input":
            raise ValidationError(
                "The covariance is not positive definite at the Structure's start. Give another start."
            )
        found = evaluate(self.groups, self.form, self.reml, theta)
        by_group = zip(*(np.split(part, len(self.groups)) for part in (theta, newton.unused(found))), strict=True)
        unknown = [np.asarray(self.form.expand(part)[1])[is_unused].any(0) for part, is_unused in by_group]
        return Maximum(theta, status, int(search.n_iter), found, np.reshape(unknown, found.covs.shape))


def check_finite_design(design: Design, y: np.ndarray) -> None:
    columns = zip(("the outcome", *design.names), (y, *design.fitted.T), strict=True)
    if bad := [name for name, column in columns if not np.isfinite(column).all()]:
        raise ValidationError(f"Found values that are not finite in {listed(bad)}. Correct them, or make them missing.")


def design_that_fits(columns: Columns, roles: Roles, covariance: Covariance) -> Design:
    """The size is checked before the design is built, by its largest factor, and again after."""
    n, p = (len(factor(columns, name).levels) for name in (roles.subject, roles.visit))
    n_groups = 1 if roles.group is None else len(factor(columns, roles.group).levels)
    q = n_groups * (p * (p + 1) // 2 if covariance.structure == "us" else 2 * p)
    most_levels = max(
        len(column.levels) for column in covariates(columns, roles).values() if isinstance(column, Factor)
    )

    def check(k: int) -> None:
        job = f"Fitting {counted(n, 'subject')} at {counted(p, 'visit')} with {k:,} or more coefficients"
        remedy = "Check that the visits are scheduled ones and not days, or use a smaller model."
        require_memory(floats_needed(n, p, k, q), job, remedy)

    check(most_levels)
    design = design_of(columns, roles)
    check(max(most_levels, len(design.names)))
    return design
