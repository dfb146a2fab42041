"""The coordinates φ in which a path model is fitted, so that the data's origins and units do not matter.

The variables are centred, each parameter is in its own natural unit, and a slope moves the intercepts with it so
that the means stay. All of that is linear in θ, so it only changes the table's `fixed` and `weights`.

One step is not. A factor whose intercept is fixed, and whose predictor has a mean of 1e6, swings wildly with that
slope. If its indicators' intercepts can make up for any level, the fit holds its *centred* intercept fixed instead, and
they are solved for afterwards.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from mvnjax.engines.sparse import sparse_dot
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.table import ParameterTable

_ROUNDING = 1e-11  # of a change of the means


class Coordinates(NamedTuple):
    """θ is `origin + turn @ φ`, but for the intercepts that make up for those that are held."""

    origin: Float[np.ndarray, " q"]
    turn: Float[np.ndarray, "q q"]
    center: Float[np.ndarray, " v"]
    sd: Float[np.ndarray, "G v"]  # roughly
    is_held: Bool[np.ndarray, "G v"]

    @classmethod
    def around(
        cls, table: ParameterTable, theta: np.ndarray, center: np.ndarray, sd: np.ndarray, may_hold: bool = True
    ) -> "Coordinates":
        """`center` is that of the observed variables."""
        form = table.form()
        center = np.concatenate([center, form.solved(form.values(theta)).mean.mean(0)[form.p :]])
        units = form.cells.units(sd).flat[table.leading]
        found = cls(theta, np.diag(units), center, sd, np.zeros(sd.shape, bool))
        centred = found.form(table)
        intercepts = form.intercepts
        is_held = centred.weights[:, intercepts].any(-1) & ~table.is_free[:, intercepts] & may_hold
        is_held[:, : form.p] = False
        if is_held.any() and (held := found._replace(is_held=is_held))._is_equivalent(table, centred):
            found = held
            centred = held.form(table)
        slopes = mean_slopes(centred, 0 * theta, sd)
        together = by_intercepts(form, slopes, slopes) * ~_is_intercept(form)
        together[abs(together) < 1e-3 * _ROUNDING * abs(slopes).max(0)] = (
            0  # so that each group keeps to its own parameters
        )
        return found._replace(turn=units[:, None] * (np.eye(len(theta)) - together))

    def form(self, table: ParameterTable) -> PathForm:
        """The model of the centred variables, in φ. Their intercepts are m + Ac − c."""
        form = table.form()
        is_path, _, target, source = form.cells
        intercepts = form.intercepts
        through = (target == np.arange(len(intercepts))[:, None]) * is_path * self.center[source]
        fixed = np.array(form.values(self.origin))
        weights = sparse_dot(table.weights, self.turn)
        fixed[:, intercepts] += fixed @ through.T - self.center
        weights[:, intercepts] += (through @ weights) * ~self.is_held[..., None]
        return dataclasses.replace(form, fixed=fixed, weights=weights)

    def thetas(self, table: ParameterTable, phis: Float[np.ndarray, "k q"]) -> Float[np.ndarray, "k q"]:
        if self.is_held.any():
            held, unheld = self._both_forms(table)
            phis = np.array([phi + self._making_up(table, held, unheld, phi)[0] for phi in phis])
        return self.origin + phis @ self.turn.T

    def derivative(self, table: ParameterTable, phi: np.ndarray) -> Float[np.ndarray, "q q"]:
        """Of θ in φ."""
        if not self.is_held.any():
            return self.turn
        held, unheld = self._both_forms(table)
        slopes = mean_slopes(unheld, phi + self._making_up(table, held, unheld, phi)[0], self.sd)
        return self.turn + self.turn @ by_intercepts(table.form(), slopes, mean_slopes(held, phi, self.sd) - slopes)

    def _both_forms(self, table: ParameterTable) -> tuple[PathForm, PathForm]:
        return self.form(table), self._replace(is_held=np.zeros_like(self.is_held)).form(table)

    def _making_up(
        self, table: ParameterTable, held: PathForm, unheld: PathForm, phi: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The move of the intercepts that gives the second form the first one's means, and the share that it misses."""
        gap = ((held.moments(phi).mean - unheld.moments(phi).mean) / self.sd[:, : held.p]).reshape(-1, 1)
        slopes = mean_slopes(unheld, phi, self.sd)
        move = by_intercepts(table.form(), slopes, gap)
        return move[:, 0], float(abs(slopes @ move - gap).max() / (1 + abs(gap).max()))

    def _is_equivalent(self, table: ParameterTable, unheld: PathForm) -> bool:
        """The two forms differ by a rational function, which is 0 everywhere if it is at a random point."""
        phi = np.random.default_rng(0).uniform(-0.1, 0.1, len(self.origin))
        return self._making_up(table, self.form(table), unheld, phi)[1] < _ROUNDING


def mean_slopes(form: PathForm, theta: np.ndarray, sd: np.ndarray) -> Float[np.ndarray, "G*p q"]:
    """The derivatives of the observed means, in their standard deviations."""
    u, _, t = form.solved(form.values(theta)).changes(form.cells, form.p)
    return np.reshape((t[..., None] * u / sd[:, None, : form.p]).mT @ form.weights, (-1, len(theta)))


def by_intercepts(
    form: PathForm, slopes: Float[np.ndarray, "means q"], changes: Float[Array, "means k"]
) -> Float[np.ndarray, "q k"]:
    """The moves of the intercepts alone that come nearest to these changes of the means. `form` is the table's own."""
    is_intercept = _is_intercept(form)
    moves = np.zeros((len(is_intercept), changes.shape[1]))
    if np.isfinite(slopes).all():
        moves[is_intercept] = np.linalg.lstsq(slopes[:, is_intercept], changes, 1e-10)[0]
    return moves


def _is_intercept(form: PathForm) -> np.ndarray:
    """Whether each parameter is that and nothing else."""
    return np.asarray(~form.weights[:, ~form.cells.is_intercept].any((0, 1)))
