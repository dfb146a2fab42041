"""Compare mvnjax with the stored results of R's mvnmle, and write docs/validation.md.

    python validation_r/compare.py

Exits with status 1 if a table disagrees. It needs no R.
"""

import json
import sys
from importlib.metadata import version
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

import mvnjax

HERE = Path(__file__).parent


def reference(name: str) -> dict[str, Any]:
    return json.loads((HERE / "reference" / f"{name}.json").read_text())


def load(name: str) -> np.ndarray:
    if name in mvnjax.datasets.__all__:
        return getattr(mvnjax.datasets, name)
    return np.genfromtxt(HERE / "tables" / f"{name}.csv", delimiter=",", skip_header=1)


def distance(one: Any, other: Any) -> float:
    """The largest difference between two estimates, in standard deviations."""
    sd = np.sqrt(np.diag(other["sigmahat"]))
    mean, cov = (np.subtract(one[name], other[name]) for name in ("muhat", "sigmahat"))
    return max(np.abs(mean / sd).max(), np.abs(cov / np.outer(sd, sd)).max())


def is_steady(case: dict[str, Any]) -> bool:
    """Whether R takes the same path however the rows are ordered."""
    return len({(run["iterations"], run["stop_code"]) for run in (case, *case["shuffled"])}) == 1


def agrees(ours: Any, case: dict[str, Any]) -> bool:
    gap, spread = abs(ours.value - case["value"]), np.ptp([run["value"] for run in (case, *case["shuffled"])])
    if not is_steady(case):
        return gap <= max(1e-3, 10 * spread)
    same_path = (ours.iterations, ours.stop_code) == (case["iterations"], case["stop_code"])
    return same_path and gap <= max(2e-9, 10 * spread) and distance(ours, case) <= 1e-4


def main() -> int:
    stored = reference("mvnmle")
    rows: dict[str, list[list[object]]] = {"paths": [], "distances": [], "estimates": []}
    for name, case in stored["cases"].items():
        x = load(name)
        ours, best = mvnjax.r.mlest(x, iterlim=1000), mvnjax.mlest(x, tol=1e-12).to_dict()
        both, counts = (case, ours), [run["iterations"] for run in (case, *case["shuffled"])]
        rows["paths"].append(
            [
                f"{name} ({len(x)} x {x.shape[1]})",
                *(f"{run['value']:.9f}" for run in both),
                *(f"{case[key]} / {ours[key]}" for key in ("iterations", "stop_code")),
                "the same" if is_steady(case) else f"{min(counts)} to {max(counts)} iterations",
                "yes" if agrees(ours, case) else "NO",
            ]
        )
        below = [f"{max(0, best['loglik'] + run['value'] / 2):.1e}" for run in both]
        away = [f"{distance(run, best):.1e}" for run in both]
        rows["distances"].append([name, f"{distance(ours, case):.1e}", *below, *away])
        for who, run in zip(("R", "mvnjax"), both, strict=True):
            parts = (run["muhat"], np.sqrt(np.diag(run["sigmahat"])))
            rows["estimates"].append([name, who, *(", ".join(f"{v:.7g}" for v in part) for part in parts)])
    versions = stored["versions"] | {name: version(name) for name in ("mvnjax", "jax")}
    page = Template((HERE / "report.md").read_text(encoding="utf-8")).substitute(
        {key: "\n".join(f"| {' | '.join(map(str, row))} |" for row in table) for key, table in rows.items()},
        versions=", ".join(f"{name} {number}" for name, number in versions.items()),
    )
    (HERE.parent / "docs" / "validation.md").write_text(page, encoding="utf-8")
    misses = [row[0] for row in rows["paths"] if row[-1] != "yes"]
    print(f"{len(rows['paths']) - len(misses)} tables agree, {len(misses)} do not", *misses)
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
