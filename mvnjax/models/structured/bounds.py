"""Bounds on parameters, by coordinates in which a maximum on a bound is an ordinary one.

Above a bound b the parameter is b + v², and between two it is b + w sin² v. The slope in v is 0 on a bound, and the
curvature there has the sign that makes it a strict maximum if the likelihood pushes outwards. The solver's coordinate
is v less its value at the allowed point nearest to 0, so that a far bound costs no digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mvnjax.engines.arrays import constant, on_host
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Bool, Float
from mvnjax.errors import ValidationError

_INSIDE = 1e-3  # how far a start on a bound is moved, in units of the bound, or of the width if that is less


class Bounds(NamedTuple):
    lower: Float[Array, " q"]
    upper: Float[Array, " q"]

    def check(self, start: Array, name_of: Callable[[int], str]) -> None:
        """Under a trace, what this would refuse gives the status `invalid_input`."""
        if not on_host(*self):
            return
        if not (is_open := np.asarray(self.lower < self.upper)).all():
            raise ValidationError(
                f"Each lower bound must lie below its upper one, but that of {name_of(int(is_open.argmin()))} "
                "does not. To hold a parameter, pass it in args."
            )
        if on_host(start) and (is_outside := np.asarray((start < self.lower) | (start > self.upper))).any():
            at = int(is_outside.argmax())
            raise ValidationError(
                f"The start is outside its bounds: {name_of(at)} is {start[at]:g}, and must lie from "
                f"{self.lower[at]:g} to {self.upper[at]:g}."
            )

    def parameters(self, free: Float[Array, " q"]) -> Float[Array, " q"]:
        frame = _Frame.of(self)
        arc = frame.width * jnp.sin(free) * jnp.sin(2 * frame.angle + free)
        moved = frame.anchor + frame.sign * jnp.where(frame.has_both, arc, free * (2 * frame.angle + free))
        theta = jnp.where(frame.has_any, moved, free)
        return theta + constant(jnp.clip(theta, self.lower, self.upper) - theta)

    def free(self, theta: Float[Array, " q"]) -> Float[Array, " q"]:
        """The coordinates of a start, which must have a slope and so is moved off a bound."""
        frame = _Frame.of(self)
        lower, upper = self
        is_valid = (lower <= theta) & (theta <= upper) & (lower < upper)
        inside = _INSIDE * jnp.minimum(jnp.maximum(jnp.abs(theta), 1), upper - lower)
        theta = theta + inside * (theta == lower) - inside * (theta == upper)
        gap = jnp.abs(theta - frame.bound)
        angle = jnp.where(frame.has_both, jnp.arcsin(jnp.sqrt((gap / frame.width).clip(max=1))), jnp.sqrt(gap))
        # The difference of the two angles, without cancelling.
        rise = frame.sign * (theta - frame.anchor)
        across = jnp.where(frame.has_both, frame.width * jnp.sin(angle + frame.angle), angle + frame.angle)
        free = jnp.where(frame.has_both, jnp.arcsin((rise / across).clip(-1, 1)), rise / across)
        return jnp.where(is_valid, jnp.where(frame.has_any, free, theta), np.nan)

    def reached(self, free: Array, curvatures: Array) -> Bool[Array, " q"]:
        """Which parameters are within the solver's accuracy of a bound, given each coordinate's information per row."""
        frame = _Frame.of(constant(self))
        angle = constant(free) + frame.angle
        distance = jnp.abs(jnp.where(frame.has_both, jnp.sin(2 * angle) / 2, angle)) * jnp.sqrt(
            jnp.abs(constant(curvatures))
        )
        return frame.has_any & (distance < 3 * precision_of(free.dtype).promise)

    def pressed(self, free: Array, gradient: Array, curvatures: Array) -> Bool[Array, " q"]:
        """Those of `reached` that Newton's step takes on towards the bound.

        If the likelihood has no slope at the bound, as in a standard deviation at 0, it is quartic in v. The step then
        goes a third of the way, and the maximum is strict though its curvature vanishes.
        """
        frame = _Frame.of(constant(self))
        free, gradient, curvatures = constant((free, gradient, curvatures))
        angle = free + frame.angle
        offset = jnp.where(frame.has_both, angle - np.pi / 2 * jnp.round(angle / (np.pi / 2)), angle)
        return self.reached(free, curvatures) & (curvatures > 0) & (-gradient * offset > 0.2 * curvatures * offset**2)

    def nearest(self, theta: Array) -> Array:
        """Each parameter's nearer bound."""
        return jnp.where(jnp.abs(theta - self.lower) <= jnp.abs(theta - self.upper), self.lower, self.upper)


class _Frame(NamedTuple):
    has_any: Array
    has_both: Array
    bound: Array  # b: the one nearer to 0
    sign: Array  # 1 if that is the lower
    width: Array  # w; 1 without two bounds
    anchor: Array  # the allowed point nearest to 0
    angle: Array  # its v

    @classmethod
    def of(cls, bounds: Any) -> "_Frame":
        lower, upper = bounds
        has_any = jnp.isfinite(lower) | jnp.isfinite(upper)
        has_both = jnp.isfinite(lower) & jnp.isfinite(upper)
        is_lower = jnp.abs(lower) <= jnp.abs(upper)
        bound = jnp.where(has_any, jnp.where(is_lower, lower, upper), 0)
        sign = jnp.where(is_lower, 1, -1).astype(bound.dtype)
        width = jnp.where(has_both, upper, 1) - jnp.where(has_both, lower, 0)
        anchor = constant(jnp.clip(0, lower, upper))
        gap = constant(jnp.abs(anchor - bound))
        angle = constant(jnp.where(has_both, jnp.arcsin(jnp.sqrt(gap / constant(width))), jnp.sqrt(gap)))
        follows = bound + sign * has_both * width * jnp.sin(angle) ** 2  # the anchor, but for rounding
        return cls(has_any, has_both, bound, sign, width, anchor + (follows - constant(follows)), angle)
