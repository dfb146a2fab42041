"""`sem` beside lavaan, warm, from the table to estimates, errors and fit measures, and then the bootstrap.

python benchmarks/paths.py [--rscript PATH] [--limit SECONDS]
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import duration, machine, markdown, peak_gigabytes, warm
from repeated import in_new_process
from speed import ABSENT
from workloads import QUESTIONNAIRES, questionnaire

import mvnjax

GROUP_ROWS = 400
RESAMPLES = 1000
RESAMPLES_IN_R = 100  # its time is scaled up from these


def analyse(*arguments: object) -> None:
    fit = mvnjax.sem(*arguments)
    fit.estimates()
    fit.fit_measures()


def ours(shape: tuple, resamples: int) -> tuple[float, float, float]:
    """The time, the peak memory and χ²."""
    model, columns = questionnaire(*shape)
    fit = mvnjax.sem(model, columns)

    time = warm((lambda: fit.bootstrap(resamples)) if resamples else lambda: analyse(model, columns))
    return time, peak_gigabytes(), fit.fit_measures()["chisq"]


def row(shape: tuple, resamples: int, rscript: str, limit: float) -> list[str]:
    time, peak, chisq = in_new_process(ours, shape, resamples)
    model, columns = questionnaire(*shape)
    job = f"{shape[0]:,} × {len(columns)}" + f", {resamples:,} resamples" * bool(resamples)
    cells = [job, duration(time), f"{peak:.2f} GB"]
    if not shutil.which(rscript):
        return [*cells, "not installed", "", ""]
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_csv(path := Path(folder, "t.csv"), index=False)
        command = [rscript, Path(__file__).with_suffix(".R"), path, model, str(min(resamples, RESAMPLES_IN_R))]
        try:
            done = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit)
        except subprocess.TimeoutExpired:
            return [*cells, f"over {limit:g} s", "", ""]
    if done.returncode:
        return [*cells, "not installed" if done.returncode == ABSENT else "failed", "", ""]
    theirs, their_chisq = map(float, done.stdout.split())
    theirs *= max(1, resamples / RESAMPLES_IN_R)
    return [*cells, duration(theirs), f"{theirs / time:.0f}x", f"{their_chisq - chisq:.0e}"]


def with_groups(count: int, equal: list[str]) -> float:
    model, columns = questionnaire(GROUP_ROWS * count, *QUESTIONNAIRES[0][1:])
    groups = np.arange(GROUP_ROWS * count) % count
    return warm(lambda: analyse(model, columns, groups, equal))


def growth_with_groups(equal: list[str]) -> list[str]:
    ratios = [with_groups(10 * count, equal) / with_groups(count, equal) for count in (2, 5)]
    return [", ".join(equal) or "nothing", *(f"{ratio:.0f}x" for ratio in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rscript", default="Rscript", help="of an R that has lavaan")
    parser.add_argument("--limit", type=float, default=200, help="seconds to wait for R (default: 200)")
    args = parser.parse_args()
    jobs = [*((shape, 0) for shape in QUESTIONNAIRES), (QUESTIONNAIRES[0], RESAMPLES)]
    header = ["table", "mvnjax", "peak memory", "lavaan", "faster by", "its χ² less ours"]
    print(machine(), markdown(header, [row(*job, args.rscript, args.limit) for job in jobs]), sep="\n\n")
    rows = [growth_with_groups(equal) for equal in ([], ["loadings"], ["loadings", "intercepts"])]
    print("", markdown(["equal", "from 2 to 20 groups", "from 5 to 50"], rows), sep="\n")


if __name__ == "__main__":
    main()
