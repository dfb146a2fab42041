"""The data of a path model: its columns, groups, weights and clusters, checked and ready for the likelihood."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from mvnjax.data.checks import as_weights, check_fittable
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.doubts import about_labels
from mvnjax.data.frames import collected, column_labels
from mvnjax.data.labels import are_absent, given_or_named, in_order_of_appearance, is_blank
from mvnjax.display.wording import counted, listed, named, quoted
from mvnjax.engines import NUMPY
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.clusters import cluster_numbers
from mvnjax.likelihood.normal import NormalProblem
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.model import PathModel, PathProblem, free_problems
from mvnjax.models.sem.predictors import NO_RECIPE, Recipe
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.sample_moments import SampleMoments, matrices_in, standing_in
from mvnjax.models.sem.syntax import Term, did_you_mean
from mvnjax.models.sem.tokens import mistake
from mvnjax.patterns.build import Reading, build_blocks
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.table import Table
from mvnjax.stored.state import State


class Study:
    """The sample's `offset` centres each column, so that a mean of 1e9 costs the fit no digits."""

    def __init__(
        self,
        sample: Sample,
        levels: tuple[Hashable, ...] = (),
        clusters: np.ndarray | None = None,
        recipe: Recipe = NO_RECIPE,
        is_matrix: bool = False,
    ) -> None:
        self.sample = sample
        self.levels = levels  # of the groups; empty without any
        self.clusters = clusters  # of the sample's rows
        self.n_clusters = 0 if clusters is None else int(clusters.max()) + 1
        self.recipe = recipe
        self.is_matrix = is_matrix  # the rows only stand for `SampleMoments`

    @classmethod
    def of(
        cls, data: Any, columns: Sequence[Hashable], recipe: Recipe, group: Any, weights: Any, cluster: Any
    ) -> "Study":
        rows = table_of(MVNDesign(table_of(recipe.extended(data), columns)))
        n = len(rows.values)
        classes, levels = (None, ()) if group is None else groups_of(given_or_named(data, group, n, "group"))
        weights = None if weights is None else given_or_named(data, weights, n, "weights")
        notes = recipe.doubts(data)
        if classes is not None:
            notes += about_labels(levels, np.bincount(classes[classes >= 0]), "group")
            if count := int((classes < 0).sum()):
                notes.append(MVNWarning(f"Left out {counted(count, 'row')} with no group."))
                weights = as_weights(np.where(classes < 0, 0, 1 if weights is None else weights), n)
        sample = Sample.of_rows(rows, weights, classes, len(levels) or 1)
        sample.table = sample.table._replace(offset=-np.nanmean(sample.table.values, 0))
        sample.notes += notes
        if cluster is None:
            return cls(sample, levels, None, recipe)
        clusters, notes = cluster_numbers(sample, given_or_named(data, cluster, n, "cluster"))
        sample.notes += notes
        return cls(sample, levels, clusters, recipe)

    @classmethod
    def of_matrices(cls, matrices: dict[Hashable, SampleMoments], columns: Sequence[Hashable]) -> "Study":
        sample = Sample.of_sums(standing_in(list(matrices.values()), columns), tuple(columns), len(matrices))
        return cls(sample, () if list(matrices) == [None] else tuple(matrices), is_matrix=True)

    def state(self) -> State:
        plain = {"levels": self.levels, "clusters": self.clusters, "is_matrix": self.is_matrix}
        return plain | {"sample": self.sample.state(), "recipe": self.recipe._asdict()}

    @classmethod
    def from_state(cls, state: State) -> "Study":
        recipe = Recipe(**state["recipe"]) if "recipe" in state else NO_RECIPE
        return cls(
            Sample.from_state(state["sample"]),
            state["levels"],
            state["clusters"],
            recipe,
            state.get("is_matrix", False),
        )

    def require_rows(self, task: str) -> None:
        if self.is_matrix:
            raise ValidationError(f"{task} needs the rows themselves, and this fit has only their SampleMoments.")

    def check_groups(self) -> None:
        for level, rows, is_given in zip(self.levels, self.members, self.is_given, strict=False):
            if len(rows) < 2 or not is_given.any():
                raise ValidationError(
                    f"Group {quoted(level)} has {counted(len(rows) * is_given.any(), 'row')} with a value and a weight,"
                    f" which is too few. Correct that label, or drop the group. The groups are "
                    f"{listed(map(quoted, self.levels))}."
                )
            columns = list(compress(self.sample.columns, is_given))
            for name in filter(columns.__contains__, self.recipe.columns):
                if np.nanstd(self.sample.table.values[rows, self.sample.columns.index(name)]) == 0:
                    raise ValidationError(
                        f"{name} does not vary in group {quoted(level)}. If that group lacks a level, merge it with "
                        "another level, or leave out its rows."
                    )
            check_fittable(self.sample.table.values[rows][:, is_given], columns, f" in group {quoted(level)}")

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
        compared = 2 if self.is_matrix or other.is_matrix else 3
        for mine, yours in zip(self._sums()[:compared], other._sums(), strict=False):
            if not np.allclose(mine, yours[order], 1e-9, 0):
                raise ValidationError("The fits are of different rows or weights. Fit both models to the same table.")
        sizes, their_sizes = np.sort(self.sizes), np.sort(other.sizes)
        if len(sizes) == len(their_sizes) and not np.allclose(sizes, their_sizes):
            raise ValidationError("The fits have different groups, so neither lies within the other. Use one group=.")
        if self.n_clusters != other.n_clusters:
            raise ValidationError("The fits have different clusters. Give both the same cluster=.")

    def _sums(self) -> tuple[np.ndarray, ...]:
        return self.sample.counts, self.sample.variances, np.fmax.reduce(self.sample.table.values)

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The positions of each group's rows in the sample."""
        table = self.sample.table
        if table.classes is None:
            return [np.arange(len(table.values))]
        sizes = np.bincount(table.classes, minlength=self.sample.n_classes)
        return np.split(np.argsort(table.classes, kind="stable"), sizes.cumsum()[:-1])

    @cached_property
    def is_given(self) -> np.ndarray:
        """(G, p): whether a group observes each column."""
        if self.sample.n_classes == 1:
            return np.ones((1, self.sample.p), bool)
        return self.sample.class_counts > 0

    def part(self, rows: np.ndarray | slice, is_in: np.ndarray | None = None) -> "Study":
        """Some rows and columns as one group, around the same center."""
        is_in = np.ones(self.sample.p, bool) if is_in is None else is_in
        values, weights, *_ = self.sample.table.select(rows)
        table = Table(np.ascontiguousarray(values[:, is_in]), weights, None, -self.center[is_in])
        sample = Sample(table, tuple(compress(self.sample.columns, is_in)), None)
        part = Study(sample, (), None if self.clusters is None else self.clusters[rows], is_matrix=self.is_matrix)
        part.n_clusters = self.n_clusters
        return part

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
    def sizes(self) -> np.ndarray:
        """The weight of each group."""
        return np.array([group.weight for group in self.groups], float)

    @cached_property
    def seen(self) -> np.ndarray:
        """(G, p, p): whether any row observes each pair of columns."""
        return np.array([group.blocks.pairs.counts > 0 for group in self.groups])

    def n_moments(self, with_means: bool) -> int:
        """The variances, covariances and means that some row observes."""
        return int(np.tril(self.seen).sum() + with_means * self.is_given.sum())

    def problem(self, form: PathForm) -> PathProblem:
        """The form is one of centred variables."""
        return PathModel.of(form).problem(self.blocks, self.groups)


def groups_of(labels: np.ndarray) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Each row's position among the groups, or −1 if it has none; and the groups in order of appearance."""
    has_group = ~are_absent(labels)
    if labels.dtype.kind in "OUT":
        has_group &= ~np.fromiter(map(is_blank, labels.tolist()), bool, len(labels))
    if len(labels) and not has_group.any():
        raise ValidationError("No row has a group label. Give group= a column that has some.")
    classes = np.full(len(labels), -1, np.int32)
    classes[has_group], levels = in_order_of_appearance(labels[has_group], "group")
    return classes, levels


def as_table(data: Any) -> tuple[Any, dict[str, Hashable]]:
    """The data, computed if they were lazy, and each column's label by the name that a model has for it."""
    if matrices := matrices_in(data):
        return data, {str(label): label for one in matrices.values() for label in one.columns}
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
