"""Newton's method for the parameters of Σ, with Fisher scoring where the Hessian is not positive definite."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import (
    choose,
    diagonal,
    diagonal_matrix,
    inner,
    lifted,
    magnitude,
    matvec,
    smaller,
    vecmat,
    when,
)
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Bool, Float, Int, Number, Truth
from mvnjax.likelihood.status import Status
from mvnjax.models.trials.repeated.likelihood import Pass, evaluate
from mvnjax.models.trials.repeated.structures import Form
from mvnjax.models.trials.repeated.subjects import Subjects
from mvnjax.solvers.drive import advance
from mvnjax.solvers.stopping import Evidence

MOST_PASSES = 200
_TOL = 1e-7  # of Newton's step, which is then taken too and leaves an error of about its square
_FAR = 0.3  # beyond this distance Fisher's step is the better one
_SINGULAR = 1e10  # an inflation at which the Hessian has too few digits left
_OUT_OF_RANGE, _NO_BETTER = 0.7, 1 / 3  # what a step is cut to


class Search(NamedTuple):
    theta: Float[Array, "*B q"]  # the best so far
    deviance: Float[Array, "*B"]
    inflation: Float[Array, "*B"]
    distance: Float[Array, "*B"]  # the root mean square over subjects of the whitened change of Σ_OO in a whole step
    is_newton: Truth
    step: Float[Array, "*B q"]  # to where the next pass looks
    idle: Int[Array, "*B"]
    n_iter: Int[Array, "*B"]
    status: Status


def solve(
    groups: tuple[Subjects, ...], form: Form, reml: bool, near: Float[Array, "*B q"] | None = None, tol: float = _TOL
) -> Search:
    """From a guess, or from parameters that are `near` the maximum."""
    engine = engine_of(groups[0].values)
    xp = engine.xp
    p = groups[0].values.shape[-2]
    n = sum(group.size() for group in groups)
    start = xp.concatenate([form.start(group.first_guess()) for group in groups]) if near is None else near
    precision = precision_of(start.dtype)
    precision = precision._replace(singular=min(precision.singular, _SINGULAR))
    rounding = 4 * np.finfo(start.dtype).eps * n * p

    def iterate(old: Search) -> Search:
        theta = old.theta + old.step
        found = evaluate(groups, form, reml, theta)
        is_near = (old.distance < _FAR) | (near is not None) | (old.n_iter >= form.most_scoring_steps)
        step, distance, is_newton = _step(found, n, is_near)
        step = step * lifted(smaller(1, p**0.5 / distance))

        # A gain below the deviance's rounding error says nothing, and then the distance decides.
        gain = old.deviance - found.deviance
        noise = rounding * smaller(found.inflation + 4, precision.suspect)
        is_finite = magnitude(found.deviance + distance) < np.inf
        is_accepted = is_finite & ((gain > noise) | ((gain > -noise) & (distance < old.distance)))
        is_progress = is_accepted & ((gain > noise) | (distance < old.distance / 2))

        moved = Search(
            theta, found.deviance, found.inflation, distance, is_newton, step, old.idle, old.n_iter, old.status
        )
        cut = old._replace(step=old.step * lifted(choose(is_finite, _NO_BETTER, _OUT_OF_RANGE)))
        new = choose(is_accepted, moved, cut)
        new = new._replace(idle=choose(is_progress, 0, old.idle + is_finite), n_iter=old.n_iter + 1)
        # Only Newton's step measures the way to a strict maximum.
        known = choose(new.is_newton, new.distance, np.inf)
        evidence = Evidence(magnitude(new.deviance) < np.inf, new.inflation, known, known, new.idle)
        return new._replace(status=evidence.verdict(precision, tol, new.n_iter >= MOST_PASSES))

    far = start[..., 0] * 0 + np.inf
    count = xp.zeros(far.shape, np.int32)
    first = Search(
        theta=start,
        deviance=far,
        inflation=xp.ones_like(far),
        distance=far,
        is_newton=count > 0,
        step=0 * start,
        idle=count,
        n_iter=count,
        status=Status.running,
    )
    last = advance(engine, iterate, first)
    return last._replace(theta=choose(last.status == Status.converged, last.theta + last.step, last.theta))


def inverse_root(found: Pass, margin: float = 0.0) -> Float[Array, "*B q q"]:
    """R with RᵀR the inverse of the Hessian less `margin` times Fisher's matrix; NaN unless that is definite."""
    held = diagonal_matrix(unused(found).astype(found.fisher.dtype))  # a unit curvature keeps those where they are
    return engine_of(found.hessian).cholesky(found.hessian - margin * found.fisher + held)[1]


def parameter_errors(found: Pass, converged: Truth) -> Float[Array, " q"]:
    """From the covariance 2H⁻¹; NaN if the fit did not converge, and for a parameter that nothing depends on."""
    xp = engine_of(found.hessian).xp
    harmless = found._replace(
        hessian=xp.where(converged, found.hessian, np.eye(len(found.gradient), dtype=found.hessian.dtype))
    )
    return xp.where(converged & ~unused(found), xp.sqrt(2 * (inverse_root(harmless) ** 2).sum(0)), np.nan)


def unused(found: Pass) -> Bool[Array, "*B q"]:
    """The parameters that no subject's likelihood depends on."""
    return (diagonal(found.fisher) == 0) & (diagonal(found.hessian) == 0)


def _step(found: Pass, n: Number, is_near: Truth) -> tuple[Array, Array, Truth]:
    """The step −H⁻¹g, its distance √(stepᵀ Fisher step / n), and whether H was the Hessian and not Fisher's matrix."""
    engine = engine_of(found.fisher)
    margin = float(np.finfo(found.fisher.dtype).eps) ** 0.5
    newton_root = inverse_root(found, margin)
    is_newton = is_near & engine.xp.isfinite(newton_root).all((-2, -1))
    scales = diagonal(found.fisher)
    damped_fisher = found.fisher + diagonal_matrix(margin * scales + (scales == 0))
    root = when(~is_newton, lambda: engine.cholesky(damped_fisher)[1], newton_root)
    step = -vecmat(matvec(root, found.gradient), root)
    distance = (magnitude(inner(step, matvec(found.fisher, step))) / n) ** 0.5
    return step, distance, is_newton
