"""The device and precision of the statistician's functions."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from mvnjax.errors import BackendError, ValidationError


def choose_platform(backend: str | None, n: float, p: int) -> str:
    if backend == "auto":
        return jax.default_backend() if p > 10 and n > 100 else "cpu"
    if backend not in (None, "cpu", "gpu", "tpu"):
        raise ValidationError(f"backend must be 'cpu', 'gpu', 'tpu' or 'auto', but got {backend!r}.")
    try:
        return jax.local_devices(backend=backend or "cpu")[0].platform
    except RuntimeError as error:
        raise BackendError(
            f"backend={backend!r} was asked for, but JAX finds no such device. "
            "Install the JAX build for it, or use backend='cpu' or 'auto'."
        ) from error


@contextmanager
def float64_on(platform: str = "cpu") -> Iterator[None]:
    """Compute in float64 on a device, in this thread only and whatever the caller's JAX settings."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend=platform)[0]):
        yield


def default_platform() -> str:
    """Where a computation would run now."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)
