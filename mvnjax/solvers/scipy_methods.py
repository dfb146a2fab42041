"""SciPy's optimisers on the compiled objective. They run on the host, so only `mlest` offers them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from mvnjax.engines import xla_engine
from mvnjax.engines.types import Array
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem, Point
from mvnjax.likelihood.status import Status
from mvnjax.solvers.certify import PRECISE_EM, shortfall
from mvnjax.solvers.drive import solve_with_reports
from mvnjax.solvers.gaussian import Gaussian, evaluate_parameters, flatten
from mvnjax.solvers.interface import State

LOG_DIAGONAL_BOUND = 10.0
OFF_DIAGONAL_BOUND = 100.0
_MOST_ROUNDS = 50
_FAILED = 1e30  # stands in for an objective that is not finite, which SciPy's line searches cannot take

# Each runs until rounding stops it. Whether that is near enough is judged afterwards.
SCIPY_METHODS: dict[str, dict[str, float]] = {
    "L-BFGS-B": {"ftol": 0, "gtol": 1e-11, "maxcor": 30, "maxfun": 10**8},
    "Nelder-Mead": {"xatol": 1e-8, "fatol": 1e-14, "adaptive": True, "maxfev": 10**8},
    "Powell": {"xtol": 1e-6, "ftol": 1e-15, "maxfev": 10**8},
}


@dataclass(frozen=True)
class SciPyMethod:
    """One of `SCIPY_METHODS`, restarted until it is within `tol` of a maximum or gets no further."""

    name: str
    tol: float = 1e-5
    max_iter: int = 100_000

    finds_maximum: ClassVar[bool] = True
    runs_on_numpy: ClassVar[bool] = False
    needs_normal: ClassVar[bool] = False
    about_bounds: ClassVar[str] = (
        f"It hit a bound on the standardised inverse Cholesky factor (±{LOG_DIAGONAL_BOUND:g} on the log "
        f"diagonal, ±{OFF_DIAGONAL_BOUND:g} off it). BFGS and EM have no bounds: use one of them."
    )

    @property
    def is_bounded(self) -> bool:
        """Only the method with bounds also uses the gradient."""
        return "gtol" in SCIPY_METHODS[self.name]

    def floats_needed(self, p: int, n_classes: int) -> int:
        size = p * (n_classes + p)
        return PRECISE_EM.floats_needed(p, n_classes) + (100 * size if self.is_bounded else 4 * size**2)

    def solve(self, problem: NormalProblem, start: Moments | None, report: Callable[[int, float], None]) -> State:
        """`report` is called with the iteration and its log likelihood."""
        problem = jax.device_put(problem)
        theta = np.asarray(_first_parameters(problem, start))
        point = _evaluate(problem, theta)[0]
        n_iter = 0
        for _ in range(_MOST_ROUNDS):
            before = point.objective
            theta, n_iter = self._minimise(problem, theta, point, n_iter, report)
            point = _evaluate(problem, theta)[0]
            *_, (top, _) = solve_with_reports(xla_engine(), PRECISE_EM, problem, Moments(point.mean, point.cov))
            if top.status != Status.converged:
                status = top.status
            elif _shortfall(problem, point, top.point, top.status).distance <= self.tol:
                status = Status.converged
            elif self.is_bounded and (np.abs(theta) >= _bounds(len(theta), problem.p)).any():
                status = Status.bound
            else:
                status = Status.max_iter if n_iter >= self.max_iter else Status.stalled
            if status != Status.stalled or not point.objective < before:
                break
        return jax.tree.map(np.asarray, State(point, np.array(n_iter, np.int32), status))

    def _minimise(
        self,
        problem: NormalProblem,
        theta: np.ndarray,
        point: Point,
        n_iter: int,
        report: Callable[[int, float], None],
    ) -> tuple[np.ndarray, int]:
        from scipy.optimize import Bounds, minimize

        bounded = self.is_bounded
        loglik = float(point.loglik)

        def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal loglik
            point, gradient = _evaluate(problem, theta)
            value = float(point.objective)
            loglik = float(point.loglik)
            return (value, np.asarray(gradient)) if np.isfinite(value) else (_FAILED, np.zeros_like(theta))

        def count(_: np.ndarray) -> None:
            nonlocal n_iter
            n_iter += 1
            report(n_iter, float(loglik))

        options: dict[str, Any] = {**SCIPY_METHODS[self.name], "maxiter": self.max_iter - n_iter}
        if bounded:
            most = _bounds(len(theta), problem.p)
            bounds = Bounds(-most, most)
            theta = np.clip(theta, -most, most)
            found = minimize(
                objective, theta, method=self.name, jac=True, bounds=bounds, callback=count, options=options
            )
            return found.x, n_iter
        # Without a gradient, searching along axes on which the curvature is even matters all the more.
        axes = np.asarray(_even_axes(theta, problem.p))
        size = np.clip(10 * float(point.gradient_norm()), 1e-5, 0.25)
        options["initial_simplex" if self.name == "Nelder-Mead" else "direc"] = size * np.eye(
            len(theta) + (self.name == "Nelder-Mead"), len(theta)
        )
        found = minimize(
            lambda move: objective(theta + axes @ move)[0],
            0 * theta,
            method=self.name,
            callback=count,
            options=options,
        )
        return theta + axes @ found.x, max(n_iter, min(self.max_iter, n_iter + (found.status != 0)))


def _bounds(size: int, p: int) -> np.ndarray:
    pairs = p * (p - 1) // 2
    return np.repeat([np.inf, LOG_DIAGONAL_BOUND, OFF_DIAGONAL_BOUND], [size - p - pairs, p, pairs])


@jax.jit
def _first_parameters(problem: NormalProblem, start: Moments | None) -> Array:
    return flatten(Gaussian.from_moments(*problem.start(start, 1e-6)))


_evaluate = jax.jit(evaluate_parameters)
_shortfall = jax.jit(shortfall)


def _even_axes(theta: np.ndarray, p: int) -> np.ndarray:
    """Directions in θ, as columns, along which complete data would have about unit curvature."""
    row, column = np.tril_indices(p, -1)
    split = len(theta) - p - len(row)
    whiten = np.diag(np.exp(theta[split : split + p]))
    whiten[row, column] = theta[split + p :]
    axes = np.zeros((len(theta), len(theta)))
    axes[:split, :split] = np.kron(np.eye(split // p), np.linalg.inv(whiten))
    # The axis (i, j) adds row j of Δᵀ to its row i.
    row = np.r_[np.arange(p), row]
    column = np.r_[np.arange(p), column]
    moves = (row[:, None] == row) * whiten[column, column[:, None]]
    moves[:p] /= np.diagonal(whiten)[:, None]
    axes[split:, split:] = moves
    return axes
