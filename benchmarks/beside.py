"""Time this checkout beside another one, such as the last release.

    python benchmarks/beside.py [--beside FOLDER] [--jobs PATTERN ...] [--sweep PLOT]

Each checkout has a new process for each job, and the two take turns. A pattern such as "grad*" picks jobs by name.
"""

import argparse
import inspect
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import numpy as np
import workloads
from measure import duration, machine, markdown, seconds

import mvnjax

Call = Callable[[], object]

SWEPT_COLUMNS, SWEPT_HOLES = (3, 5, 7, 10, 14, 20, 28, 40, 60), (0.05, 0.2, 0.5)


def loss(x: np.ndarray) -> object:
    return mvnjax.fit(x).cov[0, 1]


def transformed(kind: str) -> Callable:
    import jax

    fit = partial(mvnjax.fit)  # a new function, so that nothing is remembered
    return jax.jit({"jit": fit, "vmap": jax.vmap(fit), "grad": jax.grad(partial(loss))}[kind])


def traced(kind: str, x: np.ndarray) -> Call:
    import jax

    jax.config.update("jax_enable_x64", True)
    function, on_device = transformed(kind), jax.device_put(x)
    return lambda: jax.block_until_ready(function(on_device))


def compiling(kind: str, x: np.ndarray) -> Call:
    import jax

    return lambda: (jax.clear_caches(), transformed(kind).lower(x.astype("float32")).compile())


def batched(kind: str, x: np.ndarray) -> Call:
    has_engines = "engine" in inspect.signature(mvnjax.fit_batch).parameters
    return partial(mvnjax.fit_batch, x, **({"engine": "xla"} if kind == "xla" and has_engines else {}))


def prepared(job: str) -> Call:
    """A job is a kind of call, and a workload's name or a batch's tables, rows, columns and share of holes."""
    kind, *shape = job.split()
    if len(shape) == 1:
        x = workloads.single(*shape)
    else:
        x = workloads.batch(0, (*map(int, shape[:3]), float(shape[3]), 0.6))
        x = x[0] if kind not in ("batch", "xla", "vmap") else x
    if kind.startswith("mlest"):
        return partial(mvnjax.mlest, x, **({"engine": "xla"} if kind == "mlest-xla" else {}))
    if kind.startswith("compile-"):
        return compiling(kind.removeprefix("compile-"), x)
    return batched(kind, x) if kind in ("batch", "xla") else traced(kind, x)


JOBS = [
    *(f"batch {count} {n} {p} {holes}" for count, n, p, holes, _ in workloads.BATCHES),
    *(f"{kind} {shape}" for kind in ("xla", "vmap") for shape in ("200 200 12 0.2", "60 500 20 0.2")),
    *(f"jit {name}" for name in ("small", "survey", "sparse", "wide", "tall")),
    *(f"grad {name}" for name in ("survey", "wide")),
    *(f"{kind} 1 256 16 0.2" for kind in ("jit", "grad", "compile-jit", "compile-grad")),
    "jit 1 1500 250 0.02",
    "mlest-xla small",
    *(f"mlest {name}" for name in workloads.SINGLE),
    *(f"compile-{kind} {name}" for kind in ("jit", "grad") for name in ("small", "survey")),
]


def serve(job: str) -> None:
    """Take one turn for each line of input."""
    call = prepared(job)
    for _ in sys.stdin:
        time.sleep(0.15)  # until the other process's BLAS threads stop spinning
        turn = [seconds(call)]
        while sum(turn) < 0.2:
            turn.append(seconds(call))
        print(statistics.median(turn), flush=True)


def times(job: str, checkouts: list[Path], turns: int) -> list[float]:
    """Each checkout's median, after a first call."""
    command, pipes = [sys.executable, __file__, "--worker", job], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    workers = [subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(path)}, **pipes) for path in checkouts]

    def once(worker: subprocess.Popen) -> float:
        worker.stdin.write(b"\n")
        worker.stdin.flush()
        return float(worker.stdout.readline())

    rounds = [[*map(once, workers)] for _ in range(turns + 1)]
    for worker in workers:
        worker.communicate()
    return [statistics.median(column) for column in zip(*rounds[1:], strict=True)]


def sweep(checkouts: list[Path], path: Path) -> None:
    """Batches of a million cells, in tables with 25 rows for each column."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for holes in SWEPT_HOLES:
        pairs = [times(f"batch {40_000 // p**2} {25 * p} {p} {holes}", checkouts, 3) for p in SWEPT_COLUMNS]
        ratios = [other / ours for ours, other in pairs]
        print(f"{holes:.0%} missing:", *(f"{ratio:.1f}x" for ratio in ratios), flush=True)
        axes.loglog(SWEPT_COLUMNS, ratios, "o-", label=f"{holes:.0%} missing")
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="columns", ylabel="warm fit_batch is faster by")
    axes.set_xticks(SWEPT_COLUMNS, map(str, SWEPT_COLUMNS))
    axes.set_yticks([0.5, 1, 2, 4], ["0.5x", "1x", "2x", "4x"])
    axes.minorticks_off()
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--jobs", nargs="+", default=["*"])
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--sweep", type=Path, help="plot the ratio of fit_batch over columns and holes")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return serve(options.worker)
    checkouts = [Path(__file__).parent.parent, *filter(None, [options.beside])]
    if options.sweep:
        return sweep(checkouts, options.sweep)
    header = ["job", "time", "the other checkout", "faster by"][: 2 * len(checkouts)]
    print(machine(), markdown(header, []), sep="\n\n")
    for pattern in options.jobs:
        for job in [job for job in JOBS if fnmatch(job, pattern)] or [pattern]:
            ours, *other = times(job, checkouts, options.turns)
            row = [job, *map(duration, [ours, *other]), *(f"{theirs / ours:.2f}x" for theirs in other)]
            print(markdown(header, [row]).splitlines()[2], flush=True)
    return None


if __name__ == "__main__":
    main()
