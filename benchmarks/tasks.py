"""The costs of everything but the plain fit, each beside its yardstick in the same process.

python benchmarks/tasks.py [TASK ...]
"""

import logging
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import workloads
from measure import duration, in_turn, machine, markdown, peak_gigabytes, seconds, warm
from speed import run_cell

import mvnjax

Lines = Iterator[tuple[str, str]]


def beside(ours: float, yardstick: float, name: str) -> str:
    return f"{duration(ours)}, {ours / yardstick:.2f}x {name} ({duration(yardstick)})"


def python(*arguments: str | Path, **env: str) -> str:
    return subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, text=True, env=os.environ | env
    ).stdout


def recompiling() -> Lines:
    records: list[str] = []
    logger = logging.getLogger("jax._src.interpreters.pxla")
    logger.addFilter(lambda record: records.append(record.getMessage()))
    for name in "small", "survey", "sparse", "wide":
        compiled = []
        for seed in range(11):
            x = workloads.single(name, seed)
            records.clear()
            with jax.log_compiles(), jax.enable_x64(True):
                mvnjax.fit(x[: round(len(x) * (1 - seed / 100))])
            compiled.append(any("Compiling" in text for text in records))
        assert compiled[0]
        yield f"tables like {name}, up to 10% shorter, that `fit` compiles again", f"{sum(compiled[1:])} of 10"


def nlm() -> Lines:
    x = workloads.single("small")
    with tempfile.TemporaryDirectory() as folder:
        x.tofile(path := Path(folder, "cells"))
        theirs = run_cell("mvnmle", path, (1, *x.shape), 120)
    ours = warm(lambda: mvnjax.r.mlest(x))
    yield (
        "`r.mlest` on small",
        f"{duration(ours)} (R: {theirs})" if isinstance(theirs, str) else beside(ours, theirs["warm"], "R's time"),
    )


def gradient() -> Lines:
    x = workloads.single("survey")
    with jax.enable_x64(True):
        for name, mask in ("with a mask", ~np.isnan(x)), ("with unknown patterns", None):

            def loss(x: jax.Array, mask: np.ndarray | None = mask) -> jax.Array:
                found = mvnjax.fit(mvnjax.prepare(x, mask=mask))
                return (found.cov**2).sum() + found.mean.sum() + found.loglik

            times = [
                warm(lambda f=f: jax.block_until_ready(f(x)))
                for f in (jax.jit(jax.value_and_grad(loss)), jax.jit(loss))
            ]
            yield f"value and gradient on survey, {name}", beside(*times, "the fit")


def stream() -> Lines:
    chunk = workloads.single("tall")[:250_000]
    with jax.enable_x64(True):
        time = seconds(lambda: mvnjax.fit(mvnjax.prepare_chunks(chunk + i for i in range(200))).cov.block_until_ready())
    yield "50 million rows of 10 columns through `prepare_chunks`", f"{duration(time)}, {peak_gigabytes():.2f} GB"


def inference() -> Lines:
    for name in "survey", "wide":
        x = workloads.single(name)
        yield (
            f"Little's test on {name}",
            beside(warm(lambda x=x: mvnjax.little_mcar_test(x)), warm(lambda x=x: mvnjax.mlest(x)), "the fit"),
        )
        yield (
            f"observed standard errors on {name}",
            f"{duration(warm(mvnjax.mlest(x).standard_errors))}, {peak_gigabytes():.2f} GB",
        )


def reading() -> Lines:
    frame = pd.DataFrame(workloads.single("tall")).add_prefix("x")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tall.csv")
        for rows in 100_000, 1_000_000:
            frame[:rows].to_csv(path, index=False)
            ours, theirs = in_turn(lambda: mvnjax.MVNDesign.from_datasource(path), lambda: pd.read_csv(path))
            yield f"reading {rows:,} rows of tall from CSV", beside(ours, theirs, "`pandas.read_csv`")


def imputers() -> Lines:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer

    from mvnjax.sklearn import GaussianImputer

    x, (n, p, _, rho) = workloads.single("survey"), workloads.SINGLE["survey"]
    truth = workloads._draw(np.random.default_rng(0), n, p, 0, rho)
    for imputer in GaussianImputer(), IterativeImputer(random_state=0), KNNImputer():
        error = np.sqrt(np.mean(((imputer.fit_transform(x) - truth) / truth.std(0))[np.isnan(x)] ** 2))
        time = warm(lambda imputer=imputer: imputer.fit_transform(x), first=False)
        yield f"`{type(imputer).__name__}` on survey", f"{duration(time)}, root mean square error {error:.3f} SD"


TASKS = {task.__name__: task for task in (recompiling, nlm, gradient, stream, inference, reading, imputers)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--worker"]:
        print(*(f"| {what} | {cost} |" for what, cost in TASKS[sys.argv[2]]()), sep="\n")
    else:
        print(machine(), markdown(["task", "cost"], []), sep="\n\n")
        for name in sys.argv[1:] or TASKS:  # each in its own process, for its own peak memory
            print(python(__file__, "--worker", name), end="", flush=True)
