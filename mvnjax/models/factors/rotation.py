"""Choosing among the loadings that give the same covariance."""

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import Shaped, magnitude, ratio
from mvnjax.errors import ValidationError

OBLIQUE = ("promax", "oblimin")  # the rotations that let factors correlate

_PROMAX_POWER = 4
_MOST_OBLIQUE = 45  # the condition number at which two factors correlate by 0.999
_MOST_SWEEPS = 10_000


def signs(loadings: Shaped) -> Shaped:
    """The sign of each column's entry of largest size."""
    xp = engine_of(loadings).xp
    largest = xp.take_along_axis(loadings, magnitude(loadings).argmax(0)[None], 0)[0]
    return xp.where(largest < 0, -1, xp.ones_like(largest))


def check_rotation(rotation: str | None) -> None:
    if rotation not in (None, "varimax", *OBLIQUE):
        raise ValidationError(f"rotation must be None, 'varimax', 'promax' or 'oblimin', but got {rotation!r}.")


def rotation_matrix(loadings: np.ndarray, units: np.ndarray, rotation: str | None) -> np.ndarray:
    """T, where WT is the rotation of the loadings in these units. The factor that explains most comes first."""
    if rotation is None or not loadings.shape[1]:
        return np.eye(loadings.shape[1])
    scaled = np.asarray(ratio(loadings, units[:, None]))
    turn = {"varimax": varimax, "promax": promax, "oblimin": oblimin}[rotation](scaled)
    turn = turn[:, np.argsort(-((scaled @ turn) ** 2).sum(0), kind="stable")]
    return turn * signs(scaled @ turn)


def is_degenerate(turn: np.ndarray) -> bool:
    """Whether the rotated factors all but coincide, as they do in promax if one column's unit dwarfs the others."""
    return bool(turn.size) and not np.linalg.cond(turn) < _MOST_OBLIQUE


def varimax(loadings: np.ndarray) -> np.ndarray:
    """The orthogonal T that spreads the squared loadings most, with rows of length 1 (Kaiser 1958).

    Each sweep turns every pair of factors by its best angle, a quarter of that of Σ (v − v̄)², where v = (x + iy)².
    """
    lengths = np.linalg.norm(loadings, axis=1)
    p = np.count_nonzero(lengths)
    k = loadings.shape[1]
    both = np.hstack([loadings[lengths > 0].T / lengths[lengths > 0], np.eye(k)])  # Tᵀ turns with the loadings
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for i, j in zip(*np.triu_indices(k, 1), strict=True):
            plane = both[i] + 1j * both[j]
            squares = plane[:p] ** 2
            spread = ((squares - squares.mean()) ** 2).mean()
            angle = np.angle(spread) / 4 if abs(spread) > 1e-12 else 0.0
            plane *= np.exp(-1j * angle)
            both[i] = plane.real
            both[j] = plane.imag
            largest = max(largest, abs(angle))
        if largest < 1e-11:
            break
    return both[:, p:].T


def promax(loadings: np.ndarray) -> np.ndarray:
    """Varimax, and then the T that comes nearest to a power of those loadings (Hendrickson and White 1964).

    It is scaled so that the factors, which now correlate, keep the variance 1.
    """
    orthogonal = varimax(loadings)
    rotated = loadings @ orthogonal
    oblique = np.linalg.lstsq(rotated, rotated * np.abs(rotated) ** (_PROMAX_POWER - 1))[0]
    oblique /= np.maximum(np.linalg.norm(oblique, axis=0), np.finfo(float).tiny)
    return orthogonal @ oblique * np.linalg.norm(np.linalg.pinv(oblique), axis=1)


def oblimin(loadings: np.ndarray) -> np.ndarray:
    """Direct oblimin with γ = 0 and rows as they are (Jennrich and Sampson 1966), from no rotation and from varimax."""
    scaled = loadings / np.abs(loadings).max(initial=np.finfo(float).tiny)
    ends = [_quartimin(scaled, start) for start in (np.eye(loadings.shape[1]), varimax(scaled))]
    return min(ends, key=lambda end: end[0])[1]


def _quartimin(loadings: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
    """The least sum, over the rows, of the products of squared loadings on two factors; and its T.

    The columns of T⁻ᵀ are the factors' directions. Those are free here, and scaled to length 1.
    """
    from scipy.optimize import minimize

    def turned(free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lengths = np.linalg.norm(free.reshape(start.shape), axis=0)
        directions = free.reshape(start.shape) / lengths
        return np.linalg.pinv(directions).T, directions, lengths

    def criterion(free: np.ndarray) -> tuple[float, np.ndarray]:
        turn, directions, lengths = turned(free)
        rotated = loadings @ turn
        others = (rotated**2).sum(1, keepdims=True) - rotated**2
        slope = -turn @ (rotated * others).T @ rotated
        across = (slope - directions * (directions * slope).sum(0)) / lengths
        holding = directions * (lengths - 1)  # the lengths stay near 1, so that the minimum is strict
        return ((rotated**2 * others).sum() / 4 + ((lengths - 1) ** 2).sum() / 2), (across + holding).ravel()

    found = minimize(criterion, start.ravel(), jac=True, method="L-BFGS-B", options={"gtol": 1e-10, "ftol": 0}).x
    return criterion(found)[0], turned(found)[0]
