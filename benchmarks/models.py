"""`fit_model` beside the free fit and beside BFGS on a likelihood written by hand, and on many tables at once.

OPENBLAS_NUM_THREADS=1 python benchmarks/models.py
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blocks import by_hand
from measure import duration, in_turn, machine, markdown, seconds
from scipy.optimize import minimize
from workloads import questionnaire

import mvnjax

GROWTH = np.array([10, 1, 2, 0, 0.5, 0])  # the line, the root of its covariance, and the logarithm of the noise
FACTORS = 5
ITEMS = 5  # of each


def growth(params: jax.Array, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    design = jnp.stack([jnp.ones_like(times), times], -1)
    shared = design @ jnp.zeros((2, 2)).at[np.tril_indices(2)].set(params[2:5])
    return design @ params[:2], shared @ shared.mT + jnp.exp(params[5]) * jnp.eye(times.shape[1])


def growth_tables(count: int, n: int = 120, p: int = 6) -> tuple[np.ndarray, np.ndarray]:
    """Tables drawn from `GROWTH` with a quarter of the cells missing, and their common times."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 5, (n, p)))
    y = rng.normal(10, 2, (count, n, 1)) + rng.normal(1, 0.5, (count, n, 1)) * times + rng.normal(size=(count, n, p))
    return np.where(rng.random(y.shape) < 0.25, np.nan, y), times


def five_factors(params: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
    mean, loadings, log_noise, pairs = jnp.split(params, FACTORS * ITEMS * np.arange(1, 4))
    lower = jnp.zeros((FACTORS, FACTORS)).at[np.tril_indices(FACTORS, -1)].set(pairs)
    pattern = np.eye(FACTORS).repeat(ITEMS, 0) * loadings[:, None]
    return mean, pattern @ (jnp.eye(FACTORS) + lower + lower.T) @ pattern.T + jnp.diag(jnp.exp(log_noise))


def waiting(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    compiled = jax.jit(function)
    return lambda: jax.block_until_ready(compiled(*arguments))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    x = np.column_stack([*questionnaire(2000, FACTORS, ITEMS, 0.1)[1].values()])
    start = np.r_[np.repeat([0.0, 1.0, 0.0], FACTORS * ITEMS), np.zeros(FACTORS * (FACTORS - 1) // 2)]
    ours = waiting(lambda x: mvnjax.fit_model(five_factors, start, x), x)
    assert ours().converged
    times = in_turn(ours, waiting(lambda x: mvnjax.standard_errors(mvnjax.fit(x), x), x), rounds=5)
    loss = jax.jit(jax.value_and_grad(lambda params, x: -by_hand(*five_factors(params, None), x).mean()))
    jax.block_until_ready(loss(start, x))
    times.append(seconds(lambda: minimize(loss, start, (x,), "BFGS", jac=True)))
    y, visits = growth_tables(1000)
    many = waiting(jax.vmap(lambda y: mvnjax.fit_model(growth, np.array([0, 0, 1, 0, 1, 0.0]), y, visits)), y)
    converged = many().converged.sum()
    times.append(seconds(many))
    jobs = [
        "`fit_model`, five factors, with errors",
        "`fit` and `standard_errors`",
        "BFGS by hand, without errors",
        f"1,000 tables of random slopes under `vmap` ({converged:,} converged)",
    ]
    print(machine(), "", markdown(["job", "time"], zip(jobs, map(duration, times), strict=True)), sep="\n")


if __name__ == "__main__":
    main()
