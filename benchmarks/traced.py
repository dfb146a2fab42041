"""Compiling and running the JAX functions, beside another checkout if one is given.

python benchmarks/traced.py [--beside FOLDER] [--jobs ...] [--rounds N]

Each figure is the median over new processes, in which the two checkouts take turns.
"""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import workloads
from measure import duration, machine, markdown, seconds, warm

import mvnjax

SMALL = workloads._draw(np.random.default_rng(0), 200, 8, 0.2, 0.6).astype("float32")


def loss(x: jax.Array, ridge: float = 0.0) -> jax.Array:
    return mvnjax.fit(x, ridge=ridge).cov[0, 1]


def compiling(function: Callable, *arguments: object) -> float:
    mvnjax.fit, jax.numpy.ones(1)
    return seconds(lambda: jax.jit(function).lower(*arguments).compile())


def fitting(name: str) -> float:
    x = workloads.single(name)
    with jax.enable_x64(True):
        return warm(lambda: jax.block_until_ready(mvnjax.fit(x)))


JOBS: dict[str, tuple[str, Callable[[], float]]] = {
    "fit": ("trace and compile `fit`, 200 x 8 float32", lambda: compiling(mvnjax.fit, SMALL)),
    "gradient": ("the same for its gradient", lambda: compiling(jax.grad(loss), SMALL)),
    "hessian": ("the same for a Hessian in `ridge`", lambda: compiling(jax.hessian(loss, 1), SMALL, 1.0)),
    **{name: (f"warm `fit` on {name}", partial(fitting, name)) for name in ("sparse", "wide", "wider")},
    "batch": ("warm `fit_batch` on batch", lambda: warm(partial(mvnjax.fit_batch, workloads.batch()))),
}


def share_of_peak() -> str:
    """The useful operations of one pass on wider, over what XLA's matrix product does in the same time."""
    x = workloads.single("wider")
    (n, p), m = x.shape, np.isnan(x).sum(1)
    with jax.enable_x64(True):
        blocks, square = mvnjax.prepare(x), jax.numpy.ones((2000, 2000))
        steps = [
            warm(lambda k=k: mvnjax.fit(blocks, mvnjax.EM(tol=0, max_iter=k)).cov.block_until_ready()) for k in (1, 9)
        ]
        peak = 2 * 2000**3 / warm(lambda: (square @ square).block_until_ready())
    took = (steps[1] - steps[0]) / 8
    rate = (4 * n * p * p + (m**3 + 4 * m**2).sum()) / took
    return (
        f"A pass on wider takes {duration(took)}: {rate / peak:.0%} of the {peak / 1e9:.0f} GFLOP/s of a large product."
    )


def in_process(job: str, checkout: Path) -> float:
    command, env = [sys.executable, __file__, "--worker", job], os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.run(command, check=True, capture_output=True, env=env).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return print(JOBS[options.worker][1]())
    checkouts = [Path(__file__).parent.parent, *filter(None, [options.beside])]
    header = ["job", "time", "the other checkout", "faster by"][: 2 * len(checkouts)]
    print(machine(), markdown(header, []), sep="\n\n")
    for job in options.jobs:
        rounds = [[in_process(job, checkout) for checkout in checkouts] for _ in range(options.rounds)]
        times = [statistics.median(own) for own in zip(*rounds, strict=True)]
        row = [JOBS[job][0], *map(duration, times), *(f"{other / times[0]:.1f}x" for other in times[1:])]
        print(markdown(header, [row]).splitlines()[2], flush=True)
    return print("\n" + share_of_peak()) if "wider" in options.jobs else None


if __name__ == "__main__":
    main()
