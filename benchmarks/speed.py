"""Time the fixed workloads on mvnjax and on each peer that is installed.

    python benchmarks/speed.py [--tools ...] [--workloads ...] [--seed N] [--timeout S] [--plot FILE]

Each cell runs in a new process. It times the whole call, from an array to a finished result.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import workloads
from measure import duration, machine, markdown, peak_gigabytes, seconds, warm

PYTHON_TOOLS, R_TOOLS = ["mvnjax", "mvnjax-xla", "pystatistics"], ["norm", "norm2", "lavaan", "mvnmle"]
WORKLOADS = [*workloads.SINGLE, "batch"]
MOST_COLUMNS = {"norm": 30, "mvnmle": 31}
ABSENT = 3  # a worker's exit status
SLOW = 10  # seconds; a call this long is timed once

Cell = dict[str, Any] | str  # figures, or why there are none


def python_fitter(tool: str) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From a stack of tables to the last table's mean and covariance."""
    if tool == "pystatistics":
        from pystatistics.mvnmle import mlest as peer

        def loop(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            last = [peer(x, method="em") for x in stack][-1]
            return last.muhat, last.sigmahat

        return loop
    import mvnjax

    def ours(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(stack) == 1:
            solution = mvnjax.mlest(stack[0], engine="xla" if tool == "mvnjax-xla" else "auto")
            return solution.muhat, solution.sigmahat
        fits = mvnjax.fit_batch(stack)
        return np.asarray(fits.mean)[-1], np.asarray(fits.cov)[-1]

    return ours


def python_worker(tool: str, path: str, *shape: str) -> None:
    warnings.simplefilter("ignore")
    try:
        fitter = python_fitter(tool)
    except ModuleNotFoundError:
        sys.exit(ABSENT)
    stack, found = np.fromfile(path).reshape([int(size) for size in shape]), []
    first = seconds(lambda: found.extend(fitter(stack)))
    again = first if first > SLOW and not tool.startswith("mvnjax") else warm(lambda: fitter(stack), first=False)
    figures = {"first": first, "warm": again, "peak": peak_gigabytes()}
    print(json.dumps({**figures, "mean": found[0].tolist(), "cov": found[1].ravel().tolist()}))


def run_cell(tool: str, path: Path, shape: tuple[int, ...], timeout: float) -> Cell:
    if shape[-1] > MOST_COLUMNS.get(tool, np.inf):
        return "too many columns"
    if tool not in PYTHON_TOOLS and not shutil.which("Rscript"):
        return "not installed"
    worker = ["Rscript", Path(__file__).with_name("peers.R")]
    worker = worker if tool not in PYTHON_TOOLS else [sys.executable, __file__, "--worker"]
    try:
        done = subprocess.run([*worker, tool, path, *map(str, shape)], capture_output=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return f"over {timeout:g} s"
    if done.returncode:
        return "not installed" if done.returncode == ABSENT else "failed"
    return json.loads(done.stdout.splitlines()[-1])


def distance(cell: dict[str, Any], best: Any) -> float:
    sd = best.standard_deviations
    cov = (np.array(cell["cov"], float) - best.sigmahat.ravel()) / np.outer(sd, sd).ravel()
    return max(np.abs((cell["mean"] - best.muhat) / sd).max(), np.abs(cov).max())


def run_workload(name: str, options: argparse.Namespace) -> dict[str, Cell]:
    from mvnjax import mlest

    stack = workloads.batch(options.seed) if name == "batch" else workloads.single(name, options.seed)[None]
    with tempfile.TemporaryDirectory() as folder:
        stack.tofile(path := Path(folder, "cells"))
        cells = {tool: run_cell(tool, path, stack.shape, options.timeout) for tool in options.tools}
    best = mlest(stack[-1], tol=1e-12)
    for cell in cells.values():
        if isinstance(cell, dict):
            cell["distance"] = distance(cell, best)
    return cells


def table_rows(name: str, cells: dict[str, Cell]) -> list[list[str]]:
    ours, rows = cells.get("mvnjax"), []
    for tool, cell in cells.items():
        if isinstance(cell, str):
            rows.append([name, tool, cell, "", "", "", ""])
            continue
        times = [duration(cell["first"]), duration(cell["warm"])]
        ratio = f"{cell['warm'] / ours['warm']:.1f}x" if isinstance(ours, dict) and cell is not ours else ""
        rows.append([name, tool, *times, ratio, f"{cell['peak']:.2f} GB", f"{cell['distance']:.0e}"])
    return rows


def plot(results: dict[str, dict[str, Cell]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for tool, marker in zip(next(iter(results.values())), "Ddosv^P", strict=False):
        times = [cells[tool]["warm"] if isinstance(cells[tool], dict) else np.nan for cells in results.values()]
        axes.plot(times, list(results), marker, label=tool, color="black" if tool == "mvnjax" else None)
    axes.set(xscale="log", xlabel="seconds per warm call; a peer that did not finish has no mark")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tools", nargs="+", choices=PYTHON_TOOLS + R_TOOLS, default=PYTHON_TOOLS + R_TOOLS)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each cell")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--worker", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return python_worker(*options.worker)
    header = [
        "workload",
        "tool",
        "first call",
        "warm",
        "mvnjax is faster by",
        "peak memory",
        "from the maximum",
    ]
    print(machine(), markdown(header, []), sep="\n\n")
    results = {}
    for name in options.workloads:
        results[name] = run_workload(name, options)
        print(*markdown(header, table_rows(name, results[name])).splitlines()[2:], sep="\n", flush=True)
    if options.plot:
        plot(results, options.plot)
    return None


if __name__ == "__main__":
    main()
