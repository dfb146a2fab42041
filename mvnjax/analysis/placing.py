"""Choosing the engine and the device, from the table and the arguments alone."""

from mvnjax.analysis.options import Choice
from mvnjax.engines.backend import Backend
from mvnjax.errors import ValidationError
from mvnjax.likelihood.forms import PassCosts
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.dper import DPER
from mvnjax.solvers.em import EM
from mvnjax.solvers.monotone import Monotone

_XLA_START = 6e9  # nanoseconds to import JAX and compile EM


def choose_backend(engine: str, backend: str | None, sample: Sample, choice: Choice, fits: int = 1) -> Backend:
    """`auto` takes the engine that would finish so many fits sooner in a new process."""
    if engine not in ("auto", "numpy", "xla"):
        raise ValidationError(f"engine must be 'auto', 'numpy' or 'xla', but got {engine!r}.")
    if backend not in (None, "cpu", "gpu", "tpu", "auto"):
        raise ValidationError(f"backend must be 'cpu', 'gpu', 'tpu' or 'auto', but got {backend!r}.")
    accelerator, traced_only = backend in ("gpu", "tpu"), type(choice.solver) not in (EM, Monotone, DPER)
    if engine == "numpy":
        if accelerator or traced_only:
            cause = f"backend={backend!r}" if accelerator else choice.method
            raise ValidationError(f"{cause} runs only on XLA, which engine='numpy' rules out. Use engine='auto'.")
        return Backend()
    platform = _platform(backend, sample) if accelerator else "cpu"  # a missing device is an error in any case
    if engine == "xla" or traced_only:
        return Backend("xla", _platform(backend, sample))
    if choice.has_formula(sample):
        return Backend()
    costs, passes = PassCosts.of(sample.runs), fits * _expected_passes(sample)
    on_numpy = passes * min(costs.flat, costs.numpy)
    if backend == "auto" and on_numpy > _XLA_START:
        platform = _platform(backend, sample)
    return Backend("xla", platform) if platform != "cpu" or _XLA_START + passes * costs.xla < on_numpy else Backend()


def _expected_passes(sample: Sample) -> float:
    """EM is the slower, the more is missing: 6 passes for 10% of the cells, and 30 for 55%."""
    return 5 / (sample.counts.mean() / sample.n) ** 2


def _platform(backend: str | None, sample: Sample) -> str:
    from mvnjax.engines.devices import default_platform, require_platform

    if backend == "auto":  # never a TPU, which only emulates float64
        return "gpu" if sample.p > 10 and sample.n > 100 and default_platform() == "gpu" else "cpu"
    return require_platform(backend or "cpu")
