"""What the commands print. Standard output gets the result alone."""

import json
import re
import sys
from collections.abc import Iterable
from typing import Any

from mvnjax.report import Report, printable

# The library's messages name Python's arguments; here they become flags.
_FLAGS: dict[str, Any] = {
    r"\b(ridge|algorithm|engine)=(?:'(\w+)'|(\d+))?": lambda found: (
        f"--{found[1]} {found[2] or found[3] or ''}".strip()
    ),
    r"([Rr]aise) max_iter": r"\1 --max-iter",
    r"Drop (it|a column|columns|what is never observed)": r"Drop \1 with --exclude",
    r"equal_cov=True": "a shared covariance",
    r" \(\w+= in Python\)": "",
}


def for_shell(text: str) -> str:
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text


def tell(kind: str, text: str) -> None:
    print(f"mvnjax: {kind}: {printable(for_shell(text))}", file=sys.stderr)


def show(result: Report | dict[str, Any], warnings: Iterable[object]) -> None:
    """Print a result. Its warnings also go to standard error, unless they would then show twice."""
    texts = list(map(str, warnings))
    if isinstance(result, dict):
        text = json.dumps(result | {"warnings": texts}, allow_nan=False)
    else:
        text = result._replace(warnings=list(map(for_shell, texts))).text()
    if isinstance(result, dict) or not (sys.stdout.isatty() and sys.stderr.isatty()):
        for warning in texts:
            tell("warning", warning)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
