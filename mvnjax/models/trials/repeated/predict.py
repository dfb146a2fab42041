"""Predictions for the rows of a long table."""

from typing import NamedTuple

import numpy as np

from mvnjax.data.categories import Factor
from mvnjax.models.trials.repeated.formula import Columns
from mvnjax.models.trials.repeated.visits import Roles, factor, missing, root_weights, side_by_side, subject_groups


class Recoded(NamedTuple):
    columns: Columns  # of the usable rows, under the fitted levels
    usable: np.ndarray
    strange: list  # the columns with a level that the fit did not have


def recode(given: Columns, fitted: Columns, roles: Roles, optional: list) -> Recoded:
    """Only the `optional` columns may have holes. The subjects are the new table's own."""
    columns = dict(given)
    strange = []
    usable = np.ones(len(missing(given[roles.visit])), bool)
    for name, column in given.items():
        if isinstance(known := fitted[name], Factor) and name != roles.subject:
            columns[name] = column = Factor(factor(given, name).recoded(known.levels), known.levels)
            strange += [name] * bool((column.codes == -2).any())
        usable &= ~missing(column) | (name in optional)
    kept = {
        name: values._replace(codes=values.codes[usable]) if isinstance(values, Factor) else values[usable]
        for name, values in columns.items()
    }
    return Recoded(kept, usable, strange)


def expected_residuals(
    columns: Columns, roles: Roles, residuals: np.ndarray, covs: np.ndarray, unknown: np.ndarray
) -> np.ndarray:
    """Each row's, given its subject's residuals that are not NaN. It is NaN if it needs an `unknown` entry of Σ."""
    roots = root_weights(columns, roles)
    membership = subject_groups(columns, roles)
    subjects = factor(columns, roles.subject).codes
    visits = factor(columns, roles.visit).codes
    expected = np.zeros(len(residuals))
    for g in np.unique(membership[subjects]):
        is_member = membership == g
        group = side_by_side((residuals * roots)[None], columns, roles, ~np.isnan(residuals), is_member)
        needs_unknown = unknown[g] @ group.by_subject(group.observed)
        wide = np.where(needs_unknown, np.nan, group.expected(covs[g], group.values[0]))
        rows = is_member[subjects]
        expected[rows] = wide[visits[rows], (is_member.cumsum() - 1)[subjects[rows]]]
    return expected / roots
