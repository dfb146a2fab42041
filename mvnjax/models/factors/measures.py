"""A factor model beside the free covariance."""

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.display.wording import issue
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning
from mvnjax.inference.measures import NO_FREE_MAXIMUM, NO_REFERENCE, Reference, fit_measures, independence_loglik, srmr
from mvnjax.inference.scored import Scored
from mvnjax.likelihood.normal import NormalModel
from mvnjax.models.factors.rows import FactorDistribution
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.table import Table
from mvnjax.solvers.driver import climb, problem_of
from mvnjax.solvers.em import DEFAULT_SOLVER
from mvnjax.system.memory import require_memory


def factor_measures(
    fit: Scored, converged: bool, model: FactorDistribution, values: np.ndarray, weights: np.ndarray | None
) -> dict[str, float]:
    """Over the columns that vary."""
    varies = model.noise > 0
    p = int(varies.sum())
    table = Table(values[:, varies], weights).select(slice(None) if weights is None else weights > 0)
    sample = Sample(table, tuple(range(p)), None)
    reference = NO_REFERENCE
    residual = np.nan
    n_pairs = p * (p - 1) // 2
    if not sample.is_too_wide:
        require_memory(DEFAULT_SOLVER.floats_needed(p, 1), f"A free covariance of {p:,} columns", "Compare the bic.")
        n_pairs -= len(sample.unseen_pairs())
    if converged and not sample.is_too_wide:
        with Backend().running() as engine:
            problem = problem_of(engine, sample, NormalModel())
            free = climb(engine, problem, DEFAULT_SOLVER, Progress(None))
        if free.status == "converged" and free.loglik is not None:
            reference = Reference(free.loglik, independence_loglik(problem.blocks), n_pairs)
            cov = model.loadings[varies] @ model.loadings[varies].T + np.diag(model.noise[varies])
            residual = srmr(
                free.parameters.mean[0], free.parameters.cov, model.mean[varies], cov, sample.pair_counts > 0
            )
    issue([MVNWarning(NO_FREE_MAXIMUM)] * bool(converged and np.isnan(residual)))
    return fit_measures(fit, converged, 2 * p + n_pairs - fit._sizes()[2], reference, residual)
