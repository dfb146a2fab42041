"""`fit`: the estimate as a pure function."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvnjax.engines import xla
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.preferences import preferences
from mvnjax.engines.types import Array, ArrayLike
from mvnjax.errors import ValidationError
from mvnjax.functional.implicit import maximise
from mvnjax.functional.prepare import as_blocks, check_moments, check_ridge
from mvnjax.functional.result import Fit, as_fit
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.status import has_estimate
from mvnjax.likelihood.student import StudentT, as_model
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.solvers.interface import Solver, check_dropping, check_solver
from mvnjax.system.memory import require_memory


@in_any_mode()
def fit(
    x: ArrayLike | PatternBlocks,
    solver: Solver = DEFAULT_SOLVER,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    family: str | StudentT = "normal",
    mask: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    n_groups: int | None = None,
    drop_degenerate: bool = False,
) -> Fit:
    """The maximum likelihood mean and covariance, safe under `jit`, `vmap` and `grad`.

    It computes in the dtype of `x`, never prints, and raises only for a malformed call. Data that
    cannot be fitted give a `status` that says why.

    Args:
        x: An (n, p) array with NaN for missing cells, or blocks from `prepare`.
        solver: How to find the maximum.
        weights: (n,) frequencies. Blocks already hold theirs.
        ridge: The weight, in rows, of a prior with the observed variances and no correlation.
        start: A mean and a positive definite covariance to start from. If the data have no estimate, it comes back
            as it is, so that it can be carried from one window to the next.
        family: `normal`, `t`, or `StudentT(nu)` to hold ν. Under `jit` a name is static.
        mask: (n, p), True where a cell is observed. It may be traced, and the other cells may hold anything.
        groups: (n,) class numbers from 0. Each class gets its own mean, and all share a covariance.
        n_groups: The number of classes, if `groups` is traced. Under `jit` it is static.
        drop_degenerate: Set empty and constant columns aside, in place of failing. The others get the estimate and
            derivatives that they would get alone. Such a column's covariances are 0, and its mean is its constant,
            or 0. Under `jit` it is static.

    Examples:
        >>> import jax
        >>> import mvnjax
        >>> x = mvnjax.datasets.apple
        >>> print(mvnjax.fit(x).mean.round(1))
        [14.7 49.3]
        >>> gradient = jax.jit(jax.grad(lambda x: mvnjax.fit(x).mean[1]))(x)
        >>> print(gradient[-1].round(2))  # the missing cell gets 0
        [-0.06  0.  ]
    """
    check_solver(solver)
    shape: tuple[int, ...] = getattr(x, "shape", ())
    if len(shape) == 2 and not preferences().is_broad:
        require_memory(solver.floats_needed(shape[1], 1), f"Fitting {shape[1]:,} columns")
    model = as_model(family, drops_degenerate=check_dropping(drop_degenerate, solver))
    if drop_degenerate and isinstance(x, PatternBlocks):
        raise ValidationError("Blocks have fixed their columns. For drop_degenerate, pass the array itself.")
    blocks = as_blocks(x, model.reading, weights=weights, groups=groups, mask=mask, n_groups=n_groups)
    if start is not None:
        if not isinstance(start, tuple | list) or len(start) != 2:
            raise ValidationError("start must be a pair (mean, cov).")
        start = check_moments(*start, blocks)
    return _fit(solver, dataclasses.replace(model, ridge=check_ridge(ridge, blocks)), blocks, start)


@xla.compile
def _fit(solver: Solver, model: NormalModel, blocks: PatternBlocks, start: tuple[Array, Array] | None) -> Fit:
    found = maximise(solver, model, blocks, start)
    if start is not None:
        estimate, is_new = found.parameters, has_estimate(found.status)
        mean, cov = lax.stop_gradient(start)
        carried = estimate._make((mean.reshape(estimate.mean.shape), cov, np.inf)[: len(estimate)])
        kept = jax.tree.map(lambda a, b: jnp.where(is_new, a, b).astype(a.dtype), estimate, carried)
        found = found._replace(parameters=kept)
    return as_fit(model, found, blocks.grouped)
