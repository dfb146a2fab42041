"""Moving windows and the Kalman update, each beside what one would use without them.

    python benchmarks/pipelines.py [--shares FILE] [--only TEXT]

FILE is a CSV of daily returns with a column for each share. Without it, 20 columns with staggered listings are drawn.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import workloads
from measure import duration, in_turn, machine, markdown
from numpy.lib.stride_tricks import sliding_window_view

import mvnjax

Job = tuple[str, str, Callable[[], Any], Callable[[], Any]]  # its name, the peer's, and the two calls


def drawn(n: int, p: int, missing: float) -> np.ndarray:
    return workloads.batch(0, (1, n, p, missing, 0.6))[0]


def listed_in_turn() -> pd.DataFrame:
    first_rows = np.r_[np.zeros(9), np.linspace(600, 6200, 11)]
    return pd.DataFrame(np.where(np.arange(7125)[:, None] < first_rows, np.nan, drawn(7125, 20, 0)))


def compiled(function: Callable, *arguments: Any) -> Callable[[], Any]:
    step = jax.jit(jax.value_and_grad(function))
    return lambda: jax.block_until_ready(step(*arguments))


def on_the_host(shares: pd.DataFrame) -> Iterator[Job]:
    size = " x ".join(f"{count:,}" for count in shares.shape)
    for name, options, peer in (
        ("a window of 250", {"window": 250}, shares.rolling(250, 20)),
        ("a half-life of 60", {"halflife": 60}, shares.ewm(halflife=60, min_periods=20)),
        ("expanding", {}, shares.expanding(20)),
    ):
        yield (
            f"shares, {size}, {name}",
            "pandas' pairwise `cov`",
            partial(mvnjax.fit_rolling, shares, **options),
            peer.cov,
        )
    for n, p, window in (5000, 10, 250), (5000, 4, 60):
        x = drawn(n, p, 0.05)
        stack = sliding_window_view(x, window, 0).mT
        calls = partial(mvnjax.fit_rolling, x, window), partial(mvnjax.fit_batch, stack)
        yield f"{n:,} x {p}, 5% missing, a window of {window}", "a stack for `fit_batch`", *calls


def gradients() -> Iterator[Job]:
    for p, window in (10, 250), (4, 60):
        x = jnp.asarray(drawn(1600, p, 0.05), "float32")

        def ours(x: jax.Array, window: int = window) -> jax.Array:
            return mvnjax.fit_rolling(x, window, step=20, ridge=1.0).cov[:, 0, 1].sum()

        def mapped(x: jax.Array, window: int = window) -> jax.Array:
            padded = jnp.pad(x, [(window - 1, 0), (0, 0)], constant_values=np.nan)

            def one(start: jax.Array) -> jax.Array:
                rows = jax.lax.dynamic_slice_in_dim(padded, start, window)
                return mvnjax.fit(rows, ridge=1.0, drop_degenerate=True).cov[0, 1]

            return jax.lax.map(one, jnp.arange(0, len(x), 20)).sum()

        yield (
            f"a gradient, 80 windows of {window} x {p}",
            "`lax.map` over `fit`",
            compiled(ours, x),
            compiled(mapped, x),
        )


def by_hand(mean: Any, cov: Any, design: Any, noise: Any, y: Any) -> mvnjax.KalmanUpdate:
    """The information form."""
    seen = y == y
    residual = jnp.where(seen, y, 0) - design @ mean
    weighted = design.T * (seen / noise)
    system = jnp.eye(len(mean)) + cov @ weighted @ design
    after, pull = jnp.linalg.solve(system, cov), weighted @ residual
    terms = (seen * (residual**2 / noise + jnp.log(2 * np.pi * noise))).sum() - pull @ after @ pull
    return mvnjax.KalmanUpdate(mean + after @ pull, after, -(terms + jnp.linalg.slogdet(system)[1]) / 2)


def filtered(update: Callable, params: tuple, readings: jax.Array) -> jax.Array:
    design, log_noise, turn = params

    def step(state: tuple, y: jax.Array) -> tuple[tuple, jax.Array]:
        found = update(*state, design, jnp.exp(log_noise), y)
        return (turn @ found.mean, turn @ found.cov @ turn.T + jnp.eye(len(turn))), found.log_prob

    return jax.lax.scan(step, (jnp.zeros(len(turn)), jnp.eye(len(turn))), readings)[1].sum()


def filters() -> Iterator[Job]:
    for p, k in (126, 4), (6, 3), (40, 12):
        params = jax.random.normal(jax.random.key(0), (p, k)) / 2, jnp.zeros(p), 0.7 * jnp.eye(k)
        readings = jnp.asarray(drawn(700, p, 0.2) - np.linspace(-5, 5, p), "float32")
        calls = [compiled(partial(filtered, update), params, readings) for update in (mvnjax.kalman_update, by_hand)]
        np.testing.assert_allclose(*(call()[0] for call in calls), rtol=1e-3)
        yield f"a filter's gradient, 700 x {p}, {k} states", "the information form by hand", *calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shares")
    parser.add_argument("--only", default="", help="the jobs whose name holds this text")
    options = parser.parse_args()
    shares = listed_in_turn() if options.shares is None else pd.read_csv(options.shares)
    rows = []
    for jobs in on_the_host(shares), gradients(), filters():
        for name, peer, *calls in jobs:
            if options.only in name:
                ours, theirs = in_turn(*calls, rounds=5)
                rows.append([name, duration(ours), peer, f"{theirs / ours:.2g}x"])
    print(machine(), markdown(["job", "time", "beside", "faster by"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
