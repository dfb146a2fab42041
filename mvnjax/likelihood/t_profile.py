"""The best degrees of freedom for the rows' distances, which each pass of the t finds anew.

Under a ridge an offset λ ≥ 0 is added to each distance, and λ/2 to each log density. That sum is least where the rows'
mean weight is 1, as it is at any maximum without a ridge. With λ there, a fit gains nothing from lowering ν to undo
the prior.
"""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import NUMPY, engine_of
from mvnjax.engines.arrays import inner, lifted, magnitude, namespace, ratio, when
from mvnjax.engines.types import Array, Float, Number, Truth
from mvnjax.likelihood.t_density import Expansion, log_constants, log_kernels

_FIRST_TAIL = 0.2
_MOST_STEPS = 60


class _Bracket(NamedTuple):
    tail: Array
    offset: Array
    low: Array
    high: Array
    change: Array
    steps: Array


class Distances(NamedTuple):
    """All that the likelihood of τ = 1/ν needs of the rows."""

    distance: Float[Array, "*B n"]
    n_cells: Float[Array, "*B n"]
    weight: Float[Array, "*B n"]
    by_count: Float[Array, "*B p+1"]  # the weight of the rows with each count

    def loglik(self, tail: Float[Array, "*B"], offset: Number = 0) -> Expansion:
        """The log likelihood at the distances plus the offset, without the terms in |Σ_OO|, 2π and λ/2."""
        constants = log_constants(tail, self.by_count.shape[-1] - 1)
        kernels = log_kernels(self.distance + lifted(offset), self.n_cells, tail)
        return inner(constants, self.by_count[None]) + inner(kernels, self.weight[None])

    def best(self, held_tail: Array | None, has_offset: Truth) -> tuple[Float[Array, "*B"], Float[Array, "*B"]]:
        """τ and λ: the τ in [0, 1] of highest likelihood unless it is held, and the λ that goes with it."""
        engine = engine_of(*self)
        xp = engine.xp
        fixed = engine.constant(self)
        if held_tail is None:
            tail, offset = fixed._search(has_offset)
        else:
            tail = held_tail
            offset = 0 * fixed.by_count[..., 0]
        offset = fixed._best_offset(engine.constant(tail), offset, has_offset)
        is_free = (tail > 0) & (tail < 1) & (held_tail is None)
        has_offset = offset > 0
        for _ in range(0 if engine is NUMPY else 2):  # two more of Newton's steps carry the first three derivatives
            excess, by_offset, by_tail = xp.where(has_offset, self._excess_weight(tail, offset), 0)
            if held_tail is None:
                _, slope, curvature = self.loglik(tail, offset)
                coupling = ratio(excess + tail * by_tail, 2 * by_offset)
                slope = xp.where(is_free, slope + coupling * excess, 0)
                step = -slope / xp.where(is_free, curvature + coupling * by_tail, 1)
                tail = tail + step
                excess = excess + by_tail * step
            offset = offset - ratio(excess, by_offset)
        return tail if held_tail is not None else xp.clip(tail, 0, 1), offset

    def _search(self, has_offset: Truth) -> tuple[Array, Array]:
        """τ by Newton's method within a bracket, and the λ of its last step."""
        engine = engine_of(*self)
        xp = engine.xp
        tol = self._tolerance

        def step(old: _Bracket) -> _Bracket:
            offset = self._best_offset(old.tail, old.offset, has_offset)
            _, slope, curvature = self.loglik(old.tail, offset)
            curvature = curvature + when(offset > 0, lambda: self._offsets_curvature(old.tail, offset), 0 * offset)
            low = xp.where(slope > 0, old.tail, old.low)
            high = xp.where(slope > 0, old.high, old.tail)
            tail = xp.clip(old.tail + xp.where(curvature < 0, -slope / curvature, xp.sign(slope)), 0, 1)
            is_inside = ((low < tail) & (tail < high)) | (magnitude(tail - old.tail) <= tol * old.tail)
            tail = xp.where(is_inside, tail, (xp.maximum(low, 0) + xp.minimum(high, 1)) / 2)
            return _Bracket(tail, offset, low, high, magnitude(tail - old.tail), old.steps + 1)

        def is_open(now: _Bracket) -> Array:
            return (now.change > tol * now.tail) & (now.steps < _MOST_STEPS)

        zero = 0 * self.by_count[..., 0]
        return engine.repeat(is_open, step, _Bracket(zero + _FIRST_TAIL, zero, zero - 1, zero + 2, zero + 1, zero))[:2]

    def _best_offset(self, tail: Array, start: Array, has_offset: Truth) -> Array:
        """The λ ≥ 0 with the mean weight nearest to 1. The excess is convex in λ, so Newton's method needs no guard."""
        engine = engine_of(*self)

        def step(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            offset, _, steps = old
            excess, by_offset, _ = self._excess_weight(tail, offset)
            new = engine.xp.maximum(offset - ratio(excess, by_offset), 0)
            return new, magnitude(new - offset), steps + 1

        def is_open(now: tuple[Array, Array, Array]) -> Array:
            offset, change, steps = now
            return has_offset & (change > self._tolerance * (1 + offset)) & (steps < _MOST_STEPS)

        return engine.repeat(is_open, step, (start, start + 1, 0 * start))[0]

    def _excess_weight(self, tail: Array, offset: Array) -> Float[Array, "3 *B"]:
        """Σ (u − 1) / τ over the rows' weights u, and its derivatives in λ and in τ."""
        distance = self.distance + lifted(offset)
        tail = lifted(tail)
        shrinking = 1 / (1 + tail * distance)
        excess = (self.n_cells - distance) * shrinking
        terms = [excess, -(1 + tail * self.n_cells) * shrinking**2, -excess * (distance * shrinking)]
        return inner(namespace(excess).stack(terms), self.weight[None])

    def _offsets_curvature(self, tail: Array, offset: Array) -> Array:
        """What the second derivative in τ gains because λ follows τ."""
        _, by_offset, by_tail = self._excess_weight(tail, offset)
        return tail * by_tail**2 / (2 * by_offset)

    @property
    def _tolerance(self) -> float:
        return 0.1 * float(np.finfo(self.distance.dtype).eps) ** 0.5
