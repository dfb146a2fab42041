"""R's `nlm` as a solver: the same path as R's mvnmle, wherever that ends."""

from dataclasses import field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from mvnjax.engines.arrays import dot, namespace, on_host, ratio
from mvnjax.engines.preferences import singly_on_a_cpu
from mvnjax.engines.types import Array, Float
from mvnjax.errors import ValidationError
from mvnjax.likelihood.moments import Moments
from mvnjax.likelihood.normal import NormalProblem
from mvnjax.likelihood.status import Status
from mvnjax.solvers import secant
from mvnjax.solvers.certify import certify
from mvnjax.solvers.gaussian import Gaussian, flatten, unflatten
from mvnjax.solvers.interface import Solver, State, as_limit, as_tolerance
from mvnjax.stored.state import public

LOGLIK_TOLERANCE = 1e-3
_FLOATS_AT_ONCE = 2**22  # the working memory of one batch of probes


def _as_positive(value: Any) -> Any:
    if value is None or not on_host(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not ((array > 0) & np.isfinite(array)).all():
        raise ValidationError(f"stepmax, typsize, fscale and ndigit must be positive numbers, but got {value!r}.")
    return array.astype(float) if array.ndim else float(array)


@public
class NLM(Solver[NormalProblem]):
    """The minimiser behind R's `mvnmle::mlest`, with finite-difference gradients. Needs float64.

    It works on the unstandardised data and often stops short of the maximum, as R does. `converged`
    is True only if its log likelihood is within 1e-3 of the maximum's.

    Attributes:
        iterlim: The most iterations.
        gradtol: The relative gradient at which to stop, with code 1.
        steptol: The relative step at which to stop, with code 2.
        stepmax: The longest step; by default 1000 times the length of the start, and at least 1000.
        typsize: The typical size of the parameters: one number, or one for each.
        fscale: The typical size of the objective.
        ndigit: The objective's number of correct digits, which sets the finite-difference steps.
        hessian: Whether `r.mlest` and `mlest` also give the Hessian.
        print_level: 1 prints the first and last iteration, and 2 all of them. `fit` never prints.
    """

    iterlim: Any = field(default=100, metadata={"converter": as_limit})
    gradtol: Any = field(default=1e-6, metadata={"converter": as_tolerance})
    steptol: Any = field(default=1e-6, metadata={"converter": as_tolerance})
    stepmax: Any = field(default=None, metadata={"converter": _as_positive})
    typsize: Any = field(default=1.0, metadata={"converter": _as_positive})
    fscale: Any = field(default=1.0, metadata={"converter": _as_positive})
    ndigit: Any = field(default=12, metadata={"converter": _as_positive})
    hessian: bool = False
    print_level: int = 0

    needs_normal: ClassVar[bool] = True
    algorithm: ClassVar[str] = "nlm"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.print_level not in (0, 1, 2):
            raise ValidationError(f"print_level must be 0, 1 or 2, but got {self.print_level!r}.")

    @classmethod
    def floats_needed(cls, p: int, n_classes: int) -> int:
        return 8 * _FLOATS_AT_ONCE + 4 * (p * (n_classes + (p + 1) // 2)) ** 2

    def begin(self, objective: secant.Objective, theta: Float[Array, " q"]) -> secant.Search:
        """Start on any objective."""
        if theta.dtype != np.float64:
            raise ValidationError(
                "NLM needs float64: its finite differences are finer than float32 can show. Pass float64 "
                "data after jax.config.update('jax_enable_x64', True), or use mlest or another solver."
            )
        if jnp.size(self.typsize) not in (1, len(theta)):
            raise ValidationError(f"typsize must be one number or {len(theta)}, one for each parameter.")
        return secant.begin(self, objective, theta)

    def init(self, problem: NormalProblem, start: Moments | None) -> State:
        columns = problem.columns
        if start is None:
            values, observed, weights, _ = problem.rows()
            cov = start_covariance(values * columns.scale, observed, weights)
            start = Moments(columns.means, cov / (columns.scale[:, None] * columns.scale))
        theta = flatten(Gaussian.from_moments(*columns.restore(*start)))
        return State.before(problem, start, self.begin(_objective(problem), theta))

    def step(self, problem: NormalProblem, state: State) -> State:
        objective = _objective(problem)
        search = state.memory
        gradient = secant.differences(self, objective, search, jnp.arange(len(search.x)))
        search = secant.advance(self, objective, search, gradient)
        status = Status.where(search.code == secant.RUNNING, Status.running, Status.stalled)
        return State(state.point, search.iteration, status, search)

    def finish(self, problem: NormalProblem, state: State) -> State:
        point = problem.evaluate(*_moments(problem, state.memory.x))
        short = certify(problem, point)
        status = Status.where(state.memory.code == 4, Status.max_iter, Status.stalled)
        status = Status.where(short.loglik <= LOGLIK_TOLERANCE, Status.converged, status)
        return State(point, state.n_iter, Status.where(short.status == Status.converged, status, short.status))


def _moments(problem: NormalProblem, theta: Array) -> Moments:
    gaussian = unflatten(theta, problem.p)
    return Moments(*problem.columns.standardise(gaussian.mean, gaussian.cov))


def _objective(problem: NormalProblem) -> secant.Objective:
    """−2 log likelihood, with any ridge, in the data's own units."""

    def value(theta: Array) -> Array:
        return 2 * (problem.evaluate(*_moments(problem, theta)).objective * problem.weight + problem.log_jacobian())

    floats = min(problem.blocks.stack.n_rows, 256) * problem.p * (problem.p + 4)  # of one block
    return secant.Objective(value, max(1, _FLOATS_AT_ONCE // floats))


def start_covariance(values: Array, observed: Array, weights: Array, eps: float = 1e-3) -> Array:
    """R's start: the pairwise-complete covariance, with its eigenvalues raised to be positive.

    `values` are centred, and 0 where missing.
    """
    xp = namespace(values)
    present = observed.astype(values.dtype)
    counts = dot(present.T * weights, present)
    sums = dot(values.T * weights, present)
    cov = ratio(dot(values.T * weights, values) - ratio(sums * sums.T, counts), counts - 1)
    cov = xp.where(counts > 2 - 1e-9, cov, np.eye(len(cov), dtype=bool))
    # One table at a time under vmap, because batched LAPACK calls can deadlock.
    roots, vectors = np.linalg.eigh(cov) if xp is np else singly_on_a_cpu(lambda a: tuple(jnp.linalg.eigh(a)))(cov)
    floor = eps * xp.where(roots > 0, roots, np.inf).min()
    return xp.where(roots[0] < floor, dot(vectors * xp.maximum(roots, floor), vectors.T), cov)
