"""What a solver is."""

import abc
from numbers import Integral, Real
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from mvnjax.engines.arrays import choose, constant, namespace, on_host
from mvnjax.engines.precision import precision_of
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Bool, Float, Int, Truth
from mvnjax.errors import ValidationError
from mvnjax.likelihood.model import Evaluated, Maximum, Parameters, Problem
from mvnjax.likelihood.status import Status, first_that_holds
from mvnjax.solvers.stopping import is_finite
from mvnjax.stored.state import Stored, public

Solved = TypeVar("Solved", bound=Problem)  # the problems that a solver takes


class Outcome(NamedTuple):
    """A fit in the data's own units."""

    parameters: Parameters
    loglik: Float[Array, "*B"]
    n_iter: Int[Array, "*B"]
    status: Status
    inflation: Float[Array, "*B"]
    dropped: Bool[Array, "*B p"] | None = None


class State(NamedTuple):
    """A solver between two steps: its best estimate so far, and whatever else it remembers."""

    point: Any  # the model's own, which is `Evaluated`
    n_iter: Int[Array, "*B"]
    status: Status
    memory: Any = None

    @classmethod
    def before(cls, problem: Problem, start: Parameters, memory: Any = None) -> "State":
        """The state before a first step that evaluates the start, and so is iteration 0."""
        point = problem.unevaluated(start)
        n_iter = namespace(point.objective).full(np.shape(point.objective), -1, np.int32)
        return cls(point, n_iter, Status.running, memory)

    def outcome(self, problem: Problem, top: Maximum | None = None) -> Outcome:
        """The last state in the data's own units. `top` is its maximum with derivatives, if those are wanted."""
        top = top or problem.maximum(self.point)
        jacobian = problem.columns.log_jacobian()
        loglik = top.loglik - choose(self.status == Status.converged, jacobian, constant(jacobian))
        return Outcome(
            problem.in_units(top), loglik, self.n_iter, self.status, self.point.inflation, problem.columns.dropped
        )

    def advanced(self, point: Evaluated, converged: Truth, max_iter: int = 10_000) -> "State":
        """One iteration later, for a solver with a stopping rule of its own."""
        status = first_that_holds(
            (~is_finite(point) | (point.inflation > precision_of(point.objective.dtype).singular), Status.singular),
            (converged, Status.converged),
            (self.n_iter + 1 >= max_iter, Status.max_iter),
            otherwise=Status.running,
        )
        return State(point, self.n_iter + 1, status, self.memory)


@public
class Solver(Stored, Tree, abc.ABC, Generic[Solved]):
    """A way to the maximum. Subclass it for one of your own: the manual's page on JAX has an example.

    `init`, `step` and `finish` are pure functions, which one loop runs. A solver is a frozen dataclass whose fields
    are pytree leaves, so a new tolerance or limit compiles nothing.

    Attributes:
        finds_maximum: If not, the solver takes one step, and derivatives go through it instead of the implicit rule.
        runs_on_numpy: Whether its steps also work on NumPy arrays, with or without a first axis of problems.
        needs_normal: Whether it holds only for the normal family.
        algorithm: What `mlest` calls it. For `monotone`, `dper` and `nlm`, `mlest` has code of its own.
    """

    finds_maximum: ClassVar[bool] = True
    runs_on_numpy: ClassVar[bool] = False
    needs_normal: ClassVar[bool] = False
    algorithm: ClassVar[str] = "direct"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if vars(cls).keys() & {"init", "step", "finish"}:  # what a parent declares is about its own steps
            cls.runs_on_numpy = vars(cls).get("runs_on_numpy", False)
            cls.algorithm = vars(cls).get("algorithm", "em" if cls.algorithm == "em" else "direct")

    def init(self, problem: Solved, start: Parameters | None) -> State:
        """The first state, from the caller's standardised start if there is one."""
        return State.before(problem, problem.start(start, 1e-8))

    @abc.abstractmethod
    def step(self, problem: Solved, state: State) -> State:
        """One iteration. The driver repeats it while the status is `running`."""

    def finish(self, problem: Solved, state: State) -> State:
        """The state to report, after the last step. A solver can check its own claim of convergence here."""
        return state

    @classmethod
    def floats_needed(cls, p: int, n_classes: int) -> int:
        """Roughly the floats that the solver holds at once, beyond the data."""
        return 64 * p * (p + n_classes)


def as_tolerance(tol: Any) -> Float[Array, ""] | float:
    if not on_host(tol):
        return tol
    tol = tol.item() if getattr(tol, "shape", None) == () else tol
    if not isinstance(tol, Real) or not 0 <= float(tol) < np.inf:
        raise ValidationError(f"A tolerance must be a number from 0 up, such as 1e-8, but got {tol!r}.")
    return float(tol)


def as_limit(limit: Any) -> Int[Array, ""] | int:
    if not on_host(limit):
        return limit
    limit = limit.item() if getattr(limit, "shape", None) == () else limit
    whole = isinstance(limit, Integral) or (isinstance(limit, float) and limit.is_integer())
    if not whole or limit < 1:
        raise ValidationError(f"An iteration limit must be a whole number from 1 up, but got {limit!r}.")
    return min(int(limit), 2**31 - 2)


def check_solver(solver: Any) -> None:
    if not isinstance(solver, Solver):
        raise ValidationError(
            f"solver must be a solver object such as mvnjax.EM() or mvnjax.BFGS(), but got {solver!r}."
        )


def check_dropping(drop_degenerate: Any, solver: Solver) -> bool:
    if not isinstance(drop_degenerate, bool | np.bool_):
        raise ValidationError(
            f"drop_degenerate must be True or False, and static under jit, but got {drop_degenerate!r}."
        )
    if drop_degenerate and solver.needs_normal and solver.algorithm != "monotone":
        raise ValidationError(f"{type(solver).__name__} cannot set columns aside. For drop_degenerate, use EM.")
    return bool(drop_degenerate)


def as_ridge(ridge: Any) -> float:
    ridge = ridge.item() if getattr(ridge, "shape", None) == () else ridge
    if not isinstance(ridge, Real) or not 0 <= float(ridge) < np.inf:
        hint = " Only mlest and its kin can choose it: take the ridge of such a fit." * is_auto(ridge)
        raise ValidationError(f"ridge is a number of prior rows, from 0 up, but got {ridge!r}.{hint}")
    return float(ridge)


def is_auto(ridge: object) -> bool:
    return isinstance(ridge, str) and ridge.lower() == "auto"
