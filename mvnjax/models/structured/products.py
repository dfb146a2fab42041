"""The information of a structured model row by row, for when the free model's is too large or does not apply.

With a_k and B_k the derivatives of a row's moments in θ_k, and v_k = a_k + B_k u, the row adds

    observed   v_kᵀP v_l − tr(PB_k PB_l) / 2          score   a_kᵀu + (uᵀB_k u − tr PB_k) / 2
    expected   a_kᵀP a_l + tr(PB_k PB_l) / 2
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import diagonal, dot, flat, indicator
from mvnjax.engines.trees import map_arrays
from mvnjax.engines.types import Array, Float
from mvnjax.likelihood.information import WEIGHT_POWERS
from mvnjax.models.structured.form import Implied
from mvnjax.patterns.columns import Rows

_STRIP_FLOATS = 2**21


class Products(NamedTuple):
    gradient: Float[Array, " q"]
    observed: Float[Array, "q q"]
    expected: Float[Array, "q q"]


def sum_over_rows(kind: str, rows: Rows, moments: Implied, jacobian: Implied) -> Float[Array, "q q"]:
    """An information, or the products of the scores that a sandwich of this kind needs."""
    if kind not in WEIGHT_POWERS:
        return getattr(products_over_rows(rows, moments, jacobian), kind)
    scores = scores_of_rows(rows._replace(weights=indicator(rows.weights > 0, rows.weights.dtype)), moments, jacobian)
    return dot(scores.T * rows.weights ** WEIGHT_POWERS[kind], scores)


def products_over_rows(rows: Rows, moments: Implied, jacobian: Implied) -> Products:
    engine = engine_of(*rows, *moments)
    q = jacobian.mean.shape[1]
    count, strip = _in_strips(rows, moments, jacobian)
    if count == 1:
        return _of_strip(rows, moments, jacobian)

    def add(number: Array, total: Products) -> Products:
        return map_arrays(engine.xp.add, total, _of_strip(*strip(number)))

    zero = 0 * (moments.mean[0, 0] + rows.weights[0])
    return engine.loop(count, add, Products(np.zeros(q, zero.dtype) + zero, *np.zeros((2, q, q), zero.dtype) + zero))


def scores_of_rows(rows: Rows, moments: Implied, jacobian: Implied) -> Float[Array, "n q"]:
    """Each times its row's weight."""

    def of_strip(rows: Rows, moments: Implied, jacobian: Implied) -> Array:
        return _Derivatives.of(rows, moments, jacobian).scores * rows.weights[:, None]

    count, strip = _in_strips(rows, moments, jacobian)
    if count == 1:
        return of_strip(rows, moments, jacobian)
    scores = engine_of(*rows, *moments).stack(count, lambda number: of_strip(*strip(number)))
    return scores.reshape(-1, scores.shape[-1])[: len(rows.weights)]


def _in_strips(rows: Rows, moments: Implied, jacobian: Implied) -> tuple[int, Callable[[Array], Any]]:
    """How many strips of rows keep the memory near the Jacobian's, and a function that gives each one's arguments."""
    engine = engine_of(*rows, *moments)
    n, p = rows.values.shape
    q = jacobian.mean.shape[1]
    count = -(-n * q * p * p // max(_STRIP_FLOATS, q * p * p))

    def cut(array: Array) -> Array:
        if len(array) == 1:
            return array[None]
        padded = engine.xp.pad(array, [(0, -n % count)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(count, -1, *array.shape[1:])

    strips = map_arrays(cut, (rows, moments, jacobian)) if count > 1 else None

    def strip(number: Array) -> Any:
        return map_arrays(lambda array: array[0] if len(array) == 1 else engine.row_of(array, number), strips)

    return count, strip


class _Derivatives(NamedTuple):
    precision: Float[Array, "n p p"]  # P
    moved: Float[Array, "n q p"]  # v
    turned: Float[Array, "n q p p"]  # BP
    scores: Float[Array, "n q"]

    @classmethod
    def of(cls, rows: Rows, moments: Implied, jacobian: Implied) -> "_Derivatives":
        engine = engine_of(*rows, *moments)
        by_mean, by_cov = jacobian
        n, p = rows.values.shape
        q = by_mean.shape[1]
        observed = rows.observed & (rows.weights > 0)[:, None]
        residual = engine.xp.where(observed, rows.values - moments.mean, 0)
        precision, solved, *_ = engine.solve_observed(moments.cov, residual[:, None], observed)
        pulled = dot(by_cov.reshape(-1, q * p, p), solved.mT).reshape(n, q, p)  # Bu
        turned = dot(by_cov.reshape(-1, q * p, p), precision).reshape(n, q, p, p)
        scores = ((by_mean + pulled / 2) * solved).sum(-1) - diagonal(turned).sum(-1) / 2
        return cls(precision, by_mean + pulled, turned, scores)


def _of_strip(rows: Rows, moments: Implied, jacobian: Implied) -> Products:
    xp = engine_of(*rows, *moments).xp
    by_mean, by_cov = jacobian
    precision, moved, turned, scores = _Derivatives.of(rows, moments, jacobian)
    n, q, p = moved.shape

    def weighted(a: Float[Array, "n q i"], b: Float[Array, "#n q i"]) -> Float[Array, "q q"]:
        a, b = (
            xp.broadcast_to(part, a.shape).swapaxes(0, 1).reshape(q, -1)
            for part in (a * rows.weights[:, None, None], b)
        )
        return dot(a, b.T)

    if len(by_cov) == 1:
        squeezed = dot(
            (precision * rows.weights[:, None, None]).reshape(n * p, p).T, turned.swapaxes(0, 1).reshape(q, -1, p)
        )
        traces = dot(flat(squeezed), flat(by_cov[0]).T) / 2
    else:
        traces = weighted(flat(turned), flat(turned.mT)) / 2
    return Products(
        dot(rows.weights, scores),
        weighted(dot(moved, precision), moved) - traces,
        weighted(dot(by_mean, precision), by_mean) + traces,
    )
