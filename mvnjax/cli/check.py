"""`mvnjax check`: whether this installation, on a chosen device, gives the answers that R gives."""

import json
import platform
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

import mvnjax
from mvnjax.cli.output import show
from mvnjax.display.plain import plain
from mvnjax.display.report import Grid, Report
from mvnjax.engines.arrays import outer, standard_deviations
from mvnjax.engines.devices import default_platform, device_of

ANSWERS = Path(__file__).with_name("answers.json")
_LAVAAN = 1e-4  # standard deviations; its own optimiser stops within that of the maximum
_SINGLE = 2e-3  # the same in float32

Trial = tuple[
    str, float, Callable[[], float]
]  # its name, the gap that is allowed, and a function that measures the gap


class Row(NamedTuple):
    name: str
    gap: float
    allowed: float
    seconds: float
    holds: bool
    error: str


def check(args: Namespace) -> bool:
    backend = args.backend or default_platform()
    device = device_of(backend)
    answers = json.loads(ANSWERS.read_text(encoding="utf-8"))
    with jax.default_device(device):
        rows = [_measured(*trial) for trial in _trials(answers, backend)]
    versions = {"python": platform.python_version()} | {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    versions = {"mvnjax": mvnjax.__version__} | versions
    about = {"device": f"{device.platform}: {device.device_kind}", "answers": answers["source"]}
    holds = all(row.holds for row in rows)
    if args.json:
        show(plain({"versions": versions, **about, "checks": [row._asdict() for row in rows], "holds": holds}), [])
        return holds
    facts = {"Versions": ", ".join(" ".join(pair) for pair in versions.items())}
    facts |= {name.title(): text for name, text in about.items()}
    facts["Result"] = f"{sum(row.holds for row in rows)} of {len(rows)} checks hold"
    lines = [
        [row.name, f"{row.gap:.1e}", f"{row.allowed:.0e}", f"{row.seconds:.2f}", "yes" if row.holds else "NO"]
        for row in rows
    ]
    grid = Grid("Gaps are relative, and times include compiling", ["", "Gap", "Allowed", "Seconds", "Holds"], lines)
    show(Report("Check of this installation", facts, [grid]), [f"{row.name}: {row.error}" for row in rows if row.error])
    return holds


def _measured(name: str, allowed: float, measure: Callable[[], float]) -> Row:
    """A device that lacks an operation fails that check, and the others still run."""
    began = perf_counter()
    try:
        gap, error = float(measure()), ""
    except (RuntimeError, NotImplementedError) as failure:
        gap, error = np.nan, str(failure)[:300]
    return Row(name, gap, allowed, perf_counter() - began, gap <= allowed, error)


def _trials(answers: dict[str, Any], backend: str) -> Iterator[Trial]:
    air, apple = mvnjax.datasets.airquality, mvnjax.datasets.apple
    of_air, of_apple = answers["airquality"], answers["apple"]
    is_double = backend != "tpu"  # which only emulates float64
    dtype, allowed = ("float64", _LAVAAN) if is_double else ("float32", _SINGLE)

    def on_host() -> float:
        fit = mvnjax.mlest(air, engine="numpy")
        return _gap(fit.muhat, fit.sigmahat, fit.converged, of_air)

    def solved(x: np.ndarray, answer: dict[str, Any], solver: Any, dtype: str) -> float:
        with jax.enable_x64(dtype == "float64"):
            fit = mvnjax.fit(x.astype(dtype), solver)
        return _gap(fit.mean, fit.cov, fit.converged, answer)

    def errors() -> float:
        with jax.enable_x64(is_double):
            found = mvnjax.standard_errors(mvnjax.fit(air.astype(dtype)), air.astype(dtype))
        return np.max(
            [abs(np.asarray(found[j]) / of_air["observed"][part] - 1).max() for j, part in enumerate(["mean", "cov"])]
        )

    def as_r() -> float:
        return abs(mvnjax.mlest(apple, algorithm="nlm", backend=backend).loglik * -2 / answers["mvnmle"]["apple"] - 1)

    def batch() -> float:
        stack = np.stack([np.roll(air, shift, 0) for shift in range(64)])
        fits = mvnjax.mlest_batch(stack, engine="xla", backend=backend if is_double else "cpu")
        return _gap(fits.muhat, fits.sigmahat, fits.converged, of_air)

    def gradient() -> float:
        along = np.cos(np.arange(apple.size)).reshape(apple.shape)
        with jax.enable_x64(is_double):
            slopes = jax.jit(jax.grad(lambda x: mvnjax.fit(x).cov[0, 1]))(apple.astype(dtype))
        up, down = (mvnjax.mlest(apple + step * along).sigmahat[0, 1] for step in (1e-4, -1e-4))
        return abs((np.asarray(slopes) * along).sum() / ((up - down) / 2e-4) - 1)

    yield "mlest on NumPy", _LAVAAN, on_host
    yield f"EM, {dtype}", allowed, partial(solved, air, of_air, mvnjax.EM(), dtype)
    yield f"BFGS, {dtype}", allowed, partial(solved, air, of_air, mvnjax.BFGS(), dtype)
    yield f"the closed form, {dtype}", allowed, partial(solved, apple, of_apple, mvnjax.Monotone(), dtype)
    if is_double:
        yield "EM, float32", _SINGLE, partial(solved, air, of_air, mvnjax.EM(), "float32")
        yield "nlm, beside mvnmle's deviance", 1e-9, as_r
    yield f"standard errors, {dtype}", 10 * allowed, errors
    yield "a batch of 64 tables" + ", on the CPU" * (not is_double), _LAVAAN, batch
    yield f"a gradient, {dtype}, beside differences", 10 * allowed, gradient


def _gap(mean: Any, cov: Any, converged: Any, answer: dict[str, Any]) -> float:
    """In standard deviations; infinite for a fit that did not converge."""
    want_mean, want_cov = (np.array(answer["estimate"][part]) for part in ("mean", "cov"))
    sd = standard_deviations(want_cov)
    gaps = abs((np.asarray(mean) - want_mean) / sd).max(), abs((np.asarray(cov) - want_cov) / outer(sd)).max()
    return np.max(gaps) if np.all(converged) else np.inf
