"""Refusing a job that cannot fit, before anything is allocated for it."""

from mvnjax.errors import TooLargeError
from mvnjax.system.limits import machine_memory


def require_memory(floats: float, job: str, remedy: str = "Use fewer columns.") -> None:
    if 8 * floats > machine_memory():
        raise TooLargeError(
            f"{job} needs about {8 * floats / 1e9:,.1f} GB of memory, "
            f"and this machine has {machine_memory() / 1e9:,.1f} GB. {remedy}"
        )
