"""The two engines that run the same pure functions: NumPy at once, and XLA after compiling."""

import sys
from functools import cache

import numpy as np

from mvnjax.engines import numpy as _numpy
from mvnjax.engines.interface import Engine

NUMPY: Engine = _numpy

_PLAIN = {np.ndarray, np.float64, np.bool_, float, int, bool, type(None)}


@cache
def xla_engine() -> Engine:
    """Imports JAX."""
    from mvnjax.engines import xla

    return xla


def engine_of(*arrays: object) -> Engine:
    """XLA if any of the arrays belongs to JAX, else NumPy."""
    for array in arrays:
        if type(array) not in _PLAIN and isinstance(array, getattr(sys.modules.get("jax"), "Array", ())):
            return xla_engine()
    return NUMPY
