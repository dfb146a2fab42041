"""The spellings of algorithm, method and solver, resolved into one algorithm."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

import mvnjax
from mvnjax.display.wording import listed
from mvnjax.engines.arrays import correlation
from mvnjax.errors import ValidationError
from mvnjax.inference.definite import is_definite
from mvnjax.models.normal.algorithms import Automatic, ByEM, BySciPy, ClosedForm, Direct, FollowingR, Pairwise
from mvnjax.models.normal.request import Algorithm
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.dper import DPER
from mvnjax.solvers.em import EM
from mvnjax.solvers.interface import Solver, as_limit, as_tolerance, check_solver
from mvnjax.solvers.monotone import Monotone

# Each algorithm's solver, made from whichever of `tol` and `max_iter` were given. The package's own names
# load on first use, so only the solvers that need JAX import it.
_SOLVERS: dict[str, Callable[..., Solver]] = {
    "auto": EM,
    "em": EM,
    "direct": lambda **limits: mvnjax.BFGS(**limits),
    "monotone": lambda **_: Monotone(),
    "dper": lambda **_: DPER(),
    "nlm": lambda tol=1e-6, max_iter=100: mvnjax.NLM(gradtol=tol, iterlim=max_iter),
}
_ALGORITHMS: dict[str, type[Algorithm]] = {
    kind.name: kind for kind in (Automatic, ByEM, Direct, ClosedForm, Pairwise, FollowingR)
}
_ALIASES = {"epem": "monotone"}
_METHODS = {name.lower(): name for name in ("BFGS", "L-BFGS-B", "Nelder-Mead", "Powell")}


def resolve(algorithm: Any, method: Any = None, solver: Any = None, tol: Any = None, max_iter: Any = None) -> Algorithm:
    """The algorithm that these arguments name. It also takes pystatistics' spellings.

    Those are an algorithm as `method`, and a method as `solver`.
    """
    algorithm = _algorithm(algorithm)
    if isinstance(method, str) and method.lower() in (*_SOLVERS, *_ALIASES):
        algorithm = _agree(algorithm, _algorithm(method), f"method={method!r}")
        method = None
    method = None if method is None else _method(method)
    if isinstance(solver, str):
        if method not in (None, _method(solver)):
            raise ValidationError(f"method={method!r} conflicts with solver={solver!r}. Give only one of them.")
        method = _method(solver)
        solver = None

    limits: dict[str, Any] = {} if tol is None else {"tol": as_tolerance(tol)}
    limits |= {} if max_iter is None else {"max_iter": as_limit(max_iter)}
    if solver is not None:
        check_solver(solver)
        if limits or method:
            raise ValidationError(
                "A solver object conflicts with method, tol and max_iter. Set them on it: EM(tol=1e-10)."
            )
        return _ALGORITHMS[_agree(algorithm, solver.algorithm, f"solver={type(solver).__name__}()")](solver)
    if method is not None and algorithm != "em":
        algorithm = _agree(algorithm, "direct", f"method={method!r}")
        if method != "BFGS":
            from mvnjax.solvers.scipy_methods import SciPyMethod

            return BySciPy(SciPyMethod(method, **limits))
    return _ALGORITHMS[algorithm](_solver(algorithm, **limits))


@lru_cache(maxsize=32)
def _solver(algorithm: str, **limits: Any) -> Solver:
    """Solvers are immutable, and making one takes longer than a pass over a small table."""
    return _SOLVERS[algorithm](**limits)


def as_start(start: Any, sample: Sample) -> tuple[np.ndarray, np.ndarray] | None:
    if start is None:
        return None
    p = sample.p
    shapes = [(p,) if sample.table.classes is None else (sample.n_classes, p), (p, p)]
    wanted = f"start must be a pair (mean, cov) of finite arrays with shapes {shapes[0]} and {shapes[1]}."
    try:
        mean, cov = (np.asarray(part, float) for part in start)
    except (TypeError, ValueError) as error:
        raise ValidationError(wanted) from error
    if [mean.shape, cov.shape] != shapes or not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ValidationError(wanted)
    if not ((np.diagonal(cov) > 0).all() and np.allclose(correlation(cov), correlation(cov).T) and is_definite(cov)):
        raise ValidationError("The start's covariance must be symmetric and positive definite. Try its diagonal.")
    return mean, cov


def _algorithm(name: Any) -> str:
    key = str(name).lower()
    if key not in (*_SOLVERS, *_ALIASES):
        raise ValidationError(f"Unknown algorithm {name!r}. The choices are {listed([*_SOLVERS, *_ALIASES])}.")
    return _ALIASES.get(key, key)


def _method(name: Any) -> str:
    if str(name).lower() not in _METHODS:
        raise ValidationError(f"Unknown method {name!r}. The choices are {listed(_METHODS.values())}.")
    return _METHODS[str(name).lower()]


def _agree(algorithm: str, implied: str, cause: str) -> str:
    if algorithm not in ("auto", implied):
        raise ValidationError(f"algorithm={algorithm!r} conflicts with {cause}. Give only one of them.")
    return implied
