"""From a state of format 3 or less, which names no model, to one that does."""

from typing import Any

State = dict[str, Any]


def from_format_3(kind: str, old: State) -> State:
    if kind in ("MVNSolution", "GroupedSolution"):
        whole, *apart = (_part(part, old["ridge"]) for part in [old["whole"], *old["classes_apart"]])
        return old | {"whole": whole, "classes_apart": apart}
    return _factors(old) if kind == "FactorSolution" else old


def _part(old: State, ridge: float) -> State:
    estimate = dict(old["estimate"])
    mean = estimate.pop("mean")
    cov = estimate.pop("cov")
    nu = estimate.pop("nu", None)
    estimates_nu = estimate.pop("estimates_nu", False)
    name = estimate.pop("family", "normal")
    if name == "t":
        options = {"ridge": ridge, "nu": None if estimates_nu else nu, "is_robust": False}
        parameters = {"mean": mean, "scatter": cov, "nu": nu}
    else:
        options = {"ridge": ridge}
        parameters = {"mean": mean, "cov": cov}
    estimate |= {"model": {"name": name, "options": options}, "parameters": parameters}
    return old | {"estimate": estimate | {"seeks_maximum": estimate["info"]["algorithm"] != "dper"}}


def _factors(old: State) -> State:
    found = old["_estimate"]
    options = {"k": found["loadings"].shape[1], "has_equal_noise": found["has_equal_noise"]}
    estimate = {
        "model": {"name": "factors", "options": options},
        "parameters": {name: found[name] for name in ("mean", "loadings", "noise")},
        "info": {"algorithm": "em", "method": "EM", "engine": "numpy"},
        "loglik": float(found["trace"][-1]),
        "notes": [],
    } | {name: found[name] for name in ("n_iter", "status", "trace")}
    return old | {"_estimate": estimate, "_counts": found["counts"], "_n": found["n"]}
