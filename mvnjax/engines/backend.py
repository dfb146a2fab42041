"""Where the statistician's functions compute: an engine, and for XLA a kind of device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, xla_engine
from mvnjax.engines.interface import Engine


class Backend(NamedTuple):
    engine: str = "numpy"
    platform: str = "cpu"

    @contextmanager
    def running(self) -> Iterator[Engine]:
        """The engine, in float64. On either, arithmetic that fails gives NaN in silence."""
        with np.errstate(all="ignore"):
            if self.engine == "numpy":
                yield NUMPY
                return
            from mvnjax.engines.devices import float64_on

            with float64_on(self.platform):
                yield xla_engine()
