"""How near to a maximum, and to a singular matrix, each dtype can come."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Precision(NamedTuple):
    """What a dtype can reach."""

    tol: float  # the tightest tolerance to aim for
    promise: float  # the distance that counts as converged when rounding stops the solver
    singular: float  # the variance inflation at which a covariance counts as singular
    suspect: float  # the same, for a solver that rounding has stopped
    eps: Any  # NumPy's, in the dtype
    tiny: Any
    thin: Any  # the inflation at which an explicit inverse has lost two fifths of the digits


@cache
def precision_of(dtype: np.dtype) -> Precision:
    limits = np.finfo(dtype)
    reach = (0.0, 1e-6, 1e13, 1e6) if dtype == np.float64 else (1e-4, 1e-3, 1e5, 1e4)
    return Precision(*reach, limits.eps, limits.tiny, limits.eps**-0.4)
