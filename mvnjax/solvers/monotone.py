"""The closed form for monotone data, for one class or several (Anderson 1957; EPEM, Nguyen et al. 2021).

With the columns in monotone order, the likelihood is a product of regressions of each column on the
earlier ones, over the rows that observe it. Row j of the inverse Cholesky factor T of Σ holds that
regression. So T takes each of its rows from the factor of those rows' own covariance, and T μ takes
each entry from their own means.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from mvnjax.engines.arrays import dot, namespace, one_hot, ratio, symmetric
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Number
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem
from mvnjax.likelihood.start import uncorrelated
from mvnjax.likelihood.status import Status
from mvnjax.patterns.runs import Runs
from mvnjax.patterns.table import Table
from mvnjax.solvers.interface import Solver, State
from mvnjax.solvers.stopping import is_finite
from mvnjax.stored.state import public

_CELLS_AT_ONCE = 2**22
_ROUNDING = 1e-24  # a variance this far below the squared class means is only their rounding


class _Sums(NamedTuple):
    weight: Array  # (G,)
    mean: Array  # (G, k)
    scatter: Array  # (k, k): around the class means, summed over classes

    @classmethod
    def empty(cls, n_classes: int, p: int, dtype: np.dtype) -> "_Sums":
        return cls(np.zeros(n_classes, dtype), np.zeros((n_classes, p), dtype), np.zeros((p, p), dtype))

    def absorb(self, rows: Array, weights: Array, classes: Array) -> "_Sums":
        """The sums with more rows in them (Chan, Golub and LeVeque 1983)."""
        xp = namespace(rows)
        membership = one_hot(classes, len(self.weight)) * weights
        weight = membership.sum(1)
        mean = ratio(dot(membership, rows), weight[:, None])
        rows = rows - (mean[classes] if len(mean) > 1 else mean)
        if not (xp is np and (weights == 1).all()):
            rows = rows * xp.sqrt(weights)[:, None]
        share = ratio(weight, weight + self.weight)[:, None]
        gap = mean - self.mean
        between = dot((gap * share * self.weight[:, None]).T, gap)
        return _Sums(self.weight + weight, self.mean + share * gap, self.scatter + dot(rows.T, rows) + between)

    def cov(self, ridge: Number, variances: Array) -> Array:
        return ratio(self.scatter + namespace(variances).diag(ridge * variances), self.weight.sum() + ridge)


class ClosedForm(NamedTuple):
    mean: np.ndarray  # (G, p)
    cov: np.ndarray
    loglik: float


class DegenerateRegression(ArithmeticError):
    """The rows that observe `column` do not determine its regression on the earlier columns."""

    def __init__(self, column: int) -> None:
        self.column = column


def closed_form(
    table: Table, runs: Runs, order: np.ndarray, n_classes: int, ridge: float, variances: np.ndarray | None
) -> ClosedForm:
    """The maximum of a NumPy table, on the host: one product over the rows and no compiling.

    `order` is the monotone order of the columns, and `variances` is D, needed with a ridge.
    """
    p = len(order)
    in_order = (np.diff(order) > 0).all()
    prior = np.zeros(p) if variances is None else variances[order]
    lengths = p - runs.missing.sum(1)
    levels = np.unique(lengths[lengths > 0])[::-1]
    offset = table.values[runs.order[runs.starts[lengths.argmax()]], order]
    sums = _Sums.empty(n_classes, p, np.dtype(float))
    whiten = np.zeros((p, p))
    whitened_mean = np.zeros((n_classes, p))
    counts = np.zeros(p)
    for end, begin in zip(levels, [*levels[1:], 0], strict=True):
        sums = _Sums(sums.weight, sums.mean[:, :end], sums.scatter[:end, :end])
        members = runs.select(np.flatnonzero(lengths == end)).order
        for index in np.array_split(members, -(-len(members) * p // _CELLS_AT_ONCE)):
            rows = table.values[index, :end] if in_order else table.values[index].take(order[:end], axis=1)
            rows -= offset[:end]
            sums = sums.absorb(
                rows,
                np.ones(len(index)) if table.weights is None else table.weights[index],
                np.zeros(len(index), int) if table.classes is None else table.classes[index],
            )
        cov = np.asarray(sums.cov(ridge, prior[:end]))
        block = _last_rows_of_inverse_factor(cov, begin)
        if block is None or (np.diagonal(cov) <= _ROUNDING * (sums.mean**2).max(0)).any():
            raise DegenerateRegression(order[end - 1])
        whiten[begin:end, :end] = block
        whitened_mean[:, begin:end] = sums.mean @ block.T
        counts[begin:end] = sums.weight.sum()

    scale = np.diagonal(whiten)
    lower = np.linalg.inv(whiten / scale) / scale[:, None]
    cov = symmetric(lower @ lower.T)
    back = np.argsort(order)
    inflation = (whiten**2).sum(0) * np.diagonal(cov)
    if not inflation.max() <= precision_of(cov.dtype).singular:
        raise DegenerateRegression(order[inflation.argmax()])
    deviance = counts @ (1 - 2 * np.log(scale)) + ridge * (p - (whiten**2).sum(0) @ prior)
    mean = (whitened_mean @ lower.T + offset)[:, back] + table.offset
    return ClosedForm(mean, cov[np.ix_(back, back)], -float(deviance) / 2)


def _last_rows_of_inverse_factor(cov: np.ndarray, begin: int) -> np.ndarray | None:
    sd = np.sqrt(np.diagonal(cov))
    try:
        lower = np.linalg.cholesky(ratio(cov, np.outer(sd, sd)))
    except np.linalg.LinAlgError:
        return None
    if not np.diagonal(lower).min() ** -2 <= precision_of(cov.dtype).singular:
        return None
    return np.linalg.solve(lower.T, np.eye(len(cov))[:, begin:]).T / sd


@public
class Monotone(Solver[NormalProblem]):
    """The closed form for monotone data, in any column order: the exact maximum with no iteration.

    With groups this is EPEM. Other data get the status `not_monotone`.
    """

    needs_normal: ClassVar[bool] = True
    algorithm: ClassVar[str] = "monotone"

    def init(self, problem: NormalProblem, start: Moments | None) -> State:
        return State.before(problem, uncorrelated(problem.columns))

    def step(self, problem: NormalProblem, state: State) -> State:
        # On the host `closed_form` serves, so only this traced step needs JAX.
        import jax.numpy as jnp
        from jax import lax

        from mvnjax.engines.modes import varying
        from mvnjax.engines.xla import cholesky, invert_lower

        columns = problem.columns
        p = problem.p
        values, observed, weights, classes = problem.rows()
        order = jnp.argsort(-(observed & (weights > 0)[:, None]).sum(0), stable=True)
        values = values[:, order]
        observed = observed[:, order]
        monotone = ~((observed[:, 1:] > observed[:, :-1]).any(1) & (weights > 0)).any()
        lengths = observed.sum(1)

        def regress(sums: _Sums, j: Array) -> tuple[_Sums, tuple[Array, Array]]:
            sums = sums.absorb(values, jnp.where(lengths == j + 1, weights, 0), classes)
            used = jnp.arange(p) <= j
            cov = sums.cov(problem.ridge, columns.variances[order])
            row = cholesky(jnp.where(used & used[:, None], cov, np.eye(p, dtype=bool)))[1][j]
            return sums, (row, dot(sums.mean, row))

        nothing = varying(_Sums.empty(len(columns.means), p, values.dtype), values)
        whiten, whitened_mean = lax.scan(regress, nothing, jnp.arange(p), reverse=True)[1]
        lower = invert_lower(whiten)[jnp.argsort(order)]
        mean = dot(lower, whitened_mean).T
        cov = symmetric(dot(lower, lower.T))
        usable = jnp.isfinite(cov).all() & monotone
        point = problem.evaluate(jnp.where(usable, mean, columns.means), jnp.where(usable, cov, np.eye(p, dtype=bool)))
        regular = usable & is_finite(point) & (point.inflation <= precision_of(cov.dtype).singular)
        status = Status.where(regular, Status.converged, Status.singular)
        return State(point, state.n_iter + 1, Status.where(monotone, status, Status.not_monotone))
