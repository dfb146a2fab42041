"""The highest maximum for a number of factors, and the number with the lowest BIC."""

from dataclasses import replace

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.display.wording import counted
from mvnjax.engines import NUMPY
from mvnjax.likelihood.status import Status
from mvnjax.models.factors.counting import count_parameters
from mvnjax.models.factors.model import FactorModel, FactorParameters, FactorProblem
from mvnjax.solvers.driver import climb, estimate_at
from mvnjax.solvers.em import EM
from mvnjax.solvers.estimate import Estimate
from mvnjax.solvers.interface import State
from mvnjax.system.memory import require_memory

_PATIENCE = 2  # numbers of factors in a row that do not lower the BIC
_ROUGH_STEPS = 200
_QUICK_STEPS = 20  # more than these show weak factors, among which a start may choose
_MOST_STARTS = 8
_SPARE_COST = 5e8  # of further starts, in units of `pass_cost`
_EXACT_RANK = 1e-24  # of the total variance; less than this beyond some components is rounding


def highest_maximum(problem: FactorProblem, solver: EM, starts: int | None, progress: Progress) -> Estimate:
    """The best of several starts. A later one is followed to its end only if a rough fit from it beats the best."""
    n, p = problem.values.shape
    require_memory(
        5 * n * p + 4 * (n + p) * (problem.k + 3) ** 2, f"Fitting {counted(problem.k, 'factor')}", "Take fewer."
    )
    progress.topic = f"{counted(problem.k, 'factor')}, "
    best = climb(NUMPY, problem, solver, progress)
    if starts is None:
        is_doubtful = best.n_iter > _QUICK_STEPS and best.status == "converged" and not problem.has_equal_noise
        affordable = 1 + int(_SPARE_COST / (best.n_iter + 1) / problem.pass_cost())
        starts = min(_MOST_STARTS, affordable) if is_doubtful else 1
    rough = EM(0.1 / float(problem.weight) ** 0.5, _ROUGH_STEPS)  # it knows the log likelihood to a small part of 1
    for seed in range(1, starts):
        start = _random_start(problem, seed)
        if climb(NUMPY, problem, rough, progress, start).trace[-1] > best.trace[-1] + 1e-4:
            best = climb(NUMPY, problem, solver, progress, start)
    return best


def lowest_bic(
    problem: FactorProblem, most: int, most_tried: int, solver: EM, starts: int | None, progress: Progress
) -> tuple[Estimate, dict[int, float]]:
    """The estimate with the lowest BIC, and that of each number of factors that was tried, from 0 up.

    A complete table with equal noise has a closed form, and a limit of its own.
    """

    def with_k(k: int) -> Estimate:
        model = replace(problem.model, k=k)
        return highest_maximum(replace(problem, model=model), solver, starts, progress) if k else _independent(problem)

    n = float(problem.weight)
    p = int(problem.varies.sum())
    if problem.has_equal_noise and problem.present[problem.weights > 0][:, problem.varies].all():
        root = problem.values * problem.columns.scale * np.sqrt(problem.weights / n)[:, None]
        bics = bics_of_components(np.linalg.svd(root[:, problem.varies], compute_uv=False) ** 2, n, p, most)
        return with_k(min(bics, key=bics.__getitem__)), bics

    bics = {}
    for k in range(most_tried + 1):
        estimate = with_k(k)
        bics[k] = float(-2 * estimate.trace[-1] + np.log(n) * count_parameters(k, p, problem.has_equal_noise))
        if (chosen := min(bics, key=bics.__getitem__)) == k:
            best = estimate
        if estimate.status == "singular" or k - chosen >= _PATIENCE:
            break
    return best, bics


def bics_of_components(variances: np.ndarray, n: float, p: int, most: int) -> dict[int, float]:
    """From the principal variances of a complete table (Tipping and Bishop 1999). At its exact rank the BIC is −∞.

    A wide table's noise vanishes as the components near the rows in number, so only half as many are tried.
    """
    bics: dict[int, float] = {}
    for k in range((most if most >= p - 1 else (most + 1) // 2) + 1):
        rest = variances[k:].sum()
        if rest <= _EXACT_RANK * variances.sum():
            return bics | {k: -np.inf}
        deviance = n * (np.log(variances[:k]).sum() + (p - k) * np.log(rest / (p - k)) + p)
        bics[k] = float(deviance + np.log(n) * count_parameters(k, p, True))
    return bics


def _independent(problem: FactorProblem) -> Estimate:
    """No factor: each column's observed mean and variance, or with equal noise their pooled variance."""
    coefficients = np.vstack([np.zeros((problem.k, problem.p)), problem.columns.means * problem.varies])
    noise = problem.pooled(np.where(problem.varies, problem.columns.variances / problem.noise_unit, 1))
    point = problem.evaluate(coefficients, noise)
    info = {"algorithm": "em", "method": "closed form", "engine": NUMPY.NAME}
    found = estimate_at(problem, State(point, np.array(0), Status.converged), np.array([point.loglik]), info)
    parameters = found.parameters._replace(loadings=np.zeros((problem.p, 0)))
    return replace(found, model=FactorModel(0, problem.has_equal_noise), parameters=parameters)


def _random_start(problem: FactorProblem, seed: int) -> FactorParameters:
    """Half of each variance is noise, and the other half lies on the factors at random."""
    loadings = np.random.default_rng(seed).standard_normal((problem.k, problem.p)) / (2 * problem.k) ** 0.5
    coefficients = np.vstack([loadings, problem.columns.means]) * problem.varies
    return FactorParameters(coefficients, np.full(problem.p, 0.5))
