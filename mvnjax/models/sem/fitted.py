"""A fitted path model: its estimate, and the spread of that."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from mvnjax.engines.arrays import namespace
from mvnjax.engines.sparse import sparse_dot
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ValidationError
from mvnjax.inference.scored import Scored
from mvnjax.inference.spread import Spread
from mvnjax.likelihood.information import WEIGHT_POWERS, check_kind
from mvnjax.models.sem.coordinates import Coordinates
from mvnjax.models.sem.form import PathForm
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.sandwich import model_products
from mvnjax.models.sem.search import Summit
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.table import ParameterTable
from mvnjax.stored.state import State, Stored


class FittedPaths(Scored, Stored):
    """What the verbs of `SEMSolution` rest on."""

    _records = {"_coordinates": Coordinates, "_summit": Summit, "_free": FreeFit}

    def __init__(
        self,
        study: Study,
        table: ParameterTable,
        coordinates: Coordinates,
        summit: Summit,
        free: FreeFit,
        group_column: Hashable | None,
        warnings: tuple[str, ...],
    ) -> None:
        self._study = study
        self._table = table
        self._coordinates = coordinates
        self._summit = summit
        self._free = free
        self._group_column = group_column
        self.warnings = warnings

    def _state(self) -> State:
        return super()._state() | {"_study": self._study.state(), "_table": self._table.state()}

    def _restore(self, state: State) -> None:
        parts = {"_study": Study.from_state(state["_study"]), "_table": ParameterTable.from_state(state["_table"])}
        super()._restore(state | parts)

    @property
    def converged(self) -> bool:
        """Whether the estimate is a strict maximum, to the tolerance. If not, `warnings` says why."""
        return self._summit.status == "converged"

    @property
    def n_iter(self) -> int:
        """The solver's iterations."""
        return self._summit.n_iter

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The observed variables, in lavaan's order, and then the auxiliary ones."""
        return self._study.sample.columns

    @property
    def latent(self) -> tuple[str, ...]:
        """The names of the latent variables."""
        return tuple(self._table.roles.latent)

    @property
    def groups(self) -> tuple[Hashable, ...]:
        """The groups in order of appearance; empty without `group`."""
        return self._study.levels

    @property
    def loglik(self) -> float:
        """The log likelihood without the 2π term. `aic` and `bic` rest on it, and `fit_measures` on `loglik_full`."""
        return self._summit.loglik

    def _sizes(self) -> tuple[float, float, int]:
        return self._study.sample.n, self._study.sample.counts.sum(), len(self._table.leading)

    @property
    def params(self) -> np.ndarray:
        """The free parameters as one vector, which `moments` takes."""
        return self._theta.copy()

    @cached_property
    @np.errstate(all="ignore")
    def _theta(self) -> np.ndarray:
        return self._coordinates.thetas(self._table, self._summit.phi[None])[0]

    @property
    def param_names(self) -> tuple[Hashable, ...]:
        """The name of each entry of `params`. Equal parameters go by the first one's."""
        names = self._table.names(self.groups)
        return tuple(names[row] for row in self._table.leading)

    def moments(self, params: Float[Array, " q"], args: Any = None) -> tuple[Array, Array]:
        """The model's mean and covariance, in NumPy or JAX. So `fit_model(fit.moments, fit.params, x)` fits it again.

        There `x` has the fit's `columns`, and any `groups` are numbered in the fit's order.
        """
        mean, cov = self._table.form().moments(namespace(params).asarray(params) * 1.0)
        return (mean, cov) if self.groups else (mean[0], cov[0])

    @property
    @np.errstate(all="ignore")
    def muhat(self) -> np.ndarray:
        """The mean that the model implies; NaN for `SampleMoments` without one."""
        return np.asarray(self.moments(self.params)[0]) + (0 if self._table.has_means else np.nan)

    @property
    @np.errstate(all="ignore")
    def sigmahat(self) -> np.ndarray:
        """The covariance that the model implies."""
        return np.asarray(self.moments(self.params)[1])

    @cached_property
    def _form(self) -> PathForm:
        """That of the centred variables, in which the fit was found."""
        return self._coordinates.form(self._table)

    @cached_property
    def _products(self) -> np.ndarray:
        return model_products(self._study, self._form, self._summit.phi)

    @property
    def _trace(self) -> float:
        """tr H⁻¹B, which for normal and independent rows is about the number of parameters."""
        if self._study.is_matrix:
            return np.nan
        return float(np.vdot(self._summit.root, sparse_dot(self._products, self._summit.root)))

    def _kind(self, kind: str | None) -> str:
        kind = kind or ("observed" if self._study.clusters is None else "sandwich")
        check_kind(kind)
        if kind in WEIGHT_POWERS:
            self._study.require_rows(f"kind={kind!r}")
        return kind

    def _theta_root(self, kind: str | None) -> np.ndarray:
        """R, with RRᵀ the covariance of θ."""
        return sparse_dot(self._coordinates.derivative(self._table, self._summit.phi), self._root(self._kind(kind)))

    def _root(self, kind: str) -> np.ndarray:
        """R, with RRᵀ the covariance of φ."""
        phi, _, root = self._summit[:3]
        if kind == "observed" or not self.converged:
            return root
        if kind == "expected":
            return Spread.of_definite(self._study.problem(self._form).information(phi, kind)).factor()
        power = WEIGHT_POWERS[kind]
        products = self._products if power == 1 else model_products(self._study, self._form, phi, power)
        return Spread(root).sandwich(products).factor()

    def _require_maximum(self, task: str) -> None:
        if not self.converged:
            raise ValidationError(f"{task} needs a fit that converged. {self.warnings[-1]}")
