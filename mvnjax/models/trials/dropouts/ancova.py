"""The analysis of covariance at each visit, for many filled tables and weightings of the subjects at once."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mvnjax.data.categories import Factor
from mvnjax.display.wording import named, quoted
from mvnjax.engines.types import Float
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.models.trials.dropouts.trial import Trial
from mvnjax.models.trials.repeated.contrasts import Span
from mvnjax.models.trials.repeated.formula import Design
from mvnjax.models.trials.repeated.model import check_finite_design
from mvnjax.models.trials.repeated.parsing import Expression, Parsed, parse
from mvnjax.models.trials.repeated.visits import Roles

_VANISHED = 1e-10  # an eigenvalue of a resample's products, whose whole trial has the identity


def ancova_formula(
    roles: Roles, arm: Hashable, covariates: str | Sequence[str] | None, labels: Sequence[Hashable]
) -> Parsed:
    """The arm and the covariates. By default those are the model's terms that hold neither the arm nor the visit."""
    formula = parse(roles.formula, labels)
    if covariates is None:
        terms = [term for term in formula.terms if not {arm, roles.visit} & {c for part in term for c in part.columns}]
    else:
        given = [covariates] if isinstance(covariates, str) or not np.iterable(covariates) else list(covariates)
        if not all(isinstance(text, str) for text in given):
            raise ValidationError(f"covariates must be columns or terms, such as ['baseline'], but got {covariates!r}.")
        right = " + ".join(["1", *(f"`{text}`" if text in labels else text for text in given if text.strip())])
        formula = parse(f"outcome ~ {right}", labels)
        terms = list(formula.terms)
    first = (Expression("1", "1", ()),), (Expression(formula.aliases[arm], str(arm), (arm,)),)
    return formula._replace(terms=tuple(dict.fromkeys([*first, *terms])))


def without_later_terms(formula: Parsed, trial: Trial) -> tuple[Parsed, list[MVNWarning]]:
    """A column that changes within subjects may follow from the treatment, and so would bias the effect."""

    def is_later(name: Hashable) -> bool:
        column = trial.columns[name]
        values = (column.codes if isinstance(column, Factor) else column).reshape(trial.y.shape)
        return bool((values != values[:, :1]).any() and (values != values[:1]).any())

    later = [name for name in formula.covariates if is_later(name)]
    terms = tuple(term for term in formula.terms if not any(name in later for part in term for name in part.columns))
    note = (
        f"The values of {named(later)} change after randomisation. They help to fill the missed visits, but the "
        "analysis is not adjusted for them. To choose its terms yourself, give covariates=."
    )
    return formula._replace(terms=terms), [MVNWarning(note)] * bool(later)


class _Visit(NamedTuple):
    design: Float[np.ndarray, "n k"]  # orthonormal
    in_arms: Float[np.ndarray, "arms n k"]  # had every subject been in each arm

    def influence(self, counts: Float[np.ndarray, "B n"]) -> Float[np.ndarray, "B arms n"]:
        """An arm's mean is this times the outcomes: x̄ᵀ(XᵀWX)⁺XᵀW, for x̄ the average row in that arm. NaN if none."""
        weighted = self.design.T * counts[:, None]
        products = weighted @ self.design
        averages = (counts / counts.sum(1, keepdims=True) @ self.in_arms).swapaxes(0, 1)
        solved = averages @ np.linalg.pinv(products, _VANISHED, hermitian=True)
        is_estimable = np.abs(solved @ products - averages).max(-1) <= 1e-6 * np.abs(averages).max(-1)
        return np.where(is_estimable[..., None], solved @ weighted, np.nan)


class Ancova(NamedTuple):
    """Its results have a last axis for the filled table itself, and then for a unit of each arm's delta."""

    visits: list[_Visit]
    shifts: Float[np.ndarray, "p n arms"]  # 1 where an arm's delta applies
    aliased: list[str]  # the design's columns that repeat others, and are left out

    @classmethod
    def of(cls, formula: Parsed, trial: Trial, arm: Hashable, is_shifted: np.ndarray) -> "Ancova":
        n, p = trial.y.shape
        codes = range(len(trial.arms.levels))
        design = Design(formula, {name: trial.columns[name] for name in formula.covariates})
        check_finite_design(design, np.zeros(1))
        in_arms = [design.matrix({name: trial.in_arm(arm, code)[name] for name in design.columns}) for code in codes]
        visits = []
        for at, visit in enumerate(trial.visits):
            rows = design.fitted[at::p]
            in_arm = np.stack([matrix[at::p] for matrix in in_arms])
            span = Span.of(rows)
            if np.isnan(span.in_basis(in_arm.mean(1))).any() or len(span.kept) >= n:
                raise ValidationError(
                    f"At visit {quoted(visit)}, the analysis on {named(formula.covariates)} cannot tell the arms from "
                    "the covariates, or has too few subjects. Choose fewer with covariates=."
                )
            visits.append(_Visit(rows[:, span.kept] @ span.basis, in_arm[..., span.kept] @ span.basis))
        shifts = is_shifted.T[..., None] & (trial.arms.codes[:, None] == codes)
        return cls(visits, shifts.astype(float), np.delete(design.names, Span.of(design.fitted).kept).tolist())

    def _responses(self, filled: Float[np.ndarray, "B p n"], at: int) -> Float[np.ndarray, "B n 1+arms"]:
        shifts = np.broadcast_to(self.shifts[at], (len(filled), *self.shifts[at].shape))
        return np.concatenate([filled[:, at, :, None], shifts], -1)

    def means(
        self, filled: Float[np.ndarray, "B p n"], counts: Float[np.ndarray, "#B n"]
    ) -> Float[np.ndarray, "B p arms 1+arms"]:
        means = [visit.influence(counts) @ self._responses(filled, at) for at, visit in enumerate(self.visits)]
        return np.stack(means, 1)

    def mean_squares(self, filled: Float[np.ndarray, "B p n"]) -> Float[np.ndarray, "B p 1+arms 1+arms"]:
        """The residual variance, as a quadratic form in 1 and the deltas."""
        squares = []
        for at, visit in enumerate(self.visits):
            responses = self._responses(filled, at)
            residuals = responses - visit.design @ (visit.design.T @ responses)
            squares.append(residuals.mT @ residuals)
        return np.stack(squares, 1) / self.df()[:, None, None]

    def unit_covs(self) -> Float[np.ndarray, "p arms arms"]:
        """Of the arms' means, for a residual variance of 1."""
        influences = np.stack([visit.influence(np.ones((1, len(visit.design))))[0] for visit in self.visits])
        return influences @ influences.mT

    def df(self) -> Float[np.ndarray, " p"]:
        return np.array([np.subtract(*visit.design.shape) for visit in self.visits], float)
