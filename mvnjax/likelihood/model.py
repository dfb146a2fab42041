"""The interface that every model has. docs/architecture.md shows how to add one.

A `Model` is what the user chose, and holds no data. Given blocks it becomes a `Problem`, which solvers climb. The
library does the rest once for all models: reading, batches, the loop, stopping, derivatives and warnings.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from mvnjax.engines.trees import Tree, map_arrays
from mvnjax.engines.types import Array, Bool, Float, Number, Truth
from mvnjax.errors import ValidationError
from mvnjax.likelihood.status import Status
from mvnjax.patterns.build import Reading
from mvnjax.patterns.columns import Columns, Rows
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.stored.state import State

Parameters = Any
"""A model's own named tuple of arrays, such as a mean and a covariance."""

Move = Float[Array, "*B q"]
"""A step in whitened coordinates, where complete data would have unit curvature in every direction."""


class Evaluated(Protocol):
    """What the loop and the stopping rule read of one pass. Each model's points hold more."""

    @property
    def objective(self) -> Float[Array, "*B"]:
        """Minus the penalised log likelihood, per row."""

    @property
    def loglik(self) -> Float[Array, "*B"]:
        """The log likelihood of the standardised data, without any penalty."""

    @property
    def inflation(self) -> Float[Array, "*B"]:
        """How near to singular the covariance is; 1 at best."""

    def gradient_norm(self) -> Float[Array, "*B"]:
        """The length of the whitened gradient."""


class Maximum(NamedTuple):
    """The parts of a solver's last point that have derivatives, on the standardised scale."""

    parameters: Parameters
    loglik: Float[Array, "*B"]
    profiled: Any = ()  # numbers that each pass sets to their best, and that are therefore no parameters


class Chart(Protocol):
    """A model's coordinates around one maximum, for the implicit derivative."""

    def slope(self, data: Any) -> tuple[Float[Array, " q"], Any]:
        """The slope at that maximum's parameters, and whatever else the same pass gives."""

    def response(self, push: Float[Array, " q"], found: Any, change: Any) -> Any:
        """The estimate's tangent, given those of both parts of `slope`. `found` is the second part itself."""


class Model(Tree, abc.ABC):
    """A family of distributions, with its options. On an axis of problems each leaf has one entry for each."""

    name: ClassVar[str]
    estimate_type: ClassVar[type]  # the named tuple that `Problem.in_units` gives

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _MODELS[cls.name] = cls

    def state(self) -> State:
        """The model as plain values, for a pickle."""
        return {"name": self.name, "options": dict(vars(self))}

    @staticmethod
    def from_state(state: State) -> Any:
        return _MODELS[state["name"]](**state["options"])

    @property
    @abc.abstractmethod
    def reading(self) -> Reading:
        """What it needs of a table."""

    @property
    def extra_floats(self) -> int:
        """The memory of one problem beyond its rows and the solver's, which bounds a chunk of problems."""
        return 0

    @abc.abstractmethod
    def problem(self, blocks: PatternBlocks) -> "Problem":
        """The model of these data."""

    def require_normal(self, what: str, remedy: str) -> None:
        """Refuse a method that rests on the free normal's formulas, unless this is that model."""
        raise ValidationError(f"{what} holds only for the normal family. {remedy}")

    def repeated(self, count: int) -> Self:
        """The model with each leaf on an axis of so many problems."""
        return map_arrays(lambda leaf: np.full(count, leaf), self)

    def select(self, problems: np.ndarray | int) -> Self:
        """The model of some of several problems."""
        return map_arrays(lambda leaf: leaf[problems], self)


_MODELS: dict[str, type[Model]] = {}  # by the names that pickles hold


class Problem(Tree, abc.ABC):
    """A model of one table, on the standardised scale. On NumPy it may be many, along a first axis `*B`."""

    model: Model
    blocks: PatternBlocks
    weight: Float[Array, "*B"]  # of the rows, with any prior's
    least_slowdown: Number  # a bound on 1 / (1 − EM's rate)
    is_hopeless: Truth  # counting shows that there is no maximum
    fault: Status  # why the data cannot be fitted at all; `running` if they can

    has_saddles: ClassVar[bool] = False  # whether a solver may come to rest on one; if so, the loop asks `way_out`
    em_always_gains: ClassVar[bool] = True  # if not, a plain step is checked too, and shortened until it gains

    @property
    def columns(self) -> Columns:
        return self.blocks.columns

    @property
    def p(self) -> int:
        return self.blocks.p

    @property
    def dtype(self) -> np.dtype:
        return self.blocks.dtype

    def rows(self) -> Rows:
        """The standardised rows as one table."""
        return self.blocks.rows()

    def select(self, problems: np.ndarray) -> "Problem":
        """Some of several problems."""
        return self.model.select(problems).problem(self.blocks.select(problems))

    def log_jacobian(self) -> Float[Array, "*B"]:
        """What standardising adds to the penalised log likelihood."""
        return self.columns.log_jacobian()

    def may_be_unbounded(self) -> Bool[Array, "*B"]:
        """Whether the likelihood may grow without limit. It is asked only once a solver has gone a very long way."""
        return np.array(False)

    def way_out(self, point: Any) -> tuple[Truth, Parameters]:
        """Whether a point with no slope is a saddle, and if so, higher parameters to go on from."""
        return False, None

    @property
    @abc.abstractmethod
    def move_size(self) -> int:
        """The length of a `Move`."""

    @abc.abstractmethod
    def pass_cost(self) -> float:
        """The time of one pass at worst, in nanoseconds."""

    @abc.abstractmethod
    def standardised(self, given: Parameters) -> Parameters:
        """A caller's start, from the data's own units."""

    @abc.abstractmethod
    def start(self, given: Parameters | None, tol: Number) -> Parameters:
        """Where a solver with this tolerance begins, near a standardised start if one is given."""

    @abc.abstractmethod
    def unevaluated(self, parameters: Parameters) -> Any:
        """A point at these parameters that any evaluated one improves on."""

    @abc.abstractmethod
    def evaluate(self, *parameters: Any, **named: Any) -> Any:
        """The objective and its slope, from one pass over the data. The point is `Evaluated`."""

    @abc.abstractmethod
    def em_step(self, point: Any) -> Move:
        """Plain EM's move, which to first order is the whitened gradient."""

    @abc.abstractmethod
    def preconditioner(self, point: Any) -> Callable[[Move], Move]:
        """A guess at the inverse curvature, times a move."""

    @abc.abstractmethod
    def after(self, point: Any, move: Move) -> Parameters:
        """Where a move leads."""

    @abc.abstractmethod
    def largest_move(self, point: Any) -> Float[Array, "*B"]:
        """The largest entry of EM's step, in standard deviations."""

    @abc.abstractmethod
    def maximum(self, point: Any) -> Maximum:
        """What to keep of a solver's last point."""

    @abc.abstractmethod
    def chart(self, top: Maximum, converged: Bool[Array, ""]) -> Chart:
        """The slope and the information around a maximum. Only this method may import JAX."""

    @abc.abstractmethod
    def in_units(self, top: Maximum) -> Parameters:
        """The estimate in the data's own units."""
