"""The data of a path model: its columns, groups, weights and clusters, checked and ready for the likelihood."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.data.checks import check_fittable
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.doubts import about_labels
from mvnjax.data.frames import collected, column_labels
from mvnjax.data.labels import given_or_named, in_order_of_appearance
from mvnjax.display.wording import counted, listed, named, quoted
from mvnjax.engines import NUMPY
from mvnjax.errors import ValidationError
from mvnjax.inference.clusters import cluster_numbers
from mvnjax.likelihood.normal import NormalProblem
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.model import PathModel, PathProblem, free_problems
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.syntax import Term, did_you_mean
from mvnjax.models.sem.tokens import mistake
from mvnjax.patterns.build import Reading, build_blocks
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.sample import Sample
from mvnjax.stored.state import State


class Study:
    """The sample's `offset` centres each column, so that a mean of 1e9 costs the fit no digits."""

    def __init__(self, sample: Sample, levels: tuple[Hashable, ...] = (), clusters: np.ndarray | None = None) -> None:
        self.sample = sample
        self.levels = levels  # of the groups; empty without any
        self.clusters = clusters  # of the sample's rows

    @classmethod
    def of(cls, data: Any, columns: Sequence[Hashable], group: Any, weights: Any, cluster: Any) -> "Study":
        rows = table_of(MVNDesign(table_of(data, columns)))
        n = len(rows.values)
        labels = None if group is None else given_or_named(data, group, n, "group")
        classes, levels = (None, ()) if labels is None else in_order_of_appearance(labels, "group")
        weights = None if weights is None else given_or_named(data, weights, n, "weights")
        sample = Sample.of_rows(rows, weights, classes, len(levels) or 1)
        sample.table = sample.table._replace(offset=-np.nanmean(sample.table.values, 0))
        sample.notes += [] if classes is None else about_labels(levels, np.bincount(classes), "group")
        if cluster is None:
            return cls(sample, levels)
        clusters, notes = cluster_numbers(sample, given_or_named(data, cluster, n, "cluster"))
        sample.notes += notes
        return cls(sample, levels, clusters)

    def state(self) -> State:
        return {"sample": self.sample.state(), "levels": self.levels, "clusters": self.clusters}

    @classmethod
    def from_state(cls, state: State) -> "Study":
        return cls(Sample.from_state(state["sample"]), state["levels"], state["clusters"])

    def check_groups(self) -> None:
        for level, rows in zip(self.levels, self.members(), strict=False):
            if rows.sum() < 2:
                raise ValidationError(
                    f"Group {quoted(level)} has {counted(rows.sum(), 'row')} with a weight, which is too few. "
                    f"Correct that label, or drop the group. The groups are {listed(map(quoted, self.levels))}."
                )
            check_fittable(self.sample.table.values[rows], self.sample.columns, f" in group {quoted(level)}")

    def check_same(self, other: "Study") -> None:
        """As far as sums can tell, since the rows and columns may be in another order."""
        ours = self.sample.columns
        theirs = other.sample.columns
        if odd := [label for label in ours + theirs if label not in ours or label not in theirs]:
            raise ValidationError(
                f"Only one of the fits has {named(odd)}, so their likelihoods cannot be compared. Keep each column "
                "in both models, with its paths fixed at 0 in one, as in y ~ 0*x."
            )
        order = [theirs.index(label) for label in ours]
        for mine, yours in zip(self._sums(), other._sums(), strict=True):
            if not np.allclose(mine, yours[order], 1e-9, 0):
                raise ValidationError("The fits are of different rows or weights. Fit both models to the same table.")
        if self.n_clusters != other.n_clusters:
            raise ValidationError("The fits have different clusters. Give both the same cluster=.")

    def _sums(self) -> tuple[np.ndarray, ...]:
        return self.sample.counts, self.sample.variances, np.fmax.reduce(self.sample.table.values)

    @property
    def n_clusters(self) -> int:
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    def members(self) -> list[np.ndarray]:
        """Which of the sample's rows are in each group."""
        table = self.sample.table
        classes = np.zeros(len(table.values)) if table.classes is None else table.classes
        return [classes == number for number in range(self.sample.n_classes)]

    def of_group(self, number: int) -> "Study":
        """One group's rows, around the same center."""
        table = self.sample.table.select(self.members()[number])._replace(classes=None)
        return Study(Sample(table, self.sample.columns, None))

    def where(self, group: int) -> str:
        """The end of a phrase that is about one group."""
        return f" in group {quoted(self.levels[group])}" if self.levels else ""

    @property
    def center(self) -> np.ndarray:
        return -np.asarray(self.sample.table.offset)

    @cached_property
    def blocks(self) -> PatternBlocks:
        return build_blocks(NUMPY, self.sample.table, Reading(), self.sample.n_classes, self.sample.runs)

    @cached_property
    def groups(self) -> tuple[NormalProblem, ...]:
        """The free model of each."""
        return free_problems(self.blocks)

    @property
    def seen(self) -> np.ndarray:
        """(G, p, p): whether any row observes each pair of columns."""
        return np.array([group.blocks.pairs.counts > 0 for group in self.groups])

    @property
    def n_moments(self) -> int:
        """The means, variances and covariances that some row observes."""
        return int(np.tril(self.seen).sum()) + self.sample.n_classes * self.sample.p

    def problem(self, form: PathForm) -> PathProblem:
        """The form is one of centred variables."""
        return PathModel.of(form).problem(self.blocks, self.groups)


def as_table(data: Any) -> tuple[Any, dict[str, Hashable]]:
    """The data, computed if they were lazy, and each column's label by the name that a model has for it."""
    data = collected(data)
    labels = None if isinstance(data, MVNDesign) else column_labels(data)
    return data, {str(label): label for label in (table_of(data).columns if labels is None else labels)}


def columns_for(terms: Sequence[Term], roles: Roles, labels: dict[str, Hashable]) -> list[Hashable]:
    """The table's labels for the model's columns."""

    def line_of(name: str) -> int:
        return next(term.line for term in terms if name in (term.left, term.right))

    if unknown := [name for name in roles.observed if name not in labels]:
        advice = did_you_mean(unknown[0], [*labels, *roles.latent]) or f" Its columns are {listed(map(repr, labels))}."
        raise mistake(line_of(unknown[0]), f"The table has no {named(unknown)}, and no =~ defines that.{advice}")
    if taken := [name for name in roles.latent if name in labels]:
        cause = f"=~ defines a latent variable, but the table has {named(taken)}. Rename one, or regress with ~."
        raise mistake(line_of(taken[0]), cause)
    if twice := [name for name in roles.auxiliary if name in roles.observed + roles.latent]:
        raise ValidationError(f"The model has {named(twice)} already. Leave that out of auxiliary.")
    return [labels.get(name, name) for name in roles.columns]
