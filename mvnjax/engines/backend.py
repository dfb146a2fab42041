"""Where the statistician's functions compute: an engine, and for XLA a kind of device."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, xla_engine
from mvnjax.engines.interface import Engine
from mvnjax.errors import ValidationError

_WORTH_A_GPU = 2e10  # nanoseconds; importing JAX and compiling a chunk's program take about half of that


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


def check_engine(engine: str, needs_xla: str | None = None) -> None:
    """`needs_xla` names what NumPy cannot serve, if anything."""
    if engine not in ("auto", "numpy", "xla"):
        raise ValidationError(f"engine must be 'auto', 'numpy' or 'xla', but got {engine!r}.")
    if engine == "numpy" and needs_xla:
        raise ValidationError(f"{needs_xla} runs only on XLA, which engine='numpy' rules out. Use engine='auto'.")


def is_accelerator(backend: str | None) -> bool:
    """Whether the argument `backend` asks for one."""
    if backend not in (None, "cpu", "gpu", "tpu", "auto"):
        raise ValidationError(f"backend must be 'cpu', 'gpu', 'tpu' or 'auto', but got {backend!r}.")
    return backend in ("gpu", "tpu")


def batch_backend(
    engine: str, needs_xla: str | None, backend: str | None = None, nanoseconds: float = np.inf
) -> Backend:
    """By default a GPU if JAX would compute on one, and else the CPU. A TPU only emulates float64, so it is asked for.

    For `auto`, JAX is imported to ask only if a plugin for a GPU is installed, and the work would take a CPU so many
    `nanoseconds` that it repays compiling.
    """
    needs_xla = f"backend={backend!r}" if is_accelerator(backend) else needs_xla
    check_engine(engine, needs_xla)
    wants_xla = engine == "xla" or bool(needs_xla)
    if backend == "cpu":
        return Backend("xla" if wants_xla else "numpy")
    if engine == "numpy" or not (wants_xla or (nanoseconds > _WORTH_A_GPU and find_spec("jax_plugins"))):
        return Backend()
    from mvnjax.engines.devices import default_platform, require_platform

    if backend in ("gpu", "tpu"):
        return Backend("xla", require_platform(backend))
    if (platform := default_platform()) not in ("cpu", "tpu"):
        return Backend("xla", platform)
    return Backend("xla" if wants_xla else "numpy")
