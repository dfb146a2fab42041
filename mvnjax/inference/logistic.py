"""Multinomial logistic regression, for drawing categories."""

import numpy as np

_RIDGE = 0.1  # on standardised predictors; it keeps a category that they separate at finite odds
_MOST_FOR_NEWTON = 300  # coefficients; beyond, its matrix costs more than L-BFGS's extra steps
_CLOSE = 1e-3  # in log likelihood; a draw is far less sure than that
_MOST_STEPS = 50


def fit_logistic(x: np.ndarray, codes: np.ndarray, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The (levels, predictors) coefficients. `x` is (predictors, rows), with a constant among them."""
    k, d = start.shape
    targets = (codes == np.arange(len(start))[:, None]) * weights

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        logs = _log_shares(flat.reshape(k, d) @ x)
        shares = np.exp(logs)
        gradient = ((shares * weights - targets) @ x.T).ravel() + _RIDGE * flat
        return _RIDGE * flat @ flat / 2 - np.vdot(targets, logs), gradient, shares

    flat = start.ravel()
    if flat.size > _MOST_FOR_NEWTON:
        from scipy.optimize import minimize

        return minimize(lambda flat: evaluate(flat)[:2], flat, jac=True, method="L-BFGS-B", tol=1e-8).x.reshape(k, d)
    value, gradient, shares = evaluate(flat)
    rooted = x * np.sqrt(weights)
    levels = np.arange(k)
    for _ in range(_MOST_STEPS):
        scaled = (shares[:, None] * rooted).reshape(k * d, -1)
        hessian = _RIDGE * np.eye(k * d) - scaled @ scaled.T
        hessian.reshape(k, d, k, d)[levels, :, levels] += (scaled @ rooted.T).reshape(k, d, d)
        step = np.linalg.solve(hessian, gradient)
        if step @ gradient < 2 * _CLOSE:
            return (flat - step).reshape(k, d)
        while (trial := evaluate(flat - step))[0] > value:
            step /= 2
        flat = flat - step
        value, gradient, shares = trial
    return flat.reshape(k, d)


def _log_shares(scores: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    scores = scores - scores.max(0)
    return scores - np.log(np.exp(scores).sum(0))
