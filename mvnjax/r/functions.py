"""R's five functions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mvnjax.data.checks import check_finite
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.types import TableLike
from mvnjax.display.wording import listed, named
from mvnjax.engines.arrays import on_host
from mvnjax.engines.devices import float64_on
from mvnjax.engines.modes import numpy_rules
from mvnjax.engines.types import ArrayLike
from mvnjax.errors import ValidationError
from mvnjax.patterns.runs import find_runs
from mvnjax.patterns.table import Table
from mvnjax.r.givens import givens_objective, shuffle_patterns
from mvnjax.r.minimise import NOT_FINITE, Result, minimise, start_moments, to_delta, to_theta
from mvnjax.solvers import secant
from mvnjax.solvers.nlm import NLM
from mvnjax.stored.state import public
from mvnjax.system.memory import require_memory

_objective = jax.jit(givens_objective)


@public
class Sorted(NamedTuple):
    sorted_data: np.ndarray
    freq: np.ndarray


def mlest(data: TableLike, **nlm_options: Any) -> Result:
    """R's `mlest`: its estimate, value, gradient, stop code and iterations.

    This is R's answer, which may be short of the maximum. `mvnjax.mlest(data, algorithm="nlm")` gives
    the same numbers and checks them.

    Args:
        data: An (n, p) array with NaN for missing cells, or a data frame.
        **nlm_options: The options of `mvnjax.NLM`, such as `iterlim=400`.

    Raises:
        ValidationError: The data cannot be used, or R's objective is infinite on them.

    Examples:
        >>> import mvnjax
        >>> found = mvnjax.r.mlest(mvnjax.datasets.apple)
        >>> found.iterations, round(found.value, 3)
        (34, 148.435)
    """
    known = [field.name for field in dataclasses.fields(NLM)]
    if unknown := [name for name in nlm_options if name not in known]:
        raise ValidationError(f"nlm has no {named(unknown, 'option')}. It has {listed(known)}.")
    solver = NLM(**nlm_options)
    values = MVNDesign.from_array(data).data
    require_memory(solver.floats_needed(values.shape[1], 1), f"nlm on {values.shape[1]:,} columns")
    with float64_on():
        result = minimise(Table(values), find_runs(np.isnan(values)), solver)
    if result.stop_code == secant.NOT_FINITE:
        raise ValidationError(NOT_FINITE)
    return result


def mysort(data: TableLike) -> Sorted:
    """The rows sorted by pattern, and the number of rows with each pattern.

    A pattern is read as a binary number, with 1 for observed and the first column highest. The sort
    is stable and ascending, for any number of columns.

    Examples:
        >>> import mvnjax
        >>> mvnjax.r.mysort(mvnjax.datasets.apple).freq
        array([ 6, 12])
    """
    values = table_of(data).values
    runs = find_runs(~np.isnan(values))
    return Sorted(values[runs.order], runs.sizes)


def getstartvals(data: TableLike, eps: float = 1e-3) -> np.ndarray:
    """R's starting θ: the observed means and the pairwise-complete covariance.

    Eigenvalues below `eps` times the smallest positive one are raised to that.

    Examples:
        >>> import mvnjax
        >>> mvnjax.r.getstartvals(mvnjax.datasets.apple).round(2)
        array([14.72, 45.  , -2.28, -1.77,  0.15])
    """
    if not 0 < eps < np.inf:
        raise ValidationError(f"eps must be a positive number, but got {eps!r}.")
    return to_theta(*start_moments(Table(MVNDesign.from_array(data).data), eps))


def make_del(pars: ArrayLike) -> np.ndarray:
    """The upper triangular Δ, from θ without its mean.

    Examples:
        >>> import mvnjax
        >>> mvnjax.r.make_del([0.0, 0.0, 0.5])
        array([[1. , 0.5],
               [0. , 1. ]])
    """
    pars = np.asarray(pars, float)
    p = math.isqrt(2 * pars.size)
    if pars.shape != (p * (p + 1) // 2,) or not p:
        raise ValidationError(f"pars must be a vector of p(p + 1)/2 numbers, but has shape {pars.shape}.")
    with float64_on():
        return np.array(to_delta(pars, p))


def getclf(data: TableLike, freq: ArrayLike) -> Callable[[Any], Any]:
    """R's objective, −2 log likelihood without the 2π term, as a function of θ.

    The function gives a float. With float64 enabled it also works under `jit` and `vmap`.

    Args:
        data: The `sorted_data` of `mysort`.
        freq: Its `freq`.

    Examples:
        >>> import mvnjax
        >>> x = mvnjax.datasets.apple
        >>> objective = mvnjax.r.getclf(*mvnjax.r.mysort(x))
        >>> print(f"{objective(mvnjax.r.getstartvals(x)):.2f}")
        154.84
    """
    table = table_of(data)
    freq = np.asarray(freq)
    check_finite(table.values, table.columns)
    missing = np.isnan(table.values)
    p = len(table.columns)
    counts_fit = freq.ndim == 1 and (freq >= 1).all() and (freq % 1 == 0).all() and 0 < freq.sum() == len(missing)
    freq = freq.astype(int) if counts_fit else freq
    if not (counts_fit and (np.repeat(missing[np.cumsum(freq) - 1], freq, axis=0) == missing).all()):
        raise ValidationError("freq must count the rows of each pattern in turn. Get both arguments from mysort.")
    shuffled = shuffle_patterns(Table(table.values), find_runs(missing))

    @numpy_rules()
    def objective(theta: Any) -> Any:
        if np.shape(theta) != (p * (p + 3) // 2,):
            raise ValidationError(f"{p} columns need {p * (p + 3) // 2} parameters, but got {np.shape(theta)}.")
        if not on_host(theta):
            return _objective(theta, shuffled)
        with float64_on():
            return float(_objective(np.asarray(theta, float), shuffled))

    return objective
