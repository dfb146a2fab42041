"""`fit`: the estimate as a pure function."""

import dataclasses

import jax

from mvnjax.engines import xla
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.types import Array, ArrayLike
from mvnjax.errors import ValidationError
from mvnjax.functional.implicit import maximise
from mvnjax.functional.prepare import as_blocks, check_moments, check_ridge
from mvnjax.functional.result import Fit, as_fit
from mvnjax.likelihood.normal import NormalModel
from mvnjax.likelihood.student import StudentT, as_model
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.solvers.interface import Solver, check_solver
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
) -> Fit:
    """The maximum likelihood mean and covariance, safe under `jit`, `vmap` and `grad`.

    It computes in the dtype of `x`, never prints, and raises only for a malformed call. Data that
    cannot be fitted give a `status` that says why.

    Args:
        x: An (n, p) array with NaN for missing cells, or blocks from `prepare`.
        solver: How to find the maximum.
        weights: (n,) frequencies. Blocks already hold theirs.
        ridge: The weight, in rows, of a prior with the observed variances and no correlation.
        start: A mean and a positive definite covariance to start from.
        family: `normal`, `t`, or `StudentT(nu)` to hold ν. Under `jit` a name is static.
        mask: (n, p), True where a cell is observed. It may be traced, and the other cells may hold anything.
        groups: (n,) class numbers from 0. Each class gets its own mean, and all share a covariance.
        n_groups: The number of classes, if `groups` is traced. Under `jit` it is static.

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
    if len(shape) == 2 and jax.default_backend() == "cpu":
        require_memory(solver.floats_needed(shape[1], 1), f"Fitting {shape[1]:,} columns")
    model = as_model(family)
    blocks = as_blocks(x, model.reading, weights=weights, groups=groups, mask=mask, n_groups=n_groups)
    if start is not None:
        if not isinstance(start, tuple | list) or len(start) != 2:
            raise ValidationError("start must be a pair (mean, cov).")
        start = check_moments(*start, blocks)
    return _fit(solver, dataclasses.replace(model, ridge=check_ridge(ridge, blocks)), blocks, start)


@xla.compile
def _fit(solver: Solver, model: NormalModel, blocks: PatternBlocks, start: tuple[Array, Array] | None) -> Fit:
    return as_fit(model, maximise(solver, model, blocks, start), blocks.grouped)
