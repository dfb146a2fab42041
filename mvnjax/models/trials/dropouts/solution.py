"""What `reference_based` returns."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import level_name
from mvnjax.data.frames import Labelled
from mvnjax.data.refill import with_columns
from mvnjax.data.types import SameKind
from mvnjax.display.plain import plain
from mvnjax.display.report import Report, Reported, number
from mvnjax.display.wording import counted, listed, named
from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Estimates, t_figures
from mvnjax.inference.imputations import Imputations
from mvnjax.models.trials.dropouts.deltas import Curves, Replicates
from mvnjax.models.trials.dropouts.events import STRATEGIES
from mvnjax.models.trials.repeated.means import differences, level_code, mean_names
from mvnjax.models.trials.repeated.structures import TITLES
from mvnjax.stored.state import Stored, public

Deltas = Mapping[Any, float]


class About(NamedTuple):
    """The trial and how it was analysed."""

    formula: str
    outcome: str
    arm: Hashable
    arms: list[Any]
    reference: int
    visit: Hashable
    visits: list[Any]
    n_subjects: int
    n_filled: int
    strategies: dict[str, int]  # the subjects with each
    covariates: list[str]
    covariance: str
    method: str
    converged: bool
    spread: float  # the outcome's standard deviation at the last visit


@public
class ReferenceBasedSolution(Stored, Reported):
    """The result of `reference_based`. None of its methods fits again.

    A `delta` maps arms to amounts, such as `{"treatment": 2}`. Each is added to that arm's filled outcomes, from a
    subject's event on.

    Attributes:
        warnings: Those that were issued for this result.
    """

    _records = {"_about": About, "_replicates": Replicates}

    def __init__(
        self, about: About, replicates: Replicates, table: Any, outcomes: np.ndarray, warnings: tuple[str, ...]
    ) -> None:
        self._about = about
        self._replicates = replicates
        self._table = table
        self._outcomes = outcomes
        self.warnings = warnings

    @property
    def converged(self) -> bool:
        """Whether the fits to the whole trial and to every resample did. If not, `warnings` names them."""
        return self._about.converged

    @property
    def arms(self) -> tuple[Any, ...]:
        """In the order of the means."""
        return tuple(self._about.arms)

    @property
    def visits(self) -> tuple[Any, ...]:
        """In their order in time."""
        return tuple(self._about.visits)

    @property
    def n_subjects(self) -> int:
        """All of them, with or without an outcome."""
        return self._about.n_subjects

    @cached_property
    def filled(self) -> SameKind:
        """The long table with every visit, by subject and then visit, and no delta. For `multiple`, a list of them."""
        holder = Labelled(np.empty((0, 0)), (), self._table)
        tables = Imputations(with_columns(holder, {self._about.outcome: y.T.flatten()}) for y in self._outcomes)
        tables.warnings = self.warnings
        return tables[0] if self._about.method == "jackknife" else tables

    @cached_property
    def _means(self) -> Curves:
        return self._replicates.curves(np.eye(len(self.arms)))

    @cached_property
    def _differences(self) -> Curves:
        return self._replicates.curves(differences(len(self.arms), self._about.reference))

    def lsmeans(self, delta: Deltas | None = None, *, level: float = 0.95) -> Estimates:
        """Each arm's mean at each visit: the average prediction had every subject been in that arm."""
        return self._by_visit("Least-squares means", self._means, None, delta, level)

    def compare(self, delta: Deltas | None = None, *, level: float = 0.95) -> Estimates:
        """Each other arm's mean less the reference's, at each visit."""
        reference = level_name(self.arms[self._about.reference])
        return self._by_visit("Differences of least-squares means", self._differences, reference, delta, level)

    def _by_visit(self, title: str, curves: Curves, reference: str | None, delta: Any, level: float) -> Estimates:
        cells = list(product(map(level_name, self.visits), map(level_name, self.arms)))
        estimate, variance, df = (figure.ravel() for figure in curves.at(self._point(delta)))
        figures = t_figures(estimate, np.sqrt(variance), df, level)
        return Estimates(*figures, names=tuple(mean_names(cells, reference)), level=level, _title=title)

    def tipping_point(
        self,
        arm: Hashable,
        visit: Hashable | None = None,
        alpha: float = 0.05,
        *,
        delta: Deltas | None = None,
        tested: Hashable | None = None,
    ) -> np.ndarray:
        """The deltas for one arm at which the two-sided p-value equals `alpha`, the nearest to 0 first.

        There are at most two, and none if no delta changes the conclusion.

        Args:
            arm: Whose delta varies. It may be the reference.
            visit: By default the last.
            alpha: The level of the test.
            delta: The other arms' deltas, which are held.
            tested: The arm whose difference from the reference is tested. By default it is `arm`, or for the reference
                the only other one.
        """
        if not isinstance(alpha, Real) or not 0 < alpha < 1:
            raise ValidationError(f"alpha must be between 0 and 1, such as 0.05, but got {alpha!r}.")
        direction = np.arange(1 + len(self.arms)) == 1 + self._code(arm)
        start = np.where(direction, 0, self._point(delta))
        with np.errstate(all="ignore"):
            return self._tested([arm], visit, tested).tipping_points(start, direction.astype(float), alpha)

    def tipping_grid(
        self,
        deltas: Mapping[Any, Any],
        visit: Hashable | None = None,
        *,
        tested: Hashable | None = None,
        level: float = 0.95,
    ) -> Estimates:
        """One difference for every combination of deltas. The result's arrays have an axis for each arm in `deltas`.

        Args:
            deltas: For each arm, the amounts to try.
            visit: By default the last.
            tested: As in `tipping_point`.
            level: Of the intervals.
        """
        axes = {code: np.atleast_1d(amounts) for code, amounts in self._amounts(deltas, 1).items()}
        points = np.zeros((*map(len, axes.values()), 1 + len(self.arms)))
        points[..., 0] = 1
        for code, amounts in zip(axes, np.ix_(*axes.values()), strict=True):
            points[..., 1 + code] = amounts
        estimate, variance, df = self._tested(list(deltas.keys()), visit, tested).at(points)
        names = tuple(product(*(amounts.tolist() for amounts in axes.values())))
        figures = t_figures(estimate, np.sqrt(variance), df, level)
        return Estimates(*figures, names=names, level=level, _title="Differences over a grid of deltas")

    def _code(self, arm: Any) -> int:
        return level_code(self.arms, arm, self._about.arm)

    def _amounts(self, delta: Any, most_axes: int) -> dict[int, np.ndarray]:
        """By the arms' codes."""
        try:
            amounts = {arm: np.asarray(amount, float) for arm, amount in delta.items()}
        except (AttributeError, TypeError, ValueError):
            amounts = {None: np.array(np.nan)}
        if not all(amount.ndim <= most_axes and np.isfinite(amount).all() for amount in amounts.values()):
            example = {self.arms[-1]: 2}
            raise ValidationError(f"A delta maps arms to finite numbers, such as {example}, but got {delta!r}.")
        return {self._code(arm): amount for arm, amount in amounts.items()}

    def _point(self, delta: Any) -> np.ndarray:
        amounts = self._amounts({} if delta is None else delta, 0)
        return np.array([1, *(amounts.get(code, 0) for code in range(len(self.arms)))], float)

    def _tested_code(self, shifted: list[Any], tested: Any) -> int:
        reference = self._about.reference
        others = set(range(len(self.arms))) - {reference}
        codes = {self._code(tested)} if tested is not None else set(map(self._code, shifted)) - {reference} or others
        if len(codes) > 1 or reference in codes:
            choices = named((self.arms[code] for code in sorted(others)), "arm")
            raise ValidationError(f"Say with tested= which of {choices} to compare with the reference.")
        return codes.pop()

    def _visit_code(self, visit: Any) -> int:
        return -1 if visit is None else level_code(self.visits, visit, self._about.visit)

    def _tested(self, shifted: list[Any], visit: Any, tested: Any) -> Curves:
        code = self._tested_code(shifted, tested)
        return self._differences.row(self._visit_code(visit), code - (code > self._about.reference))

    def _other_arms(self) -> list[Any]:
        return [arm for code, arm in enumerate(self.arms) if code != self._about.reference]

    def _tipping_points(self, delta: Deltas | None) -> dict[str, np.ndarray]:
        return {level_name(arm): self.tipping_point(arm, delta=delta) for arm in self._other_arms()}

    def to_dict(self, delta: Deltas | None = None) -> dict[str, Any]:
        """The result as plain JSON values, with the means, their differences and the last visit's tipping points."""
        facts = {name: value for name, value in self._about._asdict().items() if name != "spread"}
        facts |= {"reference": self.arms[self._about.reference], "resamples": len(self._replicates.resampled)}
        facts |= {"delta": dict(zip(map(level_name, self.arms), self._point(delta)[1:], strict=True))}
        facts |= {"tipping_points": self._tipping_points(delta), "warnings": self.warnings}
        return plain(facts) | {"lsmeans": self.lsmeans(delta).to_dict(), "compare": self.compare(delta).to_dict()}

    def _report(self, delta: Deltas | None = None) -> Report:
        about = self._about
        methods = {
            "jackknife": "conditional means and the jackknife",
            "multiple": f"{len(self._replicates.resampled):,} imputations and Rubin's rules",
        }
        events = (f"{STRATEGIES[name]} for {counted(n, 'subject')}" for name, n in about.strategies.items())
        facts = {
            "Formula": about.formula,
            "Data": f"{counted(about.n_subjects, 'subject')}, {counted(len(about.visits), 'visit')}, "
            f"{counted(about.n_filled, 'outcome')} filled",
            "Covariance": TITLES.get(about.covariance, "your own"),
            "Reference": level_name(self.arms[about.reference]),
            "Events": listed(events) or "none",
            "Analysis": f"at each visit, on {listed([str(about.arm), *about.covariates])}",
            "Method": methods[about.method],
            "Fit": "converged" if self.converged else "NOT converged",
        } | ({"Delta": listed(f"{amount:g} for {arm}" for arm, amount in delta.items())} if delta else {})
        notes = []
        for arm, points in self._tipping_points(delta).items():
            where = f"a delta of {number(points[0])}" if len(points) else "no delta"
            notes.append(f"Tipping point: at visit {level_name(self.visits[-1])}, {where} for {arm} gives p = 0.05.")
        grids = [table._grid(table._title) for table in (self.lsmeans(delta), self.compare(delta))]
        return Report("Reference-based imputation", facts, grids, notes, self.warnings)

    def __repr__(self) -> str:
        about = self._about
        return f"ReferenceBasedSolution({about.formula!r}, n_subjects={about.n_subjects}, converged={about.converged})"
