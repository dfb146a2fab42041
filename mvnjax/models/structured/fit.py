"""`fit_model`: any model of the mean and covariance, as a pure function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvnjax.engines import xla, xla_engine
from mvnjax.engines.arrays import choose, dot, is_symmetric, namespace, ratio
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.preferences import preferences
from mvnjax.engines.types import Array, ArrayLike, Bool, Float, Int, Number
from mvnjax.errors import ValidationError
from mvnjax.functional.clustered import Clustered
from mvnjax.functional.implicit import maximise
from mvnjax.functional.prepare import as_array, as_floats, as_table
from mvnjax.functional.result import Fits
from mvnjax.inference.clusters import by_cluster, kind_of_error
from mvnjax.inference.spread import Spread
from mvnjax.likelihood.information import WEIGHT_POWERS
from mvnjax.likelihood.status import Status
from mvnjax.models.structured.bounds import Bounds
from mvnjax.models.structured.function import Arrays, Call, FunctionForm, Parameters, Skeleton, is_input, is_key
from mvnjax.models.structured.model import StructuredModel, floats_per_group
from mvnjax.models.structured.problem import StructuredProblem, Theta
from mvnjax.models.structured.verdict import judge
from mvnjax.patterns.build import Reading, build_blocks
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.solvers.em import EM
from mvnjax.solvers.gaussian import mark_as_errors
from mvnjax.stored.state import public
from mvnjax.system.memory import require_memory

_SOLVER = EM(max_iter=1000)


@public
class ModelFit(Fits):
    """The result of `fit_model`. Under `vmap` each array gains a first axis, and `fits[i]` is one fit.

    Attributes:
        params: The estimate, a pytree like `start`.
        errors: The standard error of each leaf, likewise; NaN unless the fit converged. A leaf that was held is
            as it was given. A property that a module computes from its leaves means nothing here, and a `Gaussian`
            refuses to give its `cov`: use `params_cov`.
        params_cov: (q, q): the covariance of the estimates, in the order of their leaves, each by rows.
        loglik: The log likelihood, without the 2π term.
        n_iter: The solver's iterations.
        converged: Whether the estimate is within the tolerance of a strict maximum.
        status: Why the solver stopped.
        at_bound: A pytree of truth values like `params`. Such a parameter equals its bound and has the error NaN, and
            the errors of the others hold it there.
    """

    params: Any
    errors: Any
    params_cov: Float[Array, "*B q q"]
    loglik: Float[Array, "*B"]
    n_iter: Int[Array, "*B"]
    converged: Bool[Array, "*B"]
    status: Status
    at_bound: Any = None

    def _restore(self, state: dict) -> None:
        nowhere = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool) if is_input(leaf) else leaf, state["params"])
        super()._restore({"at_bound": nowhere} | state)

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "errors":  # each transformation builds the pytree anew, so a mark made once would be lost
            mark_as_errors(value)
        return value


@in_any_mode()
def fit_model(
    moments: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    x: ArrayLike,
    args: Any = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    kind: str = "observed",
    cluster: ArrayLike | None = None,
    penalty: Callable[[Any, Any], Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    solver: EM = _SOLVER,
) -> ModelFit:
    """The maximum likelihood parameters of any mean and covariance, safe under `jit`, `vmap` and `grad`.

    It computes in the dtype of `x`, and raises only for a malformed call. It has implicit derivatives in the cells,
    the weights, `args` and what `moments` closes over; they are 0 for a fit that did not converge.

    Args:
        moments: A JAX function `moments(params, args)` that returns a mean, (p,) or (n, p), and a covariance, (p, p),
            (n, p, p) or a `LowRank`. With `groups` the first axis is that of the groups. Reuse the function: each new
            one compiles again.
        start: Any pytree of parameters, such as a dict or an Equinox module. The covariance must be positive definite
            there. Each number in it is estimated, except for random keys and the whole numbers of an Equinox module.
        x: An (n, p) array with NaN for missing cells.
        args: Any pytree, which is passed on. It must be finite, also where a cell is missing.
        weights: (n,) frequencies.
        mask: As in `fit`.
        groups: (n,) group numbers from 0.
        kind: Of standard error: `observed`, `expected`, `sandwich` or `survey`. Under `jit` it is static.
        cluster: (n,) whole numbers. Rows with the same one may be dependent, and the errors are then a sandwich.
        penalty: A smooth JAX function `penalty(params, args)`, whose one number is taken from the log likelihood, as
            minus the logarithm of a prior is. The errors include its curvature, and `loglik` does not include it.
        bounds: `(lower, upper)`, each None or a pytree like `start`, with infinities for no bound. One number serves
            a whole leaf, and None a whole branch. A maximum on a bound has converged.
        solver: An `EM`, for its tolerance and its iteration limit, which by default is 1,000.

    Examples:
        >>> import jax.numpy as jnp
        >>> import mvnjax
        >>> def independent(params, args):
        ...     return params["mean"], jnp.diag(jnp.exp(params["log_variance"]))
        >>> start = {"mean": jnp.zeros(2), "log_variance": jnp.zeros(2)}
        >>> fit = mvnjax.fit_model(independent, start, mvnjax.datasets.apple)
        >>> print(fit.converged, fit.params["mean"].round(1), fit.errors["mean"].round(1))
        True [14.7 45. ] [2.2 2.9]
    """
    kind = kind_of_error(kind, cluster is not None)
    if not callable(moments) or not isinstance(solver, EM):
        raise ValidationError("moments must be a function of (params, args), and solver an EM, such as EM(tol=1e-6).")
    if not (penalty is None or callable(penalty)):
        raise ValidationError("penalty must be a function of (params, args) that returns one number.")
    if isinstance(x, PatternBlocks):
        raise ValidationError("fit_model needs the (n, p) array itself, and not blocks from prepare.")
    table, observed, dtype = as_table(x, weights, groups, mask)
    parameters, parts, held = Parameters.of(start)
    parts = [as_floats(part, dtype) for part in parts]
    if not sum(part.size for part in parts):
        raise ValidationError("start holds no parameter. Give a pytree of numbers, such as {'mean': jnp.zeros(3)}.")
    inputs, given = Skeleton.of((moments, penalty, args), is_input)
    readable = ([part if is_key(part) else as_array(part) for part in kind] for kind in (held, given))
    arrays = Arrays(next(readable), next(readable), None if bounds is None else _as_bounds(bounds, parameters, parts))
    call = Call(parameters, inputs)

    q = sum(part.size for part in parts)
    mean, cov, *_ = _implied.eval_shape(call, jax.ShapeDtypeStruct((q,), dtype), arrays)
    n, p = observed.shape
    count = _count_moments(mean.shape, cov.shape, n, p, has_groups=groups is not None)
    is_by_row = groups is None and count > 1
    if not preferences().is_broad:
        job = f"The derivatives of these moments in {q:,} parameters"
        of_groups = 0 if is_by_row else count * floats_per_group(p, q)
        require_memory(
            q * (2 * (mean.size + cov.size) + 6 * q) + of_groups, job, "Use fewer, or train through log_prob."
        )
    reading = Reading(needs_rows=is_by_row or kind in WEIGHT_POWERS, by_pattern=not is_by_row)
    blocks = build_blocks(xla_engine(), table, reading, 1 if is_by_row else count, observed=observed, dtype=dtype)
    clustered = None if cluster is None else Clustered.of(x, weights, groups, mask, cluster)
    run = xla.compile(_fit, ("call", "kind", "is_by_row"))
    theta, errors, at_bound, *others = run(
        solver, parts, arrays, blocks, clustered, call=call, kind=kind, is_by_row=is_by_row
    )
    nowhere = [np.zeros(np.shape(part), bool) for part in held]
    fit = ModelFit(parameters.filled(theta, held), parameters.filled(errors, held), *others)
    return replace(fit, at_bound=parameters.filled(at_bound, nowhere))


def _as_bounds(bounds: Any, parameters: Parameters, parts: list[Array]) -> Bounds:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValidationError("bounds must be a pair (lower, upper), each None or a pytree of the shape of start.")
    start = namespace(*parts).concatenate([part.ravel() for part in parts])
    found = Bounds(
        parameters.limits(bounds[0], -np.inf, start.dtype), parameters.limits(bounds[1], np.inf, start.dtype)
    )
    found.check(start, parameters.name_of)
    return found


@partial(jax.jit, static_argnums=0)
def _implied(call: Call, theta: Array, inputs: Arrays) -> tuple[Array, ...]:
    return call(theta, inputs)


def _count_moments(mean: tuple[int, ...], cov: tuple[int, ...], n: int, p: int, has_groups: bool) -> int:
    """The length of their first axis, or 1."""
    count = max([*mean[:-1], *cov[:-2]], default=1) if has_groups else n
    is_shared = len(mean) + len(cov) == 3
    if mean not in ((p,), (count, p)) or cov not in ((p, p), (count, p, p)) or (has_groups and is_shared):
        each = "G" if has_groups else n
        raise ValidationError(
            f"moments returned a mean of shape {mean} and a covariance of shape {cov}. A table of shape {(n, p)} needs "
            f"({p},) or ({each}, {p}), and ({p}, {p}) or ({each}, {p}, {p})"
            f"{', with a first axis for the G groups in one of them or both' * has_groups}."
        )
    return 1 if is_shared else count


def _fit(
    solver: EM,
    parts: list[Array],
    inputs: Arrays,
    blocks: PatternBlocks,
    clustered: Clustered | None,
    call: Call,
    kind: str,
    is_by_row: bool,
) -> tuple[Any, ...]:
    start: Array = lax.stop_gradient(jnp.concatenate([part.ravel() for part in parts]))
    bounds = inputs.bounds
    start = start if bounds is None else lax.stop_gradient(bounds).free(start)
    form = FunctionForm.of(call, start, inputs)
    model = StructuredModel(form, len(start), is_by_row, kind in WEIGHT_POWERS)
    outcome = maximise(solver, model, blocks, Theta(start))
    theta = outcome.parameters.vector
    problem = model.problem(blocks)
    # A failed fit is cut off on both sides, because 0 · NaN would spoil what it shares with others.
    problem = choose(outcome.status == Status.converged, problem, lax.stop_gradient(problem))
    found = problem.scored(theta)
    hessian = problem.hessian(theta, found)
    held = None if bounds is None else bounds.pressed(theta, found.gradient, jnp.diagonal(hessian))
    status, spread = judge(problem, theta, found, hessian, outcome.status, solver.tol, held)
    _, implied, *penalties = problem.model.form.as_given(theta)
    status = Status.where(is_symmetric(implied).all(), status, Status.invalid_input)
    converged = status == Status.converged
    at_bound = converged & (
        jnp.zeros(len(theta), bool) if bounds is None else bounds.reached(theta, jnp.diagonal(hessian))
    )

    if kind == "expected":
        identity = jnp.eye(len(theta), dtype=theta.dtype)
        expected = problem.with_penalty(
            theta, problem.information(theta, kind) + _bend_of_bounds(inputs, problem, theta)
        )
        spread = Spread.of_definite(jnp.where(converged & ~(at_bound | at_bound[:, None]), expected, identity))
    elif clustered is not None:
        rows = clustered.rows(blocks)[0]
        numbers, factor = clustered.numbers(rows, len(blocks.columns.means))
        scores = factor * by_cluster(problem.row_scores(theta, rows).T, numbers, len(numbers))
        spread = spread.sandwich(dot(scores, scores.T))
    elif kind in WEIGHT_POWERS:
        spread = spread.sandwich(problem.information(theta, kind))
    loglik = outcome.loglik + sum(penalties)
    if bounds is not None:
        theta, slopes = jax.jvp(bounds.parameters, (theta,), (jnp.ones_like(theta),))
        theta = jnp.where(at_bound, bounds.nearest(theta), theta)
        spread = spread.mapped(lambda moves: slopes[:, None] * moves)
    theta, loglik = choose(converged, (theta, loglik), lax.stop_gradient((theta, loglik)))
    has_error = converged & ~at_bound
    errors = jnp.where(has_error, spread.errors(), np.nan)
    cov = jnp.where(has_error & has_error[:, None], spread.matrix(), np.nan)
    split = call.parameters.split
    return split(theta), split(errors), split(at_bound), cov, loglik, outcome.n_iter, converged, status


def _bend_of_bounds(inputs: Arrays, problem: StructuredProblem, theta: Array) -> Number:
    """What takes from a penalty's Hessian the part that is only the curve of the bounds' coordinates."""
    if inputs.bounds is None or (penalty := problem.model.form.penalty(theta)) is None:
        return 0.0
    ones = (jnp.ones_like(theta),)
    slopes, bends = jax.jvp(lambda at: jax.jvp(inputs.parameters, (at,), ones)[1], (theta,), ones)
    return -jnp.diag(ratio(penalty.gradient * bends, slopes))
