"""The closed form for monotone data, for one class or several (Anderson 1957; EPEM, Nguyen et al. 2021).

With the columns in monotone order, the likelihood is a product of regressions of each column on the
earlier ones, over the rows that observe it. Row j of the inverse Cholesky factor T of Σ holds that
regression. So T takes each of its rows from the factor of those rows' own covariance, and T μ takes
each entry from their own means.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, engine_of
from mvnjax.engines.arrays import (
    choose,
    diagonal,
    diagonal_matrix,
    dot,
    inner,
    lifted,
    namespace,
    one_hot,
    outer,
    ratio,
    symmetric,
)
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Bool, Float, Int, Number
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem
from mvnjax.likelihood.start import uncorrelated
from mvnjax.likelihood.status import Status
from mvnjax.patterns.columns import Columns, Rows
from mvnjax.patterns.runs import Runs
from mvnjax.patterns.table import Table
from mvnjax.solvers.interface import Solver, State
from mvnjax.solvers.stopping import is_finite
from mvnjax.stored.state import public

_CELLS_AT_ONCE = 2**22
_ROUNDING = 1e-24  # a variance this far below the squared class means is only their rounding


class Sums(NamedTuple):
    weight: Float[Array, "*B G"]
    mean: Float[Array, "*B G k"]
    scatter: Float[Array, "*B k k"]  # around the class means, summed over classes

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Sums":
        """`shape` is that of the means."""
        *problems, _, p = shape
        return cls(np.zeros(shape[:-1], dtype), np.zeros(shape, dtype), np.zeros((*problems, p, p), dtype))

    @classmethod
    def of(cls, rows: Float[Array, "*B n k"], weights: Array, classes: Array, n_classes: int) -> "Sums":
        xp = namespace(rows)
        membership = one_hot(classes, n_classes) * weights[..., None, :]
        weight = membership.sum(-1)
        mean = ratio(dot(membership, rows), weight[..., None])
        rows = rows - (xp.take_along_axis(mean, classes[..., None], -2) if n_classes > 1 else mean)
        if not (xp is np and (weights == 1).all()):
            rows = rows * xp.sqrt(weights)[..., None]
        return cls(weight, mean, dot(rows.mT, rows))

    def merged(self, other: "Sums") -> "Sums":
        """Those of both sets of rows (Chan, Golub and LeVeque 1983)."""
        share = ratio(other.weight, other.weight + self.weight)[..., None]
        gap = other.mean - self.mean
        between = dot((gap * share * self.weight[..., None]).mT, gap)
        return Sums(self.weight + other.weight, self.mean + share * gap, self.scatter + other.scatter + between)

    def cov(self, ridge: Number, variances: Array) -> Array:
        prior = diagonal_matrix(lifted(ridge) * variances)
        return ratio(self.scatter + prior, lifted(self.weight.sum(-1) + ridge, 2))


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
    sums = Sums.empty((n_classes, p), np.dtype(float))
    whiten = np.zeros((p, p))
    whitened_mean = np.zeros((n_classes, p))
    counts = np.zeros(p)
    for end, begin in zip(levels, [*levels[1:], 0], strict=True):
        sums = Sums(sums.weight, sums.mean[:, :end], sums.scatter[:end, :end])
        members = runs.select(np.flatnonzero(lengths == end)).order
        for index in np.array_split(members, -(-len(members) * p // _CELLS_AT_ONCE)):
            rows = table.values[index, :end] if in_order else table.values[index].take(order[:end], axis=1)
            rows -= offset[:end]
            weights = np.ones(len(index)) if table.weights is None else table.weights[index]
            classes = np.zeros(len(index), int) if table.classes is None else table.classes[index]
            sums = sums.merged(Sums.of(rows, weights, classes, n_classes))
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


class Chain(NamedTuple):
    """The closed form on the standardised scale. It is the maximum where it `is_monotone` and `is_regular`."""

    moments: Moments
    loglik: Float[Array, "*B"]
    inflation: Float[Array, "*B"]
    is_monotone: Bool[Array, "*B"]
    is_regular: Bool[Array, "*B"]  # every regression is determined, and leaves a residual


class Regressions(NamedTuple):
    """What is known once the rows with more than `end` cells have been read. The columns are in monotone order."""

    end: Int[Array, "..."]
    sums: Sums
    whiten: Float[Array, "*B p p"]  # T
    whitened_mean: Float[Array, "*B G p"]
    is_regular: Bool[Array, "*B"]

    @classmethod
    def before(cls, longest: Array, shape: tuple[int, ...], dtype: np.dtype, is_regular: Array) -> "Regressions":
        """`shape` is that of the means."""
        nothing = Sums.empty(shape, dtype)
        return cls(longest, nothing, nothing.scatter + np.eye(shape[-1], dtype=dtype), nothing.mean, is_regular)

    def after(self, more: Sums, begin: Array, ridge: Number, variances: Array) -> "Regressions":
        """With the rows that have `end` cells, which settle the regressions of the columns from `begin` up to there."""
        xp = namespace(*more, self.end)
        p = variances.shape[-1]
        sums = self.sums.merged(more)
        is_used = np.arange(p) < lifted(self.end)
        cov = xp.where(outer(is_used), sums.cov(ridge, variances), np.eye(p, dtype=variances.dtype))
        factor = _leading_inverse_factor(cov, self.end)
        has_residual = diagonal(factor) ** -2 > xp.maximum(diagonal(cov) / precision_of(cov.dtype).singular, _ROUNDING)
        is_new = is_used & (np.arange(p) >= lifted(begin))
        whiten = xp.where(is_new[..., None], factor, self.whiten)
        whitened_mean = xp.where(is_new[..., None, :], dot(sums.mean, factor.mT), self.whitened_mean)
        return Regressions(begin, sums, whiten, whitened_mean, self.is_regular & has_residual.all(-1))

    def chain(self, counts: Array, ridge: Number, variances: Array, is_monotone: Array) -> Chain:
        """Once all rows have been read. `counts` are the weights of each column's cells."""
        engine = engine_of(self.whiten)
        p = variances.shape[-1]
        is_regular = lifted(engine.xp.asarray(self.is_regular), 2)
        whiten = engine.xp.where(is_regular, self.whiten, np.eye(p, dtype=variances.dtype))
        lower = engine.invert_lower(whiten)
        cov = symmetric(dot(lower, lower.mT))
        precisions = (whiten**2).sum(-2)
        inflation = (precisions * diagonal(cov)).max(-1)
        deviance = inner(counts, 1 - 2 * engine.xp.log(diagonal(whiten))) + ridge * (p - inner(precisions, variances))
        is_regular = self.is_regular & (inflation <= precision_of(cov.dtype).singular)
        return Chain(Moments(dot(self.whitened_mean, lower.mT), cov), -deviance / 2, inflation, is_monotone, is_regular)


def chain_of_regressions(rows: Rows, columns: Columns, ridge: Number) -> Chain:
    """`closed_form` on either engine and on an axis of problems, each with an order of its own.

    It takes one step for each length of row, from the longest down.
    """
    engine = engine_of(*rows, ridge)
    xp = engine.xp
    p = rows.values.shape[-1]
    observed = rows.observed & (rows.weights > 0)[..., None]
    n_rows = observed.sum(-2)
    order = xp.argsort(-n_rows, axis=-1, stable=True)
    lengths = observed.sum(-1)
    # Monotone means that each column is observed in all the rows that reach its place, and so in no other.
    is_monotone = (xp.sort(n_rows, axis=-1) == (lengths[..., None] > np.arange(p)[::-1]).sum(-2)).all(-1)
    variances, counts = (xp.take_along_axis(part, order, -1) for part in (columns.variances, columns.counts.sum(-2)))

    def regress(known: Regressions) -> Regressions:
        values, weights, classes = _rows_where(lengths == lifted(known.end), rows)
        more = Sums.of(xp.take_along_axis(values, order[..., None, :], -1), weights, classes, columns.means.shape[-2])
        return known.after(more, xp.where(lengths < lifted(known.end), lengths, 0).max(-1), ridge, variances)

    first = Regressions.before(lengths.max(-1), columns.means.shape, rows.values.dtype, is_monotone)
    last = engine.repeat(lambda known: known.is_regular & (known.end > 0), regress, first)
    found = last.chain(counts, ridge, variances, is_monotone)
    back = xp.argsort(order, axis=-1)
    mean, cov = (xp.take_along_axis(part, back[..., None, :], -1) for part in found.moments)
    return found._replace(moments=Moments(mean, xp.take_along_axis(cov, back[..., None], -2)))


def _rows_where(is_member: Bool[Array, "*B n"], rows: Rows) -> tuple[Array, Array, Array]:
    """The values, weights and classes, where only members have a weight. NumPy leaves out the rows that it can."""
    weights = rows.weights * is_member
    if namespace(weights) is not np:
        return rows.values, weights, rows.classes
    kept = np.argsort(~is_member, axis=-1, kind="stable")[..., : is_member.sum(-1).max()]
    index = (*np.indices(kept.shape, sparse=True)[:-1], kept)
    return rows.values[index], weights[index], rows.classes[index]


def _leading_inverse_factor(cov: Float[Array, "*B p p"], end: Int[Array, "..."]) -> Float[Array, "*B p p"]:
    """L⁻¹, for a matrix that is the identity from column `end` on. NumPy skips that part."""
    engine = engine_of(cov)
    if engine is not NUMPY:
        return engine.cholesky(cov)[1]
    factor, width = np.array(cov), end.max()
    factor[..., :width, :width] = engine.cholesky(cov[..., :width, :width])[1]
    return factor


@public
class Monotone(Solver[NormalProblem]):
    """The closed form for monotone data, in any column order: the exact maximum with no iteration.

    With groups this is EPEM. Other data get the status `not_monotone`.
    """

    runs_on_numpy: ClassVar[bool] = True
    needs_normal: ClassVar[bool] = True
    algorithm: ClassVar[str] = "monotone"

    def init(self, problem: NormalProblem, start: Moments | None) -> State:
        return State.before(problem, uncorrelated(problem.columns))

    def step(self, problem: NormalProblem, state: State) -> State:
        chain = chain_of_regressions(problem.rows(), problem.columns, problem.ridge)
        harmless = Moments(problem.columns.means, np.eye(problem.p, dtype=problem.dtype) + 0 * state.point.cov)
        point = problem.evaluate(*choose(chain.is_regular, chain.moments, harmless))
        status = Status.where(chain.is_regular & is_finite(point), Status.converged, Status.singular)
        return State(point, state.n_iter + 1, Status.where(chain.is_monotone, status, Status.not_monotone))
