"""The line-search secant method of Dennis and Schnabel (1983), step for step as R's `nlm` takes it.

docs/methods.md lists the steps. Nothing here knows the objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mvnjax.engines import xla
from mvnjax.engines.arrays import choose, dot
from mvnjax.engines.types import Array, Bool, Float, Int
from mvnjax.solvers.bfgs import bfgs_update

RUNNING = 0
NOT_FINITE = -1
STOP_CODES = {
    1: "The relative gradient is near zero, so this is probably a solution.",
    2: "Successive iterates are within steptol, so this is probably a solution.",
    3: "The last line search found no lower point: this is roughly a solution, or steptol is too small.",
    4: "The iteration limit was reached.",
    5: "Five steps in a row were as long as stepmax: the objective is unbounded, or stepmax is too small.",
}
_EPS = np.finfo(np.float64).eps


class Objective(NamedTuple):
    value: Callable[[Float[Array, " q"]], Float[Array, ""]]
    at_once: int  # how many probes fit in the memory budget

    def values(self, probes: Callable[[Array], Array], count: int) -> Float[Array, " count"]:
        """The value at `probes(i)` for each i, vectorised over equal batches."""
        n_batches = -(-count // self.at_once)
        size = -(-count // n_batches)
        numbers = np.minimum(np.arange(n_batches * size), count - 1)
        return lax.map(lambda i: self.value(probes(i)), numbers, batch_size=size)[:count]


class Search(NamedTuple):
    x: Float[Array, " q"]
    value: Float[Array, ""]
    gradient: Float[Array, " q"]  # from before the step, until `advance` renews it
    step: Float[Array, " q"]  # that led to x; zero at the start and after a failed line search
    step_image: Float[Array, " q"]  # H · step
    inverse_hessian: Float[Array, "q q"]
    typsize: Float[Array, " q"]
    stepmax: Float[Array, ""]
    scaled: Bool[Array, ""]  # H has had its first scaling
    central: Bool[Array, ""]
    long_steps: Int[Array, ""]  # in a row
    iteration: Int[Array, ""]
    code: Int[Array, ""]

    @property
    def size(self) -> Float[Array, " q"]:
        return jnp.maximum(jnp.abs(self.x), self.typsize)


def begin(options: Any, objective: Objective, x: Float[Array, " q"]) -> Search:
    typsize = jnp.broadcast_to(jnp.asarray(options.typsize, x.dtype), x.shape)
    default = jnp.maximum(1000 * jnp.linalg.norm(x / typsize), 1000)
    stepmax = default if options.stepmax is None else jnp.asarray(options.stepmax, x.dtype)
    zero = jnp.zeros_like(x)
    no = jnp.asarray(False)
    none = jnp.zeros((), np.int32)
    return Search(
        x,
        objective.value(x),
        zero,
        zero,
        zero,
        jnp.diag(typsize**2),
        typsize,
        stepmax,
        no,
        no,
        none,
        none,
        none,
    )


def differences(options: Any, objective: Objective, search: Search, entries: Int[Array, " k"]) -> Float[Array, " k"]:
    """Some entries of the gradient, by forward or central differences."""
    noise = _noise(options)
    numbers = jnp.arange(len(search.x))
    steps = search.size * jnp.where(search.central, noise ** (1 / 3), jnp.sqrt(noise))

    def probe(side: Array, values: Array) -> Array:
        signed = (1 - 2 * side) * steps
        found = objective.values(lambda j: search.x + jnp.where(numbers == entries[j], signed, 0), len(entries))
        return jnp.asarray(values).at[side].set(found)

    ahead, behind = lax.fori_loop(0, 1 + search.central, probe, jnp.full((2, len(entries)), search.value))
    return (ahead - behind) / (steps[entries] * (1 + search.central))


def advance(options: Any, objective: Objective, search: Search, gradient: Float[Array, " q"]) -> Search:
    """Given the `differences` at x, test for the end, and otherwise update H and search along a line."""
    moved = (search.step != 0).any()
    retrying = search.central & ~moved
    slope = (jnp.abs(gradient) * search.size).max() / jnp.maximum(jnp.abs(search.value), options.fscale)
    endings = {
        NOT_FINITE: ~jnp.isfinite(search.value + gradient.sum()),
        1: (slope <= options.gradtol) & ~retrying,
        2: ((jnp.abs(search.step) / search.size).max() <= options.steptol) & (search.iteration > 0) & ~retrying,
        4: (search.iteration >= options.iterlim) & ~retrying,
        5: (search.long_steps >= 5) & ~retrying,
    }
    code = jnp.select(list(endings.values()), list(endings), RUNNING).astype(np.int32)
    search = _learn(search, gradient, moved, _noise(options))._replace(
        gradient=gradient, code=code, iteration=search.iteration + ((code == RUNNING) & ~retrying)
    )
    return xla.switch(code == RUNNING, [lambda: search, lambda: _move(options, objective, search)])


def hessian_row(options: Any, objective: Objective, search: Search, i: Array) -> Float[Array, " q"]:
    """Row i of the Hessian by forward differences, with R's steps."""
    x = search.x
    q = len(search.x)
    steps = (x + jnp.maximum(x, search.typsize) * _noise(options) ** (1 / 3)) - x

    def moved(j: Array) -> Array:
        return jnp.where(jnp.arange(q) == j % q, steps, 0)

    single, double = objective.values(lambda j: x + moved(j) + (j >= q) * moved(i), 2 * q).reshape(2, q)
    return ((search.value - single[i]) + (double - single)) / (steps[i] * steps)


def _noise(options: Any) -> Array:
    """η, the relative accuracy of the objective."""
    return jnp.maximum(10.0 ** -jnp.asarray(options.ndigit, float), _EPS)


def _learn(search: Search, gradient: Array, moved: Array, noise: Array) -> Search:
    """The secant update, kept on H⁻¹, which spares the triangular solves of R's factored H."""
    step = search.step
    change = gradient - search.gradient
    curvature = dot(step, change)
    usable = moved & (curvature >= _EPS**0.5 * jnp.linalg.norm(step) * jnp.linalg.norm(change)) & (curvature > 0)
    scale = jnp.where(usable & ~search.scaled, curvature / dot(step, search.step_image), 1)
    size = jnp.maximum(jnp.abs(gradient), jnp.abs(search.gradient))
    news = (jnp.abs(change - scale * search.step_image) >= jnp.sqrt(noise) * size).any()
    inverse_hessian = bfgs_update(search.inverse_hessian / scale, *choose(usable & news, (step, change), (0, 0)))
    return search._replace(inverse_hessian=inverse_hessian, scaled=search.scaled | usable)


def _move(options: Any, objective: Objective, search: Search) -> Search:
    direction = -dot(search.inverse_hessian, search.gradient)
    length = jnp.linalg.norm(direction / search.typsize)
    shortening = jnp.minimum(1, search.stepmax / length)
    direction = direction * shortening
    shortest = options.steptol / (jnp.abs(direction) / search.size).max()
    share, value, found = _backtrack(objective, search, direction, shortest)
    x = search.x + share * direction
    is_long = (share == 1) & (length * shortening > 0.99 * search.stepmax)
    success = search._replace(
        x=x,
        value=value,
        step=x - search.x,
        step_image=-share * shortening * search.gradient,
        long_steps=jnp.where(is_long, search.long_steps + 1, 0),
    )
    code = jnp.where(search.central, 3, RUNNING).astype(np.int32)
    failure = search._replace(step=jnp.zeros_like(x), central=jnp.asarray(True), code=code)
    return choose(found & (x != search.x).any(), success, failure)


class _Trial(NamedTuple):
    share: Array  # λ
    value: Array
    last_share: Array
    last_value: Array  # not finite before a first cut
    found: Array
    done: Array


def _backtrack(objective: Objective, search: Search, direction: Array, shortest: Array) -> tuple[Array, ...]:
    slope = dot(search.gradient, direction)
    start = search.value

    def attempt(trial: _Trial) -> _Trial:
        share = trial.share
        last = trial.last_share
        value = objective.value(search.x + share * direction)
        found = value <= start + 1e-4 * share * slope
        done = found | ~(share >= shortest) | (share == 0)

        # This is the quadratic's minimum only at λ = 1, but R uses it at every first cut.
        first_cut = -share * slope / (2 * (value - start - slope))
        now = (value - start - share * slope) / share**2
        before = (trial.last_value - start - last * slope) / last**2
        cubic = (now - before) / (share - last)
        square = (before * share - now * last) / (share - last)
        discriminant = square**2 - 3 * cubic * slope
        later_cut = jnp.fmin((jnp.sqrt(discriminant) - square) / (3 * cubic), share / 2)
        # After a huge value, rounding can lose the slope. R then takes the cubic's other root, which is 0.
        later_cut = jnp.where((cubic > 0) & (discriminant <= square**2), 0, later_cut)
        cut = jnp.where(jnp.isfinite(trial.last_value), later_cut, first_cut)
        cut = jnp.where(jnp.isfinite(value), jnp.fmax(cut, share / 10), share / 10)
        return _Trial(jnp.where(done, share, cut), value, share, value, found, done)

    one = jnp.ones_like(start)
    no = jnp.asarray(False)
    trial = xla.repeat(lambda trial: ~trial.done, attempt, _Trial(one, start, one, one * np.inf, no, no))
    return trial.share, trial.value, trial.found
