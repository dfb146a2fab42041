"""A user's function with its batched LAPACK calls made one matrix at a time.

On a CPU, jaxlib 0.10.2 deadlocks when two such calls run at once. The derivatives of a single one hold several that
are independent, so no order of our own calls avoids it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "hessenberg", "lu", "qr", "schur", "svd", "triangular_solve"}


def has_batched_lapack(program: Any) -> bool:
    """Of a jaxpr, or of any parameter of one of its equations."""
    return any(_is_batched(equation) for equation in _equations(program))


def one_matrix_at_a_time(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    found = jax.core.eval_jaxpr(_rewritten(program.jaxpr), program.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _equations(program: Any) -> Iterator[JaxprEqn]:
    if isinstance(program, Jaxpr | ClosedJaxpr):
        for equation in program.eqns:
            yield equation
            yield from _equations(tuple(equation.params.values()))
    elif isinstance(program, tuple):
        for part in program:
            yield from _equations(part)


def _is_batched(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _LAPACK and _shapes(equation)[0].ndim > 2


def _shapes(equation: JaxprEqn) -> list[Any]:
    return [variable.aval for variable in equation.invars]


def _rewritten(program: Any) -> Any:
    if not has_batched_lapack(program):
        return program
    if isinstance(program, tuple):
        return getattr(type(program), "_make", tuple)(map(_rewritten, program))
    if not isinstance(program, Jaxpr):
        return program.replace(jaxpr=_rewritten(program.jaxpr))
    return program.replace(
        eqns=[_looped(one) if _is_batched(one) else _with_parts_rewritten(one) for one in program.eqns]
    )


def _with_parts_rewritten(equation: JaxprEqn) -> JaxprEqn:
    return equation.replace(params={name: _rewritten(value) for name, value in equation.params.items()})


def _looped(equation: JaxprEqn) -> JaxprEqn:
    """An equation with the same variables, which calls the routine in a loop over the batch."""

    def each(*arrays: Any) -> Any:
        if arrays[0].ndim == 2:
            return equation.primitive.bind(*arrays, **equation.params)
        return lax.map(lambda parts: each(*parts), arrays)

    (call,) = jax.make_jaxpr(jax.jit(each))(*_shapes(equation)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
