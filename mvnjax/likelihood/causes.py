"""Why a table does not determine a free covariance, in words."""

import abc
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from mvnjax.display.wording import counted, listed, named, quoted
from mvnjax.patterns.relations import Relation, find_relations
from mvnjax.patterns.sample import Sample

_COLLAPSED = 0.05  # of a column's variance


class Account(abc.ABC):
    """What a model can tell a user about a fit, in the names of the columns. `inference.diagnosis` asks for it."""

    remedy: ClassVar[str] = "Try a simpler model."  # for a likelihood that is too flat for a solver

    @abc.abstractmethod
    def why_singular(self, sample: Sample, parameters: Any) -> str:
        """The cause and the remedy, for a fit that ended with the status `singular`."""

    def why_unconverged(self, sample: Sample) -> str:
        """The same for any other status; empty if the model knows no more than the status says."""
        return ""

    def unidentified(self, sample: Sample) -> str:
        """A warning about what the patterns of holes leave open; empty if nothing."""
        return ""

    def doubts(self, sample: Sample, parameters: Any) -> list[str]:
        """Any other warnings about an estimate that has no singular covariance."""
        return []


def arbitrary_covariances(sample: Sample) -> str:
    """A warning about the pairs that no row observes; empty if there is none."""
    pairs = unseen_pairs(sample)
    return pairs and (
        f"No row observes these columns together: {pairs}. The data say nothing about such a covariance, so its value "
        "is arbitrary (DPER sets it to 0). The other estimates are not affected."
    )


def too_few_rows(sample: Sample) -> str:
    return (
        f"The likelihood has no maximum: {counted(sample.runs.sizes.sum(), 'row')} cannot determine the covariance of "
        f"{counted(sample.p, 'column')}, which is singular. Pass ridge='auto', or fit a few factors with mlest_factors."
    )


def unseen_pairs(sample: Sample) -> str:
    pairs = (f"({quoted(sample.columns[i])}, {quoted(sample.columns[j])})" for i, j in sample.unseen_pairs())
    return listed(dict.fromkeys(pairs))


def involved(sample: Sample, relations: list[Relation]) -> str:
    return named(dict.fromkeys(sample.columns[j] for j in sorted({j for one in relations for j in one.columns})))


def _rarely_observed(sample: Sample, relations: list[Relation]) -> dict[Hashable, int]:
    """The columns of these relations with no more rows than a regression on the others has terms, the rarest first."""
    rows = sample.runs.sizes @ ~sample.runs.missing
    suspects = sorted({j for relation in relations for j in relation.columns}, key=rows.__getitem__)
    few = min(sample.p + sample.n_classes, np.median(rows))
    return {sample.columns[j]: int(rows[j]) for j in suspects if rows[j] < few}


def why_t_is_singular(sample: Sample, scatter: np.ndarray) -> str:
    """The t can also shrink onto a relation that only most of the rows keep."""
    relations = [] if sample.is_too_wide else find_relations(sample, scatter)
    if not any(relation.spread > 0 and not (relation.is_near or relation.is_exact) for relation in relations):
        return why_singular(sample, scatter)
    return (
        f"The t likelihood has no maximum: too many rows are equal in {involved(sample, relations)}, or lie in one "
        "plane, and the scatter shrinks onto them. Drop those rows, hold nu at a larger value, or pass a ridge."
    )


def why_singular(sample: Sample, cov: np.ndarray) -> str:
    """The columns at fault, what the rows show about them, and the remedy."""
    if sample.is_too_wide:
        return too_few_rows(sample)
    relations = find_relations(sample, cov)
    columns = involved(sample, relations)
    remedy = "Drop a column, or pass ridge='auto' for a weak prior"
    if all(relation.is_near for relation in relations):
        return (
            f"Found {columns} nearly collinear: a relation holds to {min(one.spread for one in relations):.0e} "
            f"standard deviations, and rounding keeps the solver from the maximum. {remedy}."
        )
    if (rare := _rarely_observed(sample, relations)) and not all(relation.is_exact for relation in relations):
        return (
            f"The likelihood has no maximum: too few rows observe {named(rare)} ({listed(map(str, rare.values()))}) "
            f"to relate that to {counted(sample.p - 1, 'other column')}, so the covariance tends to a singular matrix. "
            "Drop it, or pass ridge='auto'."
        )
    cause = "They are collinear, or too few rows observe them together."
    if all(relation.is_exact or relation.is_near for relation in relations):
        columns = involved(sample, [relation for relation in relations if relation.is_exact])
        cause = "They are collinear. The values are the maximum for the other columns, with that relation kept."
    return (
        f"The likelihood has no maximum: the covariance of {columns} tends to a singular matrix. {cause} "
        f"{remedy} that makes a maximum exist."
    )


def columns_at_fault(sample: Sample, cov: np.ndarray) -> str:
    """One sentence on why a free covariance is singular, for a model that has remedies of its own."""
    if sample.is_too_wide:
        return f"There are only {counted(sample.runs.sizes.sum(), 'row')} for {counted(sample.p, 'column')}."
    relations = find_relations(sample, cov)
    if exact := [relation for relation in relations if relation.is_exact or relation.is_near]:
        return f"Found {involved(sample, exact)} collinear."
    if rare := _rarely_observed(sample, relations):
        return f"Too few rows observe {named(rare)}."
    return f"Too few rows observe {involved(sample, relations)} together."


def may_collapse(values: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Which tables of a stack `collapsed_columns` should look at. It leaves room for any weights."""
    return (np.diagonal(scatter, 0, 1, 2) < 4 * _COLLAPSED * np.nanvar(values, axis=1)).any(1)


def collapsed_columns(sample: Sample, scatter: np.ndarray) -> list[str]:
    """A warning about columns whose rarer values the t has taken for errors, so that only a ridge gives a variance."""
    collapsed = []
    for j in np.flatnonzero(np.diagonal(scatter) < _COLLAPSED * sample.variances):
        column = sample.table.values[:, j]
        ties = np.unique(column[~np.isnan(column)], return_counts=True)[1]
        collapsed += [sample.columns[j]] * bool(ties.max() > ties.sum() / 2)
    note = (
        f"Most rows have one value in {named(collapsed)}. The t takes the other values for errors, so its variance "
        "there is far too small. Drop it, or fit the normal family."
    )
    return [note] * bool(collapsed)
