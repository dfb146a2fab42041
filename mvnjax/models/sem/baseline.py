"""The baseline of CFI and TLI: free means and variances, with covariances among the exogenous predictors.

Auxiliary columns keep theirs too, so that they do not flatter the model. The likelihood falls apart by group, and
within one into the columns that have covariances and each of the others.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.inference.clusters import by_cluster, small_sample_factor
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.rules import Rules
from mvnjax.models.sem.sandwich import model_products, trace_of
from mvnjax.models.sem.start import starting_point
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.syntax import Syntax, Term
from mvnjax.models.sem.table import tabulate
from mvnjax.models.structured.form import Implied
from mvnjax.models.structured.problem import Theta
from mvnjax.solvers.driver import climb
from mvnjax.solvers.em import DEFAULT_SOLVER


class Baseline(NamedTuple):
    moments: Implied  # around the study's center
    is_free: np.ndarray  # (p, p), of the covariance
    loglik: float
    trace: float  # tr H⁻¹B


def fit_baseline(study: Study, roles: Roles, free: FreeFit) -> Baseline:
    number = {name: position for position, name in enumerate(roles.columns)}
    is_free = np.eye(len(number), dtype=bool)
    for left, right in (*combinations(roles.exogenous, 2), *roles.auxiliary_pairs()):
        is_free[number[left], number[right]] = is_free[number[right], number[left]] = True
    is_linked = is_free.sum(0) > 1
    mean, cov = np.zeros_like(free.mean), np.zeros_like(free.cov)
    loglik = trace = 0.0
    for g, (rows, is_given) in enumerate(zip(study.members, study.is_given, strict=True)):
        for fit, is_in in (_independent, is_given & ~is_linked), (_linked, is_given & is_linked):
            if is_in.any():
                block = np.ix_(is_in, is_in)
                start = Implied(free.mean[g, is_in][None], free.cov[g][block][None])
                part = fit(study, rows, is_in, is_free[block], start)
                mean[g, is_in], cov[g][block] = part.moments
                loglik += part.loglik
                trace += part.trace
    return Baseline(Implied(mean, cov), is_free, loglik, trace)


def _independent(study: Study, rows: np.ndarray, is_in: np.ndarray, is_free: np.ndarray, _: Implied) -> Baseline:
    """In closed form. A column's scores in its mean and variance are z and (z² − 1) / √2, of unit information."""
    table = study.sample.table.select(rows)
    values = table.values[:, is_in] - study.center[is_in]
    is_seen = ~np.isnan(values)
    weights = is_seen * (1.0 if table.weights is None else table.weights[:, None])
    counts = weights.sum(0)
    values[~is_seen] = 0
    mean = np.einsum("ij,ij->j", weights, values) / counts
    values -= mean
    squares = values**2
    variances = np.einsum("ij,ij->j", weights, squares) / counts
    trace = 0.0
    for scores in values / variances**0.5, (squares / variances - 1) / 2**0.5:
        if study.clusters is None:
            trace += np.einsum("ij,ij,ij->j", weights, scores, scores) @ (1 / counts)
        else:
            sums = np.asarray(by_cluster((weights * scores).T, study.clusters[rows], study.n_clusters))
            trace += ((small_sample_factor(study.n_clusters) * sums) ** 2).sum(1) @ (1 / counts)
    return Baseline(Implied(mean, np.diag(variances)), is_free, -counts @ (np.log(variances) + 1) / 2, trace)


def _linked(study: Study, rows: np.ndarray, is_in: np.ndarray, is_free: np.ndarray, free: Implied) -> Baseline:
    """As a path model."""
    study = study.part(rows, is_in)
    names = list(map(str, range(len(is_free))))
    terms = [Term(names[i], "~~", names[j]) for i, j in np.argwhere(np.triu(is_free, 1))]
    table = tabulate(Syntax(terms, {}, []), Roles(names, [], [], [], [], [], []), 1, Rules())
    form = starting_point(table, free, study.center).form(table)
    problem = study.problem(form)
    found = climb(NUMPY, problem, DEFAULT_SOLVER, Progress(None), Theta(np.zeros(len(table.leading))))
    phi = found.parameters.vector
    moments = Implied(*(part[0] for part in form.moments(phi)))
    if found.loglik is None or found.status != "converged":
        return Baseline(moments, is_free, np.nan, np.nan)
    information = np.asarray(problem.information(phi, "observed"))
    return Baseline(moments, is_free, found.loglik, trace_of(information, model_products(study, form, phi), study))
