"""`NLM` on R's objective from R's start values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines.devices import on_every_core
from mvnjax.engines.types import Array
from mvnjax.errors import ValidationError
from mvnjax.patterns.columns import observed_variances, standardise
from mvnjax.patterns.runs import Runs
from mvnjax.patterns.table import Table
from mvnjax.r.givens import NEGLIGIBLE, Shuffled, givens_objective, probes_at_once, shuffle_patterns
from mvnjax.solvers import secant
from mvnjax.solvers.gaussian import inverse_factor, unflatten
from mvnjax.solvers.nlm import NLM, start_covariance
from mvnjax.stored.state import Stored, public

_PROBES_PER_PART = 32  # with fewer, starting XLA's kernels costs more than their arithmetic
NOT_FINITE = (
    f"R's objective is infinite here, so its result would mean nothing. It treats entries of the inverse "
    f"Cholesky factor below {NEGLIGIBLE:g} as zero, which fails when a column's spread is near "
    f"{1 / NEGLIGIBLE:g} or more. Rescale such columns, or use mvnjax.mlest's default algorithm."
)


@public
@dataclass(frozen=True, eq=False)
class Result(Stored):
    """The list that R's `mlest` returns. `result["stop.code"]` works too.

    Attributes:
        muhat: The mean.
        sigmahat: The covariance.
        value: −2 log likelihood, without the 2π term.
        gradient: Of `value` in θ, by finite differences.
        stop_code: `nlm`'s code, from 1 to 5.
        iterations: `nlm`'s count.
        hessian: Of `value` in θ, by finite differences; None unless it was asked for.
    """

    muhat: np.ndarray
    sigmahat: np.ndarray
    value: float
    gradient: np.ndarray
    stop_code: int
    iterations: int
    hessian: np.ndarray | None = None

    def __getitem__(self, name: str) -> object:
        return vars(self)[name.replace(".", "_")]


class _Task(NamedTuple):
    data: Shuffled
    ridge: np.float64
    variances: np.ndarray

    def objective(self) -> secant.Objective:
        def value(theta: Array) -> Array:
            gaussian = unflatten(theta, len(self.variances))
            squares = inverse_factor(gaussian.log_diagonal, gaussian.off_diagonal) ** 2
            penalty = (self.variances[:, None] * squares).sum() - 2 * gaussian.log_diagonal.sum()
            return givens_objective(theta, self.data) + jnp.where(self.ridge > 0, self.ridge * penalty, 0)

        return secant.Objective(value, probes_at_once(self.data))


def start_moments(table: Table, eps: float = 1e-3) -> tuple[np.ndarray, np.ndarray]:
    observed = ~np.isnan(table.values)
    rows, columns = standardise(table, observed, 1, np.dtype(float))
    cov = start_covariance(rows.values * columns.scale, observed, rows.weights, eps)
    return np.asarray(columns.center + columns.scale * columns.means[0]), np.asarray(cov)


def to_theta(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(cov).T).T
    except np.linalg.LinAlgError:
        raise ValidationError(
            "R's start values do not exist here: the pairwise covariance is singular, because columns are "
            "collinear or there are too few rows. Drop columns, or use mvnjax.mlest with ridge='auto'."
        ) from None
    return np.concatenate([mean, np.log(np.diagonal(whiten)), whiten[np.tril_indices(len(mean), -1)]])


def to_delta(parameters: np.ndarray, p: int) -> np.ndarray:
    return np.asarray(_inverse_factor(parameters[:p], parameters[p:]))


def minimise(
    table: Table,
    runs: Runs,
    solver: NLM,
    ridge: float = 0.0,
    start: tuple[np.ndarray, np.ndarray] | None = None,
    report: Callable[[int, float], None] = lambda iteration, value: None,
) -> Result:
    """Run to the end, one compiled iteration at a time. The stop code may be `secant.NOT_FINITE`."""
    p = table.values.shape[1]
    variances = observed_variances(table) if ridge else np.zeros(p)
    task = jax.device_put(_Task(shuffle_patterns(table, runs), np.float64(ridge), variances))
    search = _begin(solver, task, to_theta(*(start_moments(table) if start is None else start)))
    report(0, float(search.value))
    while int(search.code) == secant.RUNNING:
        before = search
        search = _advance(solver, task, search, _gradient(solver, task, search))
        if int(search.iteration) > int(before.iteration):
            report(int(search.iteration), float(search.value))
            if solver.print_level == 2 or (solver.print_level == 1 and not before.iteration):
                _show(before._replace(gradient=search.gradient))
    if solver.print_level:
        _show(search)
        print(secant.STOP_CODES.get(int(search.code), NOT_FINITE))

    theta = np.array(search.x)
    hessian = None
    if solver.hessian:
        upper = np.triu([_hessian_row(solver, task, search, i) for i in range(len(theta))])
        hessian = upper + np.triu(upper, 1).T
    root = np.linalg.inv(to_delta(theta[p:], p))
    figures = float(search.value), np.array(search.gradient), int(search.code), int(search.iteration)
    return Result(theta[:p], root.T @ root, *figures, hessian)


def _gradient(solver: NLM, task: _Task, search: secant.Search) -> np.ndarray:
    """The finite differences, in equal parts that the cores share. The parts do not depend on the cores."""
    q = len(search.x)
    started = int(search.iteration) > 0
    count = max(1, q // _PROBES_PER_PART)
    parts = list(np.resize(np.arange(q), (count, -(-q // count))))
    found = on_every_core(
        lambda entries: np.asarray(_differences(solver, task, search, entries)), parts, compiled=started
    )
    return np.concatenate(list(found))[:q]


def _show(search: secant.Search) -> None:
    print(f"iteration {search.iteration}: value {float(search.value):.7g}")
    print("parameters", np.asarray(search.x), "gradient", np.asarray(search.gradient), sep="\n", end="\n\n")


_inverse_factor = jax.jit(inverse_factor)


@jax.jit
def _begin(solver: NLM, task: _Task, theta: Array) -> secant.Search:
    return solver.begin(task.objective(), theta)


@jax.jit
def _differences(solver: NLM, task: _Task, search: secant.Search, entries: Array) -> Array:
    return secant.differences(solver, task.objective(), search, entries)


@jax.jit
def _advance(solver: NLM, task: _Task, search: secant.Search, gradient: Array) -> secant.Search:
    return secant.advance(solver, task.objective(), search, gradient)


@jax.jit
def _hessian_row(solver: NLM, task: _Task, search: secant.Search, i: Array) -> Array:
    return secant.hessian_row(solver, task.objective(), search, i)
