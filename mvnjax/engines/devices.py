"""XLA's devices, precision and cores."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax

from mvnjax.engines.modes import numpy_rules, off_the_mesh, setting
from mvnjax.errors import BackendError
from mvnjax.system.threads import Item, Result, threaded_map


def require_platform(backend: str) -> str:
    return device_of(backend).platform


def device_of(platform: str) -> Any:
    """The caller's default device if it is of this kind, and else the first that is."""
    chosen = setting("jax_default_device")
    if getattr(chosen, "platform", None) == platform:
        return chosen
    try:
        return jax.local_devices(backend=platform)[0]
    except RuntimeError as error:
        allowed = setting("jax_platforms")
        extra = "tpu" if platform == "tpu" else "cuda12"
        remedy = f"Install the JAX build for it, with pip install \"jax[{extra}]\", or use backend='cpu' or 'auto'."
        if platform == "cpu":
            remedy = f"Set JAX_PLATFORMS={allowed},cpu, or name your device as backend=, or use engine='numpy'."
        elif allowed:
            remedy = f"JAX_PLATFORMS allows only {allowed}. {remedy}"
        raise BackendError(f"backend={platform!r} is needed, but JAX finds no such device. {remedy}") from error


@contextmanager
def float64_on(platform: str = "cpu") -> Iterator[None]:
    """Compute in float64 on a device, in this thread only and whatever the caller's JAX settings."""
    with jax.enable_x64(True), jax.default_device(device_of(platform)), numpy_rules(), off_the_mesh():
        yield


def default_platform() -> str:
    """Where a computation would run now."""
    device = setting("jax_default_device")
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_every_core(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None, compiled: bool = False
) -> Iterator[Result]:
    """`map` in threads, in float64 and on this thread's device. XLA releases the interpreter lock while it runs.

    Unless `work` is known to be `compiled`, the first item runs alone, so that only one thread compiles.
    """
    device = setting("jax_default_device")

    def guarded(item: Item) -> Result:
        with jax.enable_x64(True), jax.default_device(device), numpy_rules(), off_the_mesh():
            return work(item)

    alone = 0 if compiled and len(items) > 1 else 1
    yield from map(guarded, items[:alone])
    if rest := items[alone:]:
        yield from threaded_map(guarded, rest, threads)
