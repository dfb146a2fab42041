"""Whether a point with no slope is a strict maximum, from the observed information there."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import choose, diagonal, diagonal_matrix, dot, inner, larger, magnitude, vecmat
from mvnjax.engines.precision import precision_of
from mvnjax.engines.sparse import inverse_root
from mvnjax.engines.types import Array, Number, Truth
from mvnjax.inference.spread import Spread
from mvnjax.likelihood.status import Status, first_that_holds
from mvnjax.models.structured.problem import Scored, StructuredProblem

_RANK = 300  # roundings; with less of its diagonal left, Fisher's matrix is singular
_NEARLY_LEVEL = 1e-3  # a whitened gradient at which a solver that stopped short has all but arrived
_STEADY = 0.1  # the most that Newton's step may change a curvature


class Verdict(NamedTuple):
    status: Status
    spread: Spread  # the inverse of the observed information; harmless numbers if the status is not `converged`


def judge(
    problem: StructuredProblem,
    theta: Array,
    found: Scored,
    hessian: Array,
    status: Status,
    tol: Number,
    held: Array | None = None,
) -> Verdict:
    """The solver's `status`, corrected, with any parameters `held` apart. No test here depends on their units."""
    engine = engine_of(theta, hessian)
    xp = engine.xp
    promise = precision_of(theta.dtype).promise
    if held is not None:
        identity = np.eye(len(theta), dtype=theta.dtype)
        hessian, fisher = (xp.where(held | held[:, None], identity, part) for part in (hessian, found.fisher))
        found = found._replace(gradient=xp.where(held, 0, found.gradient), fisher=fisher)
    theta, found, fixed = engine.constant((theta, found, hessian))
    fisher = found.fisher
    sizes = xp.maximum(magnitude(diagonal(fixed)), diagonal(fisher))
    sizes = diagonal_matrix(xp.where(sizes > 0, sizes, 1))

    def is_definite(matrix: Array) -> Truth:
        return xp.isfinite(inverse_root(matrix)[-1, -1])

    # Fisher's matrix is exact to rounding, but the Hessian only as far as the gradient is 0. So the first decides
    # whether the moments tell the parameters apart, and the second what share of that the holes leave.
    has_rank = is_definite(fisher - _RANK * np.finfo(theta.dtype).eps * diagonal_matrix(diagonal(fisher)))
    is_strict = is_definite(fixed - promise * (fisher + 3 * ~has_rank * sizes))
    is_saddle = ~is_definite(fixed + 10 * promise * (fisher + sizes))
    root = inverse_root(xp.where(is_strict, hessian, np.eye(len(theta), dtype=theta.dtype)))

    step = engine.constant(vecmat(dot(root, found.gradient), root))
    distance = magnitude(inner(step, dot(fisher, step))) ** 0.5
    # A parameter that runs off for ever, as the logarithm of a vanishing variance does, has a step that stays large.
    slopes = engine.constant(problem.rescaled(found.slopes))
    form = engine.constant(problem.model.form)
    bends = engine.stack(2, lambda j: form.bends(theta + j.astype(theta.dtype) * step, slopes))
    runs_off = (magnitude(bends[1] - bends[0]) > _STEADY * diagonal(sizes)).any()

    has_ended = status == Status.converged
    is_level = (magnitude(found.gradient) < _NEARLY_LEVEL * diagonal(sizes) ** 0.5).all()
    stopped_short = ((status == Status.stalled) | (status == Status.max_iter)) & is_level
    corrected = first_that_holds(
        (has_ended & is_saddle, Status.saddle),
        (has_ended & ~is_strict, Status.unidentified),
        (stopped_short & ~has_rank, Status.unidentified),
        ((has_ended | stopped_short) & is_strict & runs_off, Status.unidentified),
        (has_ended & (distance > larger(promise, 10 * tol)), Status.stalled),
        otherwise=status,
    )
    root = choose(corrected == Status.converged, root, np.eye(len(theta), dtype=theta.dtype))
    return Verdict(corrected, Spread(root.T / problem.weight**0.5))
