"""Conjugate gradients on XLA, with derivatives of any order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvnjax.engines import xla
from mvnjax.engines.arrays import inner, ratio
from mvnjax.engines.modes import varying
from mvnjax.engines.types import Array, Float

Vector = Float[Array, " q"]
Linear = Callable[[Vector], Vector]

MOST_PRODUCTS = 2_000


def solve_by_products(information: Linear, preconditioner: Linear, push: Vector, converged: Array) -> Vector:
    """I⁻¹ push, for an information too large to form. NaN if the solve does not finish."""

    @jax.jit
    def product(move: Vector) -> Vector:
        return jnp.where(converged, information(move), move)

    def solve(product: Linear, target: Vector) -> Vector:
        target = varying(target, converged)
        return _conjugate_gradients(product, lambda move: jnp.where(converged, preconditioner(move), move), target)

    return lax.custom_linear_solve(product, push, solve, symmetric=True)


class _Search(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Array  # of the last residual, in the preconditioner's metric
    products: Array


def _conjugate_gradients(product: Linear, preconditioner: Linear, target: Vector) -> Vector:
    size = jnp.abs(target).max()
    tol = np.finfo(target.dtype).eps ** 0.6

    def is_open(search: _Search) -> Array:
        return jnp.abs(search.residual).max() > tol

    def step(search: _Search) -> _Search:
        guess = preconditioner(search.residual)
        energy = inner(search.residual, guess)
        direction = guess + energy / search.energy * search.direction
        image = product(direction)
        curvature = inner(direction, image)
        length = jnp.where(curvature > 0, energy / curvature, jnp.nan)  # else the point is no strict maximum
        solution = search.solution + length * direction
        residual = search.residual - length * image
        return _Search(solution, residual, direction, energy, search.products + 1)

    zero = jnp.zeros_like(target)
    start = _Search(zero, ratio(target, size), zero, jnp.ones_like(size), jnp.zeros((), np.int32))
    end = xla.repeat(lambda search: is_open(search) & (search.products < MOST_PRODUCTS), step, start)
    return jnp.where(is_open(end), jnp.nan, end.solution * size)
