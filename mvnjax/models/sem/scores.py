"""The latent variables that a row's observed cells lead one to expect."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mvnjax.data.labels import given_or_named
from mvnjax.display.wording import named
from mvnjax.engines import NUMPY
from mvnjax.errors import ValidationError
from mvnjax.likelihood.rows import Conditioner
from mvnjax.models.sem.study import groups_of
from mvnjax.models.sem.table import ParameterTable


def latent_scores(table: ParameterTable, theta: np.ndarray, x: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
    """`x` leaves out any auxiliary columns, whose covariances with the latent variables the model only sets to 0."""
    form = table.form()
    p = x.shape[1]
    scores = np.full((len(x), len(table.roles.latent)), np.nan)
    for number, (_, mean, cov) in enumerate(zip(*form.solved(form.values(theta)), strict=True)):
        rows = np.full(len(x), True) if classes is None else classes == number
        if rows.any():
            filled = Conditioner.of(NUMPY, x[rows]).terms(mean[:p], cov[:p, :p], x[rows]).filled
            whiten = NUMPY.cholesky(cov[:p, :p])[1]
            scores[rows] = mean[form.p :] + (filled - mean[:p]) @ whiten.T @ (whiten @ cov[:p, form.p :])
    return scores


def group_numbers(data: Any, group: Any, n: int, levels: Sequence[Hashable]) -> np.ndarray | None:
    """The positions of new rows' groups among a fit's, and −1 for a row with none."""
    if (group is None) != (not levels):
        raise ValidationError("Give group= for new rows if the fit has groups, and else leave it out.")
    if group is None:
        return None
    numbers, found = groups_of(given_or_named(data, group, n, "group"))
    if unknown := [level for level in found if level not in levels]:
        raise ValidationError(f"The fit has no {named(unknown, 'group')}. It has {named(levels, 'group')}.")
    return np.array([*map(levels.index, found), -1])[numbers]
