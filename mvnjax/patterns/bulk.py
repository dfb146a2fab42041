"""Telling a column's bulk from its gross errors, for a model that must not be scaled by those."""

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import magnitude, ratio
from mvnjax.engines.interface import HALF
from mvnjax.engines.types import Array, Float

_INSIDE = 5  # median deviations, or 3.4 standard deviations of a normal column, within which a cell counts in full
_OUTSIDE = 10  # those from which it does not count


def bulk_shares(values: Float[Array, "*B n p"], weights: Float[Array, "*B n p"]) -> Float[Array, "*B n p"]:
    """How much each cell belongs to its column's bulk, from 1 down to 0. A missing cell has the weight 0.

    Cells equal to the median are left out of the median deviation, so that ties never make it 0.
    """
    xp = engine_of(values, weights).xp
    deviations = magnitude(values - _median(values, weights))
    usual = _median(deviations, xp.where(deviations > 0, weights, 0))
    reach = xp.where(usual > 0, ratio(xp.minimum(deviations, _OUTSIDE * usual), usual), 0)
    shares = xp.where(reach > _INSIDE, (_OUTSIDE - reach) / (_OUTSIDE - _INSIDE), 1)
    return xp.where(deviations > _OUTSIDE * usual, 0, shares)  # exactly, since a share of 1e-16 of 1e20 would tell


def _median(values: Array, weights: Array) -> Float[Array, "*B 1 p"]:
    """Midway between the low and the high median. Its derivative is that of the cells with those values."""
    engine = engine_of(values, weights)
    xp = engine.xp
    fixed = engine.constant(values)

    def total(is_chosen: Array, terms: Array) -> Array:
        return xp.where(is_chosen, terms, 0).sum(-2, keepdims=True)

    low = engine.low_median(values, weights)[..., None, :]
    is_tied = total(fixed > low, weights) > HALF * weights.sum(-2, keepdims=True)
    high = xp.where(is_tied, xp.where((fixed > low) & (weights > 0), fixed, np.inf).min(-2, keepdims=True), low)
    if xp is not np:
        low, high = (
            end + ratio(total(fixed == end, (values - fixed) * weights), total(fixed == end, weights))
            for end in (low, high)
        )
    return low / 2 + high / 2
