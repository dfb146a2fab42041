"""What the measures of a path model's fit rest on: the baseline and the residuals."""

from itertools import combinations

import numpy as np

from mvnjax.display.progress import Progress
from mvnjax.engines import NUMPY
from mvnjax.inference.measures import Reference, independence_loglik, srmr
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.start import starting_point
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.syntax import Syntax, Term
from mvnjax.models.sem.table import tabulate
from mvnjax.models.structured.form import Implied
from mvnjax.models.structured.problem import Theta
from mvnjax.solvers.driver import climb
from mvnjax.solvers.em import DEFAULT_SOLVER


def beside_free(study: Study, roles: Roles, free: FreeFit, implied: Implied) -> tuple[Reference, float]:
    """The log likelihoods to compare with, and the SRMR of the model's own columns."""
    is_own = np.arange(study.sample.p) < len(roles.observed)
    parts = zip(free.mean, free.cov, *map(np.asarray, implied), study.seen & is_own & is_own[:, None], strict=True)
    residual = np.average([srmr(*part) for part in parts], weights=[group.weight for group in study.groups])
    return Reference(free.loglik, *_baseline(study, roles, Implied(free.mean, free.cov))), float(residual)


def _baseline(study: Study, roles: Roles, free: Implied) -> tuple[float, int]:
    """The log likelihood and df of free means and variances, with covariances among the exogenous predictors.

    Auxiliary columns keep theirs too, so that they do not flatter the model.
    """
    pairs = [*combinations(roles.exogenous, 2), *roles.auxiliary_pairs()]
    number = {name: position for position, name in enumerate(roles.columns)}
    is_zero = ~np.eye(len(number), dtype=bool)
    for left, right in pairs:
        is_zero[number[left], number[right]] = is_zero[number[right], number[left]] = False
    df = int((study.seen & is_zero).sum()) // 2
    if not pairs:
        return sum(map(independence_loglik, (group.blocks for group in study.groups))), df
    terms = [Term(left, "~~", right) for left, right in pairs]
    table = tabulate(Syntax(terms, {}, []), Roles(roles.columns, [], [], [], [], [], []), len(study.groups))
    coordinates = starting_point(table, free, study.center)
    problem = study.problem(coordinates.form(table))
    found = climb(NUMPY, problem, DEFAULT_SOLVER, Progress(None), Theta(0 * coordinates.origin))
    return found.loglik if found.loglik is not None and found.status == "converged" else np.nan, df
