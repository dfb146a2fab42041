"""DPER: each covariance from its own pair of columns (Nguyen et al. 2021). Not the joint maximum."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvnjax.engines.arrays import choose, constant, dot, magnitude, namespace, one_hot, ratio
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem
from mvnjax.likelihood.start import uncorrelated
from mvnjax.likelihood.status import Status
from mvnjax.patterns.table import Table
from mvnjax.solvers.interface import Solver, State
from mvnjax.stored.state import public

_CELLS_AT_ONCE = 2**21
_BISECTIONS = 28
_NEWTON_STEPS = 2


class _Chunk(NamedTuple):
    values: Array  # 0 where missing
    present: Array  # 1 where observed, else 0
    weights: Array | None
    classes: Array

    def weighted(self, array: Array) -> Array:
        """Without weights this is the same object, and NumPy then halves the work of AᵀA."""
        return array if self.weights is None else array * self.weights[:, None]

    def membership(self, n_classes: int) -> Array:
        return self.weighted(one_hot(self.classes, n_classes).T.astype(self.values.dtype)).T

    def centred(self, mean: Array) -> Array:
        return (self.values - (mean[self.classes] if len(mean) > 1 else mean)) * self.present


def pairwise_moments(chunks: Callable[[], Iterable[_Chunk]], n_classes: int) -> Moments:
    """The class means and the shared covariance of the rows, which are read once for each."""
    zero: Any = 0
    counts = sums = pairs = products = squares = zero
    for rows in chunks():
        membership = rows.membership(n_classes)
        counts = counts + dot(membership, rows.present)
        sums = sums + dot(membership, rows.values)
    mean = ratio(sums, counts)
    for rows in chunks():
        centred = rows.centred(mean)
        pairs += dot(rows.weighted(rows.present).T, rows.present)
        products += dot(rows.weighted(centred).T, centred)
        squares += dot(rows.weighted(centred * centred).T, rows.present)

    xp = namespace(mean)
    eps = np.finfo(mean.dtype).eps
    row, column, place = packing(mean.shape[1])
    variances = ratio(xp.diagonal(products), xp.diagonal(pairs))
    varies = variances > (1e3 * eps) ** 2 * (mean**2).max(0)  # else all is the rounding of the means
    sd = xp.sqrt(xp.where(varies, variances, 1))
    spread = ratio(squares / sd[:, None] ** 2 + squares.T / sd**2, pairs)[row, column]
    cross = ratio(products / sd[:, None] / sd, pairs)[row, column]
    known = (xp.asarray(pairs)[row, column] > 0) & varies[row] & varies[column]

    tied = known & (xp.abs(cross) <= 16 * eps) & (spread < 1)
    tie_breaker = cross
    if xp is not np or tied.any():
        tie_breaker = xp.where(tied, _pair_centring_effect(chunks, mean)[row, column], cross)
    sign = xp.where(tie_breaker < -((16 * eps) ** 2), -1, 1).astype(mean.dtype)
    rho = xp.where(row == column, 1, sign * _positive_root(xp.where(known, spread, 2), sign * cross))
    return Moments(mean, xp.where(known, rho * sd[row] * sd[column], 0)[place])


def _positive_root(spread: Array, cross: Array) -> Array:
    """The correlation ρ in [0, 1] with −ρ³ + cρ² + (1 − s)ρ + c = 0, for c = `cross` ≥ 0 and s = `spread`.

    The pair's likelihood is higher on the side of c's sign, and there the cubic has only this root.
    Bisection finds it, and Newton steps give it its last digits and its derivatives.
    """
    xp = namespace(cross)

    def cubic(rho: Array) -> Array:
        return ((cross - rho) * rho + 1 - spread) * rho + cross

    rho = xp.full_like(cross, 0.5)
    for halving in range(2, _BISECTIONS + 1):
        rho = rho + xp.sign(constant(cubic(rho))) * 0.5**halving
    for _ in range(_NEWTON_STEPS):
        slope = (2 * cross - 3 * rho) * rho + 1 - spread
        rho = rho - xp.where(slope < 0, ratio(cubic(rho), slope), 0)
    return xp.where(rho > 1, 1, rho)


def _pair_centring_effect(chunks: Callable[[], Iterable[_Chunk]], mean: Array) -> Array:
    """What centring each pair on its complete rows adds to its sum of products. It breaks ties."""
    zero: Any = 0
    effect = zero
    for label in range(len(mean)):
        sums = pairs = zero
        for rows in chunks():
            weighted = rows.present * rows.membership(len(mean))[label, :, None]
            sums = sums + dot(rows.centred(mean).T, weighted)
            pairs = pairs + dot(rows.present.T, weighted)
        effect -= ratio(sums * namespace(mean).transpose(sums), pairs)
    return constant(effect)


def pairwise_on_host(table: Table, n_classes: int) -> Moments:
    """`pairwise_moments` of a NumPy table, in chunks and with no compiling."""
    n, p = table.values.shape
    offset = np.nan_to_num(np.fmax.reduce(table.values[:1000]))

    def chunks() -> Iterable[_Chunk]:
        step = max(p, _CELLS_AT_ONCE // p)
        for at in range(0, n, step):
            values, weights, classes, _ = table.select(slice(at, at + step))
            values, present = values - offset, values == values
            classes = np.zeros(len(values), int) if classes is None else classes
            yield _Chunk(np.where(present, values, 0), present.astype(float), weights, classes)

    mean, cov = pairwise_moments(chunks, n_classes)
    return Moments(mean + offset + table.offset, cov)


@public
class DPER(Solver[NormalProblem]):
    """Pairwise estimates for any pattern, with no iteration. It works for more columns than rows.

    This is not the joint maximum: it is biased unless cells are missing completely at random, and its
    covariance can be indefinite, which makes `loglik` NaN. It has nothing to converge, so `converged`
    is True for any valid input. It takes no ridge.
    """

    finds_maximum: ClassVar[bool] = False
    needs_normal: ClassVar[bool] = True
    algorithm: ClassVar[str] = "dper"

    @classmethod
    def floats_needed(cls, p: int, n_classes: int) -> int:
        return 12 * p * p

    def init(self, problem: NormalProblem, start: Moments | None) -> State:
        return State.before(problem, uncorrelated(problem.columns))

    def step(self, problem: NormalProblem, state: State) -> State:
        values, observed, weights, classes = problem.rows()
        rows = _Chunk(values, observed.astype(values.dtype), weights, classes)
        point = problem.evaluate(*pairwise_moments(lambda: [rows], len(state.point.mean)))
        point = point._replace(loglik=choose(magnitude(point.inflation) < np.inf, point.loglik, np.nan))
        return State(point, state.n_iter + 1, Status.where(problem.ridge == 0, Status.converged, Status.invalid_input))
