"""The coordinates in which a path model is fitted, so that the data's origins and units do not matter.

The variables are centred, each parameter is in its own natural unit, and a slope moves the intercepts with it so
that the means stay. All of that is linear in θ, so it only changes the table's `fixed` and `weights`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from mvnjax.engines.types import Float
from mvnjax.paths.form import PathForm
from mvnjax.paths.table import ParameterTable


class Coordinates(NamedTuple):
    """θ is `origin + turn @ φ`."""

    origin: Float[np.ndarray, " q"]
    turn: Float[np.ndarray, "q q"]
    center: Float[np.ndarray, " v"]
    sd: Float[np.ndarray, "G v"]  # roughly

    @classmethod
    def around(cls, table: ParameterTable, theta: np.ndarray, center: np.ndarray, sd: np.ndarray) -> "Coordinates":
        """`center` is that of the observed variables."""
        form = table.form()
        center = np.concatenate([center, form.solved(form.values(theta)).mean.mean(0)[form.p :]])
        units = form.cells.units(sd).flat[table.leading]
        slopes = mean_slopes(form, theta, sd) * units
        together = explained_by_intercepts(form, slopes, slopes) * ~_is_intercept(form)
        return cls(theta, units[:, None] * (np.eye(len(theta)) - together), center, sd)

    def theta(self, phi: Float[np.ndarray, "*B q"]) -> Float[np.ndarray, "*B q"]:
        return self.origin + phi @ self.turn.T

    def form(self, table: ParameterTable) -> PathForm:
        """The model of the centred variables, in φ. Their intercepts are m + Ac − c."""
        form = table.form()
        is_path, _, target, source = form.cells
        intercepts = form.places[-1]
        through = (target == np.arange(len(intercepts))[:, None]) * is_path * self.center[source]
        fixed = np.array(form.values(self.origin))
        weights = table.weights @ self.turn
        fixed[:, intercepts] += fixed @ through.T - self.center
        weights[:, intercepts] += through @ weights
        return dataclasses.replace(form, fixed=fixed, weights=weights)


def mean_slopes(form: PathForm, theta: np.ndarray, sd: np.ndarray) -> Float[np.ndarray, "G*p q"]:
    """The derivatives of the observed means, in their standard deviations."""
    u, _, t = form.solved(form.values(theta)).changes(form.cells, form.p)
    return np.reshape((t[..., None] * u / sd[:, None, : form.p]).mT @ form.weights, (-1, len(theta)))


def explained_by_intercepts(
    form: PathForm, slopes: Float[np.ndarray, "means q"], changes: Float[np.ndarray, "means k"]
) -> Float[np.ndarray, "q k"]:
    """The moves of the intercepts alone that come nearest to these changes of the means."""
    is_intercept = _is_intercept(form)
    moves = np.zeros((len(is_intercept), changes.shape[1]))
    moves[is_intercept] = np.linalg.lstsq(slopes[:, is_intercept], changes, 1e-10)[0]
    return moves


def _is_intercept(form: PathForm) -> np.ndarray:
    """Whether each parameter is that and nothing else."""
    return ~form.weights[:, ~form.cells.is_intercept].any((0, 1))
