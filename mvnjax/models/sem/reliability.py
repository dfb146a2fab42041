"""How much of its indicators a factor accounts for: omega (McDonald 1999) and AVE (Fornell and Larcker 1981)."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Estimates
from mvnjax.models.sem.reported import Stepped, as_estimates, errors_of
from mvnjax.models.sem.table import ParameterTable


def reliability(
    table: ParameterTable, levels: Sequence[Hashable], theta: np.ndarray, root: np.ndarray, level: float
) -> Estimates:
    """A loading that is fixed at 0 makes no indicator. A factor of factors has their columns."""
    stepped = Stepped.of(table, theta, np.column_stack([0 * theta, root]))
    roles = table.roles
    variances = stepped.variances()
    is_path = (table.is_free | (table.fixed != 0))[:, None]
    figures = {}
    for factor in roles.latent:
        is_item = (_on_columns(table, factor, is_path) > 0).mT
        if is_item.any():
            loadings = _on_columns(table, factor, stepped.values)
            own = variances[..., roles.variables.index(factor)]
            figures[factor, "omega"] = own * loadings.sum(-1) ** 2 / stepped.variances(1.0 * is_item)[..., 0]
            figures[factor, "ave"] = own * (loadings**2).sum(-1) / (variances @ is_item)[..., 0]
    if not figures:
        raise ValidationError("The model has no factor with indicators, so no reliability. Define one with =~.")
    rows = np.stack(list(figures.values()), -1).swapaxes(0, 1).reshape(1 + root.shape[1], -1)
    names: list[Hashable] = [(*name, group) for group in levels for name in figures]
    return as_estimates("Reliability", names or list(figures), rows[0].real, errors_of(rows[1:], 1.0), level)


def _on_columns(table: ParameterTable, factor: str, values: np.ndarray) -> np.ndarray:
    """(G, k, v): a factor's loadings on the columns, also those through other factors."""
    roles = table.roles
    loadings = [(number, term.left, term.right) for number, term in enumerate(table.terms) if term.operator == "=~"]
    total = np.zeros((*values.shape[:-1], len(roles.variables)), np.result_type(values, float))
    reached: dict[str, Any] = {factor: 1}
    for _ in roles.latent:
        beyond: dict[str, Any] = {}
        for number, left, right in loadings:
            if left in reached and right in roles.latent:
                beyond[right] = beyond.get(right, 0) + reached[left] * values[..., number]
            elif left in reached:
                total[..., roles.variables.index(right)] += reached[left] * values[..., number]
        if not (reached := beyond):
            break
    return total
