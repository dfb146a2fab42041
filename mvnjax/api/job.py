"""What an algorithm is given, and what it gives back."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from mvnjax.api.options import Choice
from mvnjax.api.progress import Progress
from mvnjax.api.sample import Sample
from mvnjax.errors import MVNWarning


@dataclass
class Estimate:
    """A result in the data's own units. A `loglik` or `gradient_norm` of None takes a pass to find."""

    mean: np.ndarray  # (G, p)
    cov: np.ndarray
    info: dict[str, Any]
    loglik: float | None = None
    gradient_norm: float | None = None
    n_iter: int = 0
    status: str = "converged"  # the name of a `Status`
    trace: np.ndarray = field(default_factory=lambda: np.empty(0))
    notes: list[MVNWarning] = field(default_factory=list)
    penalised: float = np.nan  # the log likelihood with the ridge's term


@dataclass(frozen=True)
class Job:
    sample: Sample
    choice: Choice
    ridge: float
    start: tuple[np.ndarray, np.ndarray] | None
    progress: Progress


def timings(began: float, checked: float) -> dict[str, float]:
    now = perf_counter()
    return {"checks": checked - began, "solver": now - checked, "total_seconds": now - began}
