"""How a fit ended."""

from collections.abc import Iterator
from typing import Any, ClassVar, TypeGuard, cast

import numpy as np

from mvnjax.engines.arrays import choose, on_host
from mvnjax.engines.trees import Tree
from mvnjax.engines.types import Array, Bool, Int, Truth
from mvnjax.stored.state import Stored, public

# A status's code is its position here, and pickles hold the codes: add new ones at the end.
SENTENCES = {
    "converged": "The estimate is within the tolerance of a maximum.",
    "running": "The solver has not finished.",
    "max_iter": "The iteration limit was reached first. Raise max_iter.",
    "singular": (
        "The covariance tends to a singular matrix. Either the likelihood has no maximum, because columns are "
        "collinear or too few rows observe them together, or they are nearly collinear. Drop columns or pass ridge=."
    ),
    "stalled": (
        "The solver cannot get within the tolerance of a maximum. Use EM in float64, or pass ridge= if "
        "columns are nearly collinear."
    ),
    "empty_column": "A column is never observed (in some class, if there are groups). Drop it.",
    "constant_column": "A column has the same value wherever it is observed. Drop it.",
    "invalid_input": (
        "A cell is infinite, a weight or the ridge is negative or not finite, a class number is out of "
        "range, or the start is not positive definite. Correct the input."
    ),
    "not_monotone": "The closed form needs monotone data. Use EM.",
    "bound": "A parameter reached its bound, so the maximum was not reached. Use EM or BFGS.",
    "saddle": "The likelihood has no slope here, but this is no maximum. Start elsewhere, and not at 0 or a symmetry.",
    "unidentified": (
        "The maximum is not strict: the data do not tell some parameters apart, or one runs off without end, as the "
        "logarithm of a vanishing variance does. Fix a parameter, or take a simpler model."
    ),
}
_NAMES = list(SENTENCES)


def _is_status(value: object) -> TypeGuard["Status"]:
    return isinstance(value, Status) or getattr(value, "_enumeration", None) is Status  # from a pickle of format 1


class _Enumeration(type):
    def __getitem__(cls, status: "Status") -> str:
        if not _is_status(status):
            raise ValueError(f"Status[...] takes a status, such as fit.status, but got {status!r}.")
        return str(np.array(list(SENTENCES.values()))[np.asarray(status.code)]) if on_host(status.code) else "traced"

    def __len__(cls) -> int:
        return len(SENTENCES)


@public
class Status(Stored, Tree, metaclass=_Enumeration):
    """How a fit ended. Compare with `==`, to a member or its name; `Status[fit.status]` gives the sentence.

    The members, with their codes from 0 up, are `converged`, `running`, `max_iter`, `singular`, `stalled`,
    `empty_column`, `constant_column`, `invalid_input`, `not_monotone`, `bound`, `saddle` and `unidentified`.
    """

    code: Int[Array, "*batch"]

    converged: ClassVar["Status"]
    running: ClassVar["Status"]
    max_iter: ClassVar["Status"]
    singular: ClassVar["Status"]
    stalled: ClassVar["Status"]
    empty_column: ClassVar["Status"]
    constant_column: ClassVar["Status"]
    invalid_input: ClassVar["Status"]
    not_monotone: ClassVar["Status"]
    bound: ClassVar["Status"]
    saddle: ClassVar["Status"]
    unidentified: ClassVar["Status"]

    def __eq__(self, other: object) -> Bool[Any, "*batch"]:
        if isinstance(other, str) and other in SENTENCES:
            return self.code == _NAMES.index(other)
        return self.code == other.code if _is_status(other) else NotImplemented

    def __ne__(self, other: object) -> Bool[Any, "*batch"]:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __getitem__(self, index: Any) -> "Status":
        """Of some of a batch's fits."""
        return Status(self.code[index])

    def __iter__(self) -> Iterator["Status"]:
        return map(Status, self.code)

    def __hash__(self) -> int:
        if np.ndim(self.code) or not on_host(self.code):
            raise TypeError("Only one concrete status can be hashed. Use .code for a batch or under jit.")
        return hash(status_name(self))

    def __repr__(self) -> str:
        single = isinstance(self.code, np.generic) or getattr(self.code, "shape", None) == () and on_host(self.code)
        return f"Status.{status_name(self)}" if single else f"Status(code={self.code!r})"

    @staticmethod
    def where(condition: Truth, if_true: "Status", if_false: "Status") -> "Status":
        """`jnp.where` for statuses."""
        return Status(choose(condition, if_true.code, if_false.code))

    def is_traced(self) -> bool:
        """Whether the value is unknown, as under `jit`."""
        return not on_host(self.code)


for _code, _name in zip(np.arange(len(_NAMES), dtype=np.int32), _NAMES, strict=True):
    setattr(Status, _name, Status(cast(Array, _code)))


def status_name(status: Status) -> str:
    """The attribute of `Status` that one concrete status equals."""
    return _NAMES[int(status.code)]


def has_estimate(status: Status) -> Bool[Any, "*batch"]:
    """Whether the fit ended at the maximum or on the way to one."""
    return (status == "converged") | (status == "max_iter") | (status == "stalled") | (status == "bound")


def first_that_holds(*cases: tuple[Truth, Status], otherwise: Status) -> Status:
    """The status of the first case whose condition holds."""
    for condition, status in reversed(cases):
        otherwise = choose(condition, status, otherwise)
    return otherwise
