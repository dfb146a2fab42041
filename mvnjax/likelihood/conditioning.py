"""One block's rows given their observed cells: the kernel under every pass. docs/methods.md has the formulas.

If the normal has an axis of problems, the block's lanes are those of each problem in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from mvnjax.engines import Engine, engine_of
from mvnjax.engines.arrays import lifted, one_hot, symmetric
from mvnjax.engines.packed import congruent, packed
from mvnjax.engines.packing import packing
from mvnjax.engines.trees import map_arrays
from mvnjax.engines.types import Array, Float
from mvnjax.likelihood.factored import Normal
from mvnjax.likelihood.given import conditional_variances, unless_singular
from mvnjax.patterns.lanes import Kernel, Lanes
from mvnjax.patterns.stack import Block
from mvnjax.patterns.sweep import Sweep

Keep = Literal["sum", "variances", "projectors", "nothing"]
"""What to keep of each lane's Cov[y | observed]: the lower triangle of their weighted sum, (*B, p, p); their
diagonals, (p, lanes); the packed Π = I − L⁻¹ Cov L⁻ᵀ, (*B, entries, each problem's lanes); or nothing."""


class Conditioned(NamedTuple):
    residual: Float[Array, "p depth lanes"]  # y − μ, with expectations for the missing cells
    distance: Float[Array, "depth lanes"]  # r_Oᵀ Σ_OO⁻¹ r_O
    logdet: Float[Array, " lanes"]  # log|Σ_OO|
    cov: Array | None  # as `Keep` says


def condition(
    normal: Normal, block: Block, kernels: tuple[Kernel, ...], keep: Keep, distances: bool = True
) -> Conditioned:
    """Condition every row of a block on its observed cells, by the block's kernel if that keeps enough digits.

    Without `distances` those may be left 0, unless the normal is nearly singular.
    """
    engine = engine_of(normal.cov, block.values)
    arguments = engine, normal, block, _residual(normal, block, kernels[0].holes if kernels else None), keep
    full = partial(_dense, *arguments)
    if not kernels:
        return full()
    sides = partial(_missing_side, *arguments, distances=distances), partial(_observed_side, *arguments)
    branches = [partial(sides[kernel.observed_side], kernel) for kernel in kernels]
    if normal.cov.ndim > 2:
        return _each_by_its_need(*arguments, *branches)
    # Under `vmap` a branch is one only if all problems take it. The widest missing side serves them all.
    number = block.kernel if kernels[-1].observed_side else engine.largest(block.kernel)
    careful = engine.largest(normal.is_nearly_singular())
    return engine.switch(engine.xp.maximum(number, careful * len(kernels)), [*branches, full])


def by_problem(array: Float[Array, "k *lanes"], problems: tuple[int, ...]) -> Float[Array, "*B k rows"]:
    """A view with each problem's rows side by side."""
    return array.reshape(len(array), *problems, -1).swapaxes(0, len(problems))


def _times(matrices: Float[Array, "*B i j"], vectors: Float[Array, "j depth lanes"]) -> Float[Array, "i depth lanes"]:
    """Each row's vector times its problem's matrix."""
    problems = matrices.shape[:-2]
    shape = (matrices.shape[-2], *vectors.shape[1:])
    if not problems:
        return engine_of(matrices, vectors).dot(matrices, by_problem(vectors, ())).reshape(shape)
    product = np.empty(shape)
    np.matmul(matrices, by_problem(vectors, problems), out=np.asarray(by_problem(product, problems)))
    return product


def _residual(normal: Normal, block: Block, holes: np.ndarray | None) -> Float[Array, "p depth lanes"]:
    """0 in the missing cells."""
    n_classes, p = normal.mean.shape[-2:]
    shape = block.values.shape
    if n_classes > 1:
        membership = one_hot(block.classes.ravel(), n_classes).astype(normal.mean.dtype)
        residual = block.values - _times(normal.mean.mT, membership.reshape(-1, *shape[1:]))
    elif type(normal.mean) is type(block.values) is np.ndarray:  # quicker than broadcasting
        means = normal.mean.reshape(-1, p).T
        residual = means.repeat(block.weights.size // means.shape[1], 1).reshape(shape)
        np.subtract(block.values, residual, out=residual)
    else:
        residual = block.values - normal.mean.reshape(p, 1, 1)
    if holes is None:
        residual *= block.observed[:, None]
    else:
        np.asarray(residual).reshape(-1)[holes] = 0
    return residual


def _dense(engine: Engine, normal: Normal, block: Block, residual: Array, keep: Keep) -> Conditioned:
    """Invert Σ_OO within all p columns. It does not start from Ω, and so keeps its digits near a singular matrix."""
    xp = engine.xp
    p = len(residual)
    observed = block.observed.T
    weights = engine.add_up(block.weights) if keep == "sum" else None
    found = engine.solve_observed(normal.cov.reshape(-1, p, p), residual.transpose(2, 1, 0), observed, weights)
    cov = None
    if keep == "sum":
        assert found.unknown is not None
        cov = xp.tril(found.unknown.reshape(normal.cov.shape))
    elif keep == "variances":
        cov = conditional_variances(normal.cov, observed).T
    elif keep == "projectors":
        lower = normal.lower[..., None, :, :] if normal.lower.ndim > 2 else normal.lower
        precisions = found.precision.reshape(*normal.lower.shape[:-2], -1, p, p)
        cov = packed(engine.dot(lower.mT, engine.dot(precisions, lower))).mT
    filled = xp.where(block.observed[:, None], residual, found.expected.transpose(2, 1, 0))
    if keep == "nothing" and normal.cov.ndim == 2:  # a caller's own matrix may be singular, as no estimate is
        flaw = unless_singular(normal.cov, found)
        return Conditioned(filled + flaw, found.distance.T + flaw, found.logdet, None)
    return Conditioned(filled, found.distance.T, found.logdet, cov)


def _groups(engine: Engine, block: Block, kernel: Kernel) -> tuple[Lanes | Sweep, ...]:
    if kernel.groups is not None:
        return kernel.groups
    numbers = np.arange(len(block.sizes), dtype=block.columns.dtype)
    columns = block.columns[: kernel.width]
    return (Lanes.of(block.values.shape, numbers, columns, block.sizes, engine.add_up(block.weights)),)


def _weighted(inverse: Array, lanes: Lanes | Sweep) -> Array:
    return inverse if lanes.weights is None else inverse * lanes.weights


def _missing_side(
    engine: Engine, normal: Normal, block: Block, residual: Array, keep: Keep, kernel: Kernel, distances: bool
) -> Conditioned:
    """Invert Ω_MM: m³ per pattern. With g = Ωr and C = Ω_MM⁻¹, the missing cells expect −C g_M."""
    xp = engine.xp
    p, _, n_lanes = residual.shape
    shape = {"sum": normal.cov.shape, "variances": (p, n_lanes), "projectors": (p * (p + 1) // 2, n_lanes)}.get(
        keep, ()
    )
    gradient = _times(normal.precision, residual)
    filled = residual
    logdet = xp.zeros(n_lanes, residual.dtype)
    cov = xp.zeros(shape, residual.dtype)
    for lanes in _groups(engine, block, kernel):
        inverse, solution, more = lanes.solve(engine, normal.precision, gradient)
        filled = lanes.put_rows(engine, filled, -solution)
        if kernel.groups is None:
            logdet = more
        else:
            logdet[lanes.numbers] = more
        if keep == "sum":
            cov = engine.scatter_add(cov, lanes.entries, _weighted(inverse, lanes))
        elif keep == "variances":
            cov = engine.scatter_add(cov, *lanes.variances(engine, inverse, shape))
        elif keep == "projectors":
            places = engine.take(np.resize(packing(p).place, normal.cov.size), lanes.entries)
            cov = engine.scatter_add(cov, places * n_lanes + lanes.owners, inverse)
    if keep == "projectors":
        row, column, _ = packing(p)
        cov = (row == column)[:, None] - congruent(normal.whiten, by_problem(cov, normal.cov.shape[:-2]))
    logdet = logdet.reshape(*normal.cov.shape[:-2], -1) + lifted(normal.logdet)
    distance = xp.zeros(filled.shape[1:], filled.dtype)
    if distances:  # the filled row minimises rᵀΩr, so this form hardly feels its rounding
        distance = engine.add_products(filled, _times(normal.precision, filled))
    return Conditioned(filled, distance, logdet.ravel(), None if keep == "nothing" else cov)


def _observed_side(
    engine: Engine, normal: Normal, block: Block, residual: Array, keep: Keep, kernel: Kernel
) -> Conditioned:
    """Invert Σ_OO: (p − m)³ per pattern. With P that inverse, a row expects ΣPr with covariance Σ − ΣPΣ."""
    if keep in ("variances", "projectors"):  # these would cost p² times the width
        return _dense(engine, normal, block, residual, keep)
    xp = engine.xp
    p = len(residual)
    lower = normal.lower
    (lanes,) = _groups(engine, block, kernel)
    inverse, solution, logdet = lanes.solve(engine, normal.cov, residual)
    gradient = lanes.put_rows(engine, xp.zeros(residual.shape, residual.dtype), solution)
    cov = None
    if keep == "sum":
        precisions = engine.scatter_add(xp.zeros((p, p), lower.dtype), lanes.entries, _weighted(inverse, lanes))
        # The subtraction is done in whitened coordinates, where it loses half as many digits.
        known = engine.dot(engine.dot(lower.T, symmetric(precisions)), lower)
        unknown = block.weights.sum() * xp.eye(p, dtype=lower.dtype) - known
        cov = xp.tril(engine.dot(engine.dot(lower, unknown), lower.T))
    return Conditioned(_times(normal.cov, gradient), engine.add_products(residual, gradient), logdet, cov)


def _each_by_its_need(
    engine: Engine, normal: Normal, block: Block, residual: Array, keep: Keep, quick: Callable[[], Conditioned]
) -> Conditioned:
    """For an axis of problems: the quick form, and the careful form for the nearly singular ones alone."""
    assert keep != "variances"
    careful = np.asarray(normal.is_nearly_singular())
    if not careful.any():
        return quick()
    lanes = np.flatnonzero(careful.repeat(residual.shape[-1] // len(careful)))
    part = block._replace(weights=block.weights[:, lanes], observed=block.observed[:, lanes])
    better = _dense(engine, map_arrays(lambda array: array[careful], normal), part, residual[..., lanes], keep)
    found = quick()
    for target, source in zip(found[:3], better[:3], strict=True):
        np.asarray(target)[..., lanes] = source
    if keep != "nothing":
        np.asarray(found.cov)[careful] = better.cov
    return found
