"""The whole analysis of a batch: the fit, its errors, Little's test and the filled tables.

    python benchmarks/many.py [--rounds N] [--only TEXT] [--memory]

It is timed beside a loop over `mlest`, on at most 200 of the tables, and beside the bare fit by `fit_batch`,
which is also timed on one thread.
"""

import argparse
import tracemalloc
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import workloads
from measure import duration, in_turn, machine, markdown
from threadpoolctl import threadpool_limits

import mvnjax

LOOPED = 200


def together(tables: np.ndarray) -> object:
    fits = mvnjax.mlest_batch(tables)
    return fits.standard_errors(), fits.little_mcar_test(), fits.impute()


def in_a_loop(tables: np.ndarray) -> None:
    for x in tables:
        with suppress(mvnjax.ValidationError):
            fit = mvnjax.mlest(x)
            fit.standard_errors(), mvnjax.little_mcar_test(x), fit.impute()


def on_one_thread(tables: np.ndarray) -> None:
    with threadpool_limits(1):
        mvnjax.fit_batch(tables)


def staircase(count: int, n: int, p: int) -> np.ndarray:
    """Half of the columns begin late, each at a row of its own, as shares that were listed later do."""
    stack = workloads.batch(0, (count, n, p, 0.0, 0.6))
    first_rows = np.random.default_rng(0).integers(0, n // 2, (count, 1, p)) * (np.arange(p) % 2)
    return np.where(np.arange(n)[:, None] < first_rows, np.nan, stack)


def hopeless(count: int, n: int, p: int) -> np.ndarray:
    """The last column is seen in p rows, so the likelihood has no maximum."""
    stack = workloads.batch(0, (count, n, p, 0.0, 0.6))
    stack[:, p:, -1] = np.nan
    return stack


def batches() -> Iterator[tuple[str, np.ndarray]]:
    for shape in workloads.BATCHES:
        yield f"{shape[3]:.0%} missing", workloads.batch(0, shape)
    yield "20% missing", workloads.batch(0, (8, 100, 5, 0.2, 0.6))
    yield "20% missing", workloads.batch(0, (20, 20_000, 6, 0.2, 0.6))
    for shape in (2000, 100, 6), (16, 2000, 20), (16, 500, 50):
        yield "monotone", staircase(*shape)
    yield "no maximum", hopeless(40, 300, 4)


def peak_megabytes(tables: np.ndarray) -> float:
    tracemalloc.start()
    together(tables)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="the batches whose name holds this text")
    parser.add_argument("--memory", action="store_true", help="add the peak, and the size of the tables")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mvnjax.MVNWarning)
    rows = []
    for holes, tables in batches():
        name = f"{' x '.join(f'{size:,}' for size in tables.shape)}, {holes}"
        if options.only not in name:
            continue
        some = tables[:LOOPED]
        calls = partial(together, tables), partial(in_a_loop, some), partial(mvnjax.fit_batch, tables)
        whole, loop, bare, serial = in_turn(*calls, partial(on_one_thread, tables), rounds=options.rounds)
        rows.append([name, duration(whole), f"{loop * len(tables) / len(some) / whole:.3g}x", f"{whole / bare:.2g}"])
        rows[-1].append(f"{serial / bare:.2f}x")
        rows[-1] += [f"{peak_megabytes(tables):.0f} MB, {tables.nbytes / 1e6:.0f} MB"] if options.memory else []
    header = ["tables x rows x columns", "`mlest_batch`", "quicker than the loop", "in fits by `fit_batch`"]
    header.append("its gain from threads")
    print(machine(), markdown(header + ["peak, tables"] * options.memory, rows), sep="\n\n")


if __name__ == "__main__":
    main()
