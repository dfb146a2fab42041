"""A user's `Structure`, differentiated by JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mvnjax.engines.devices import float64_on
from mvnjax.engines.types import Array
from mvnjax.errors import ValidationError
from mvnjax.models.trials.repeated.structures import Form, Structure


class CustomForm(Form):
    """`scale` is what the outcome was divided by."""

    def __init__(self, structure: Structure, p: int, scale: Array) -> None:
        start = structure.start
        is_vector = isinstance(start, list | tuple) and not any(map(np.ndim, jax.tree.leaves(start)))
        start = jnp.asarray(start) if is_vector else start
        self._start, self._unravel = ravel_pytree(jax.tree.map(partial(jnp.asarray, dtype=scale.dtype), start))
        self._function = structure.function
        self._scale = scale
        if (shape := jax.eval_shape(self._cov, self._start).shape) != (p, p) or not self._start.size:
            raise ValidationError(
                f"With {p} visits a Structure must map some parameters to a ({p}, {p}) matrix: got {shape}."
            )

    def _cov(self, theta: Array) -> Array:
        cov = jnp.asarray(self._function(self._unravel(jnp.asarray(theta))), theta.dtype)
        return (cov + cov.T) / 2 / self._scale**2 if cov.shape == cov.shape[::-1] else cov

    def params(self, theta: Array) -> Any:
        return (self._unravel if theta.ndim == 1 else jax.vmap(self._unravel))(jnp.asarray(theta))

    def start(self, guess: Array) -> Array:
        return self._start

    def expand(self, theta: Array) -> tuple[Array, Array]:
        return self._cov(theta), jax.jacfwd(self._cov)(theta).reshape(-1, len(theta)).T

    def curvature(self, theta: Array, slope: Array) -> Array:
        return jax.hessian(lambda theta: (slope * self._cov(theta)).sum())(theta)


class HostForm(Form):
    """The same for the NumPy engine: only Σ and its derivatives are compiled."""

    def __init__(self, structure: Structure, p: int, scale: Array) -> None:
        with float64_on():
            form = CustomForm(structure, p, scale)
        self._params = _on_host(form.params)
        self._start = _on_host(form.start)
        self._expand = _on_host(jnp.vectorize(form.expand, signature="(q)->(p,p),(q,e)"))
        self._curvature = _on_host(jnp.vectorize(form.curvature, signature="(q),(p,p)->(q,q)"))

    def params(self, theta: Array) -> Any:
        return self._params(theta)

    def start(self, guess: Array) -> Array:
        return self._start(guess)

    def expand(self, theta: Array) -> tuple[Array, Array]:
        return self._expand(theta)

    def curvature(self, theta: Array, slope: Array) -> Array:
        return self._curvature(theta, slope)


def _on_host(function: Callable) -> Callable:
    compiled = jax.jit(function)

    def call(*arrays: Array) -> Any:
        with float64_on():
            return jax.device_get(compiled(*arrays))

    return call
