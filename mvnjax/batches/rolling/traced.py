"""A table's windows inside a JAX program: one after another on a CPU, and many side by side on an accelerator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvnjax.batches.rolling.windows import LEAST_SHARE, STALE, Rule
from mvnjax.engines import xla
from mvnjax.engines.arrays import dot
from mvnjax.engines.modes import in_any_mode
from mvnjax.engines.preferences import preferences
from mvnjax.engines.types import Array
from mvnjax.errors import ValidationError
from mvnjax.functional.implicit import KEEP_MAXIMUM, maximise
from mvnjax.functional.prepare import as_floats, as_table, make_blocks
from mvnjax.likelihood.normal import NormalModel
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.solvers.interface import Outcome, as_ridge


@in_any_mode()
def fit_traced(x: Any, mask: Any, rule: Rule, model: NormalModel, ridge: Any) -> tuple[NormalModel, Outcome]:
    table, observed, dtype = as_table(x, mask=mask)
    if isinstance(ridge, str):
        as_ridge(ridge)
    if np.ndim(ridge):
        raise ValidationError("ridge must be one number. Use vmap to fit with several.")
    values = jnp.where(observed, jnp.asarray(table.values, dtype), 0)
    model = dataclasses.replace(model, ridge=as_floats(ridge, dtype), drops_degenerate=True)
    halflife = None if rule.halflife is None else as_floats(rule.halflife, dtype)
    found = xla.compile(_windows, ("rule",))(values, observed, halflife, model, rule=rule._replace(halflife=None))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, found.loglik.shape), model), found


def _windows(values: Array, observed: Array, halflife: Array | None, model: NormalModel, rule: Rule) -> Outcome:
    n = len(values)
    length = min(rule.window or n, n)

    def one(end: Array) -> Outcome:
        start = jnp.maximum(end + 1 - length, 0)
        cells, seen = (lax.dynamic_slice_in_dim(part, start, length) for part in (values, observed))
        ages = end - start - np.arange(length, dtype=np.int32)
        seen &= (ages >= 0)[:, None]
        is_live = seen.sum(0) >= rule.min_periods
        weights = None
        if halflife is not None:
            weights = jnp.where(ages >= 0, jnp.exp2(-ages.clip(0).astype(values.dtype) / halflife), 0)
            weights = jnp.where(halflife > 0, weights, np.nan)
            is_live &= ~(dot(weights, seen.astype(values.dtype)) < LEAST_SHARE * weights.sum())
            last_seen = jnp.where(seen, np.arange(length, dtype=np.int32)[:, None], -1).max(0)
            is_other = seen & (cells != jnp.take_along_axis(cells, last_seen.clip(0)[None], 0))
            last_other = jnp.where(is_other, np.arange(length, dtype=np.int32)[:, None], -1).max(0)
            seen &= ~(
                is_other & ((last_seen - last_other).astype(values.dtype) > STALE * halflife)
            )  # then it is constant
        return maximise(DEFAULT_SOLVER, model, make_blocks(cells, model.reading, weights, mask=seen & is_live))

    # A derivative keeps each window's maximum, and reads its rows again.
    kept = jax.checkpoint(one, prevent_cse=False, policy=KEEP_MAXIMUM)
    ends = jnp.arange(0, n, rule.step, np.int32)
    if (entries := preferences().strip_entries) is None:
        return lax.map(kept, ends)
    count = -(-len(ends) // max(1, entries // (length * values.shape[1] ** 2)))
    strips = lax.map(jax.vmap(kept), jnp.pad(ends, (0, -len(ends) % count), "edge").reshape(count, -1))
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[: len(ends)], strips)
