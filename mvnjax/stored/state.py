"""Pickles that outlive the layout of the code: a public class, and a plain state with a format number."""

from functools import cached_property
from typing import Any, ClassVar, TypeVar

from mvnjax.errors import ValidationError
from mvnjax.released import new_instance
from mvnjax.stored.format_1 import from_format_1
from mvnjax.stored.format_3 import from_format_3

FORMAT = 4

State = dict[str, Any]  # of built-in values, arrays, public classes and the user's own frames
Class = TypeVar("Class", bound=type)


def public(cls: Class) -> Class:
    """Make pickles name a class as the package offers it, and not by its module, which may move."""
    inherited: Any = cls.__reduce_ex__
    name = "sklearn." * cls.__module__.startswith("mvnjax.sklearn.") + cls.__name__

    def reduced(self: Any, protocol: int) -> Any:
        if type(self) is not cls:  # a user's subclass has its own address
            return inherited(self, protocol)
        usual: Any = object.__reduce_ex__(self, 2)
        _, (_, *arguments), *rest = usual
        return new_instance, (name, *arguments), *rest

    setattr(cls, "__reduce_ex__", reduced)  # noqa: B010
    return cls


def check_format(number: int) -> None:
    if number > FORMAT:
        raise ValidationError(f"This pickle has format {number}, from a newer mvnjax. Upgrade mvnjax to open it.")


class Stored:
    """By default the state is the instance's attributes, less any cached ones."""

    _records: ClassVar[dict[str, Any]] = {}  # the attributes that are internal named tuples, and their classes

    def _state(self) -> State:
        cached = (name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property))
        state = dict(vars(self))
        for name in cached:
            del state[name]
        return state | {name: state[name]._asdict() for name in self._records}

    def _restore(self, state: State) -> None:
        vars(self).update(state, **{name: record(**state[name]) for name, record in self._records.items()})

    def __getstate__(self) -> State:
        return {"format": FORMAT, "state": self._state()}

    def __setstate__(self, stored: State) -> None:
        number = stored.get("format", 1)
        kind = type(self).__name__
        check_format(number)
        state = stored["state"] if number > 1 else from_format_1(kind, stored)
        self._restore(state if number > 3 else from_format_3(kind, state))
