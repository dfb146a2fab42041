"""What the commands print. Standard output gets the result alone."""

import json
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import mvnjax
from mvnjax.data.files.reader import TableFile
from mvnjax.data.files.writer import atomically, check_format, check_target, write_extended
from mvnjax.display.report import Report, printable
from mvnjax.system.quiet import unwarned

# The library's messages name Python's arguments; here they become flags.
_NAMED_ALIKE = "ridge|algorithm|engine|df|margins|noise|covariance|method"
_FLAGS: dict[str, Any] = {
    rf"\b({_NAMED_ALIKE})=(?:'(\w+)'|(\d+))?": lambda found: f"--{found[1]} {found[2] or found[3] or ''}".strip(),
    r"\b(covariates|time|arm|at)=(?=[ .,])": r"--\1",
    r"([Rr]aise) max_iter": r"\1 --max-iter",
    r"Drop (it|a column|columns|what is never observed)": r"Drop \1 with --exclude",
    r"bounds=, or the kind 'log' in kinds=": "--bounds or --log",
    r"in kinds=": "in --nominal",
    r"Use missingness_predictors": "See the predictors",
    r"Take k=": "Take -k ",
    r"replace 0 with NaN": "give --na 0",
    r"needs group= and equal=": "needs --group and --equal",
    r"\b([Pp]ass|needs|use) (group|cluster)=": r"\1 --\2",
    r"std_lv=True": "--std-lv",
    r"auto=False": "--no-auto",
    r"equal=\['loadings'\]": "--equal loadings",
    r"Give SampleMoments a mean=": "Add a row 'mean' to the matrix",
    r"fit with each row as its own cluster: .*": "give --se survey.",
    r"out of auxiliary": "out of --auxiliary",
    r"hold nu": "hold --nu",
    r"(with|Use) mlest_factors": r"\1 mvnjax factors",
    r"equal_cov=True": "a shared covariance",
    r" \(\w+= in Python\)": "",
}


def for_shell(text: str) -> str:
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text


def tell(kind: str, text: str) -> None:
    print(f"mvnjax: {kind}: {printable(for_shell(text))}", file=sys.stderr)


def show(result: Report | dict[str, Any], notes: Iterable[object]) -> None:
    """Print a result. Its warnings also go to standard error, unless they would then show twice."""
    texts = list(map(str, notes))
    if isinstance(result, dict):
        text = json.dumps(result | {"warnings": texts}, allow_nan=False)
    else:
        text = result._replace(warnings=list(map(for_shell, texts))).text()
    if isinstance(result, dict) or not (sys.stdout.isatty() and sys.stderr.isatty()):
        for warning in texts:
            tell("warning", warning)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def draw(target: Path | None, p: int | tuple[float, float], panels: list[Callable[[Any], Any]]) -> None:
    """Each panel suits p columns, or has that width and height."""
    if target is None:
        return
    from matplotlib.figure import Figure

    width, height = p if isinstance(p, tuple) else mvnjax.plot.figure_size(p)
    figure = Figure((width * len(panels), height), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(axes)
    with atomically(target) as output, unwarned():  # of glyphs that the font lacks
        figure.savefig(output, format=target.suffix[1:].lower(), dpi=120)


def check_scores_file(target: Path | None, file: TableFile, source: str) -> None:
    if target is not None:
        check_format(target, file)
        check_target(target, source)


def write_scores(target: Path, file: TableFile, names: Sequence[str], scores: np.ndarray) -> list[str]:
    """The file's table with a column more for each score. Gives any warnings."""
    with atomically(target) as output:
        return write_extended(file, dict(zip(names, scores.T, strict=True)), output, target.suffix)
