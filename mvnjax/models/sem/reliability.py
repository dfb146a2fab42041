"""How much of its indicators a factor accounts for: omega (McDonald 1999) and AVE (Fornell and Larcker 1981)."""

from collections.abc import Hashable, Sequence

import numpy as np

from mvnjax.errors import ValidationError
from mvnjax.inference.estimates import Estimates
from mvnjax.models.sem.reported import Stepped, as_estimates, errors_of
from mvnjax.models.sem.table import ParameterTable


def reliability(
    table: ParameterTable, levels: Sequence[Hashable], theta: np.ndarray, root: np.ndarray, level: float
) -> Estimates:
    """A loading that is fixed at 0 makes no indicator."""
    stepped = Stepped.of(table, theta, np.column_stack([0 * theta, root]))
    variables = table.roles.variables
    variances = stepped.variances()
    target = table.cells(table.terms).target
    is_path = table.is_free | (table.fixed != 0)
    figures = {}
    for factor in table.roles.latent:
        terms = np.flatnonzero([term[:2] == (factor, "=~") for term in table.terms])
        is_item = np.zeros((len(is_path), len(variables), 1))
        is_item[:, target[terms], 0] = is_path[:, terms]
        if is_item.any():
            loadings = stepped.values[..., terms]
            own = variances[..., variables.index(factor)]
            figures[factor, "omega"] = own * loadings.sum(-1) ** 2 / stepped.variances(is_item)[..., 0]
            figures[factor, "ave"] = own * (loadings**2).sum(-1) / (variances @ is_item)[..., 0]
    if not figures:
        raise ValidationError("The model has no factor with indicators, so no reliability. Define one with =~.")
    rows = np.stack(list(figures.values()), -1).swapaxes(0, 1).reshape(1 + root.shape[1], -1)
    names: list[Hashable] = [(*name, group) for group in levels for name in figures]
    return as_estimates("Reliability", names or list(figures), rows[0].real, errors_of(rows[1:], 1.0), level)
