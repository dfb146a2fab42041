"""The record of an estimate, for any model."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from mvnjax import errors
from mvnjax.errors import MVNWarning
from mvnjax.likelihood.model import Model, Parameters
from mvnjax.stored.state import State

AnyModel = TypeVar("AnyModel", bound=Model)


@dataclass
class Estimate(Generic[AnyModel]):
    """A model's parameters in the data's own units, and how they were found.

    A `loglik` or `gradient_norm` of None takes a pass to find.
    """

    model: AnyModel
    parameters: Parameters
    info: dict[str, Any]  # the algorithm, method and engine, and whatever else those want to report
    loglik: float | None = None
    gradient_norm: float | None = None
    n_iter: int = 0
    status: str = "converged"  # the name of a `Status`
    trace: np.ndarray = field(default_factory=lambda: np.empty(0))
    notes: list[MVNWarning] = field(default_factory=list)
    penalised: float = np.nan  # the log likelihood with any prior's term
    limit: float = 0.0  # if there is no maximum, the vanishing ridge that gave these values
    seeks_maximum: bool = True  # False for a formula that is not meant to be one

    def state(self) -> State:
        plain = {"model": self.model.state(), "parameters": self.parameters._asdict(), "notes": texts(self.notes)}
        return vars(self) | plain

    @classmethod
    def from_state(cls, state: State) -> "Estimate":
        model = Model.from_state(state["model"])
        parameters = model.estimate_type(**state["parameters"])
        state = state | {"model": model, "parameters": parameters, "notes": from_texts(state["notes"])}
        return cls(**state)


def texts(notes: list[MVNWarning]) -> list[tuple[str, str]]:
    """Each warning's kind and words."""
    return [(type(note).__name__, str(note)) for note in notes]


def from_texts(pairs: list[tuple[str, str]]) -> list[MVNWarning]:
    return [getattr(errors, kind)(text) for kind, text in pairs]
