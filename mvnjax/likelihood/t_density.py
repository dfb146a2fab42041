"""Student's t as a function of τ = 1/ν, so that the normal is the ordinary end τ = 0.

A row with k observed cells at the squared distance d has the log density

    g_k(τ) − (1 + kτ) A(d, τ) / 2 − log|Σ_OO| / 2 − k log(2π) / 2,

where g_k = log Γ((ν + k)/2) − log Γ(ν/2) − k log(ν/2) / 2 and A = log(1 + τd) / τ.
"""

import math
from functools import lru_cache

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import choose, dot, lifted, namespace, when
from mvnjax.engines.types import Array, Float, Number

_SHIFT = 32  # g₁ is found at ν plus this, where its series is exact to rounding
_SERIES = np.array([0, -1 / 4, 0, 1 / 24, 0, -1 / 20, 0, 17 / 112, 0, -31 / 36])  # of g₁, in τ

Expansion = Float[Array, "3 *shape"]
"""A function of τ, with its first and second derivative."""


def row_weight(distance: Array, count: Array, tail: Array) -> Array:
    """(ν + k) / (ν + d), the weight of a row in the expected sums."""
    return (1 + count * tail) / (1 + distance * tail)


def log_densities(distance: Array, logdet: Array, counts: Array, p: int, nu: Number | None = None) -> Array:
    """Of rows with these `counts` of their p cells observed: the normal's, or with `nu` the t's."""
    shared = -(logdet + counts * math.log(2 * math.pi)) / 2
    if nu is None:
        return shared - distance / 2
    engine = engine_of(distance, nu)
    tail = engine.xp.asarray(1 / nu, distance.dtype)
    constants = engine.take(log_constants(tail, p)[0], counts.astype(np.int32))
    return shared + constants + log_kernels(engine.xp.asarray(distance), counts, tail)[0]


def log_constants(tail: Float[Array, "*B"], p: int) -> Expansion:
    """g_k for k from 0 to p, on a last axis. It uses g_(k+2) = g_k + log(1 + kτ)."""
    xp = namespace(tail)
    tail = tail[..., None]
    uses, is_odd, series = (part.astype(tail.dtype) for part in _recurrence(p))
    j = np.arange(len(uses), dtype=tail.dtype).reshape((1,) * (tail.ndim - 1) + (-1,))
    rate = j / (1 + j * tail)
    shrinking = 1 / (1 + _SHIFT * tail)
    powers = xp.concatenate([xp.ones_like(tail), xp.cumprod(xp.repeat(tail * shrinking, len(series) - 1, -1), -1)], -1)
    value, slope, curvature = xp.split(dot(powers, series), 3, -1)
    first = [value, slope * shrinking**2, (curvature * shrinking - 2 * _SHIFT * slope) * shrinking**3]
    logs = xp.stack([xp.log1p(j * tail), rate, -rate * rate])
    return dot(logs, uses) + dot(xp.stack(first), is_odd)


@lru_cache(maxsize=16)
def _recurrence(p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How often g_k holds each log(1 + jτ); whether it holds g₁'s series; and that series with its derivatives."""
    j = np.arange(max(p, _SHIFT) + 1)[:, None]
    k = np.arange(p + 1)
    in_first = np.where(j < _SHIFT, (-1.0) ** j, (j == _SHIFT) / 2)
    series = [np.pad(np.polynomial.polynomial.polyder(_SERIES, order), (0, order)) for order in range(3)]
    return ((j < k) & ((k - j) % 2 == 0)) + in_first * (k % 2), k[None] % 2, np.transpose(series)


def log_kernels(distance: Float[Array, "*B n"], count: Float[Array, "*B n"], tail: Float[Array, "*B"]) -> Expansion:
    """−(1 + kτ) A / 2 for each row."""
    value, slope, curvature = _damped_distances(distance, tail)
    power = 1 + count * lifted(tail)
    parts = [power * value, count * value + power * slope, 2 * count * slope + power * curvature]
    return namespace(value).stack(parts) / -2


def _damped_distances(distance: Array, tail: Array) -> Expansion:
    """A. For a small τd its closed form cancels, and its series takes over."""
    xp = namespace(distance, tail)
    reach = float(np.finfo(distance.dtype).eps) ** 0.125
    product = distance * lifted(tail)
    is_small = (product < reach) & lifted(tail < reach)
    safe = lifted(choose(tail > 0, tail, 1))
    value = xp.log1p(safe * distance) / safe
    limited = distance / (1 + safe * distance)
    slope = (limited - value) / safe
    closed = xp.stack([value, slope, -(limited * limited + 2 * slope) / safe])

    def with_series() -> Array:
        near = xp.where(is_small, distance, 0)
        small = xp.where(is_small, product, 0)
        terms = [np.polynomial.polynomial.polyder((-1.0) ** np.arange(10) / np.arange(1, 11), m) for m in range(3)]
        series = [near ** (m + 1) * xp.polyval(terms[m][::-1].astype(near.dtype), small) for m in range(3)]
        return xp.where(is_small[None], xp.stack(series), closed)

    return when((tail < reach).any(), with_series, closed)
