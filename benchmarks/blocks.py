"""A training step through `log_prob`, beside the few lines that one would write by hand.

    OPENBLAS_NUM_THREADS=1 python benchmarks/blocks.py

The code by hand makes batched LAPACK calls, which are slow with threaded BLAS and can deadlock.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from measure import duration, in_turn, machine, markdown

import mvnjax

SHAPES = {  # rows, columns and the share of holes
    "shared": [
        (256, 4, 0.2),
        (4096, 16, 0.5),
        (256, 32, 0.2),
        (256, 48, 0.1),
        (256, 64, 0.5),
        (512, 100, 0.1),
        (64, 200, 0.5),
        (8, 300, 0.5),
        (1, 1000, 0.3),
    ],
    "each row's own": [(1024, 6, 0.2), (256, 24, 0.2), (256, 64, 0.2), (16, 200, 0.2)],
    "rank 5": [(4096, 12, 0.2), (256, 300, 0.2), (64, 5000, 0.5)],
}


def by_hand(mean: jax.Array, cov: Any, x: jax.Array) -> jax.Array:
    def halves(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        lower = jnp.linalg.cholesky(matrix)
        return jnp.log(jnp.diag(lower)).sum(), (solve_triangular(lower, vector, lower=True) ** 2).sum() / 2

    def one(cov: Any, seen: jax.Array, residual: jax.Array) -> jax.Array:
        if not isinstance(cov, mvnjax.LowRank):
            return -sum(halves(jnp.where(jnp.outer(seen, seen), cov, jnp.eye(len(seen))), residual))
        gains = cov.loadings.T * seen / cov.noise_variances
        logdet, explained = halves(jnp.eye(len(gains)) + gains @ cov.loadings, gains @ residual)
        return explained - logdet - (residual**2 / cov.noise_variances + seen * jnp.log(cov.noise_variances)).sum() / 2

    seen = x == x
    rows = jax.vmap(one, (0 if getattr(cov, "ndim", 2) == 3 else None, 0, 0))(cov, seen, jnp.where(seen, x - mean, 0))
    return rows - seen.sum(1) * np.log(2 * np.pi) / 2


def arguments(kind: str, n: int, p: int, holes: float) -> tuple:
    rng = np.random.default_rng(0)
    x = np.where(rng.random((n, p)) < holes, np.nan, rng.standard_normal((n, p)))
    if kind == "rank 5":
        cov = mvnjax.LowRank(rng.standard_normal((p, 5)) / 2, rng.uniform(0.5, 2, p))
    else:
        cov = 0.5 ** abs(np.arange(p) - np.arange(p)[:, None]) * (kind == "shared" or rng.uniform(1, 2, (n, 1, 1)))
    return jax.tree.map(lambda array: jnp.asarray(array, "float32"), (np.zeros(p), cov, x))


def compiled(function: Callable, given: tuple) -> tuple[float, Callable[[], Any]]:
    """The seconds to compile a step, and the step."""
    jax.clear_caches()
    began = perf_counter()
    step = jax.jit(jax.value_and_grad(lambda *parts: function(*parts).sum(), (0, 1))).lower(*given).compile()
    return perf_counter() - began, lambda: jax.block_until_ready(step(*given))


def summed_once(n: int = 20_000, p: int = 6) -> str:
    """A step under one mean and covariance, on blocks that were prepared once, beside one on the rows."""
    mean, cov, x = arguments("shared", n, p, 0.2)
    blocks = mvnjax.prepare(x)
    functions = (lambda *at: mvnjax.neg2_loglik(*at, blocks)), (lambda *at: mvnjax.log_prob(*at, x))
    ours, theirs = in_turn(*(compiled(function, (mean, cov))[1] for function in functions), rounds=21)
    return f"On {n:,} × {p}, a step through `neg2_loglik` on prepared blocks is {theirs / ours:.0f} times as fast."


def main() -> None:
    compiled(by_hand, arguments("shared", 8, 3, 0.1))
    compiled(mvnjax.log_prob, arguments("shared", 8, 3, 0.1))
    rows = []
    for kind, shapes in SHAPES.items():
        for n, p, holes in shapes:
            given = arguments(kind, n, p, holes)
            pairs = [[compiled(function, given) for function in (mvnjax.log_prob, by_hand)] for _ in range(2)]
            compiling = np.min([[seconds for seconds, _ in pair] for pair in pairs], 0)
            steps = [step for _, step in pairs[0]]
            np.testing.assert_allclose(*(step()[0] for step in steps), rtol=1e-3)
            ours, theirs = in_turn(*steps, rounds=21)
            warm = [duration(ours), f"{theirs / ours:.1f}x"]
            rows.append([f"{kind}, {n:,} × {p:,}, {holes:.0%}", *warm, *(f"{seconds:.1f} s" for seconds in compiling)])
    header = ["covariance, rows × columns, missing", "a step", "faster by", "compiling", "by hand"]
    print(machine(), markdown(header, rows), summed_once(), sep="\n\n")


if __name__ == "__main__":
    main()
