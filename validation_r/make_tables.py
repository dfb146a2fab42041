"""Write the seeded synthetic tables. They are stored, so that R and Python read the same digits."""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).with_name("tables")


def draw(seed: int, n: int, p: int, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Normal rows with AR(1) correlation, and a uniform number for each cell."""
    rng = np.random.default_rng(seed)
    lag = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    x = rng.standard_normal((n, p)) @ np.linalg.cholesky(rho**lag).T
    return x * np.linspace(1, 3, p) + np.arange(p), rng.random((n, p))


def tables() -> dict[str, np.ndarray]:
    found = {}
    # On steep_3 the first line search meets a value so large that rounding decides its cubic's root.
    random_holes = {"mcar_3": (1, 40, 3, 0.5), "mcar_8": (2, 200, 8, 0.6), "steep_3": (13, 100, 3, 0.9)}
    for name, (seed, n, p, rho) in random_holes.items():
        x, chance = draw(seed, n, p, rho)
        found[name] = np.where((chance < 0.15) & (chance < chance.max(1, keepdims=True)), np.nan, x)
    x, chance = draw(3, 120, 4, 0.7)
    found["mar_4"] = np.where((chance < 0.5) & (x[:, :1] > 0) & (np.arange(4) > 0), np.nan, x)
    x, chance = draw(4, 80, 5, 0.6)
    found["dropout_5"] = np.where((chance[:, 1:] < 0.12).cumsum(1)[:, [0, 0, 1, 2, 3]] * np.arange(5), np.nan, x)
    found["units_4"] = found["mar_4"] * [1, 30, 1000, 0.1]
    return found


if __name__ == "__main__":
    for name, x in tables().items():
        header = ",".join(f"x{j + 1}" for j in range(x.shape[1]))
        np.savetxt(FOLDER / f"{name}.csv", x, "%.6g", ",", header=header, comments="")
