"""Choosing the engine and the device, from the table and the arguments alone."""

from mvnjax.engines.backend import Backend, check_engine, is_accelerator
from mvnjax.patterns.layout import PassCosts
from mvnjax.patterns.sample import Sample

_XLA_START = 6e9  # nanoseconds to import JAX and compile EM
_AT_MOST = 6e3  # nanoseconds for each of n p³ in a fit on NumPy; a bound that spares a tiny table the closer estimate


def choose_backend(
    engine: str, backend: str | None, sample: Sample, needs_xla: str | None = None, fits: int = 1
) -> Backend:
    """`auto` takes the engine that would finish so many iterative fits sooner in a new process.

    `needs_xla` names a method that NumPy cannot run, if one was asked for.
    """
    accelerator = is_accelerator(backend)
    check_engine(engine, f"backend={backend!r}" if accelerator else needs_xla)
    if engine == "numpy":
        return Backend()
    platform = _platform(backend, sample) if accelerator else "cpu"  # a missing device is an error in any case
    if engine == "xla" or needs_xla:
        return Backend("xla", _platform(backend, sample))
    if not fits or fits * sample.table.values.size * sample.p**2 * _AT_MOST < _XLA_START:
        return Backend()
    costs = PassCosts.of(sample.runs)
    passes = fits * _expected_passes(sample)
    on_numpy = passes * min(costs.pooled, costs.by_pattern)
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
