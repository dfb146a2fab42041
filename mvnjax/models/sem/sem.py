"""`sem`: a factor, path or growth model in lavaan's syntax, for a table with holes."""

from collections.abc import Hashable, Sequence
from typing import Any

from mvnjax.data.labels import names_a_column
from mvnjax.data.types import GroupsLike, TableLike, WeightsLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import issue
from mvnjax.engines.backend import Backend
from mvnjax.inference.sampling import floats_needed
from mvnjax.models.sem.doubts import PathAccount
from mvnjax.models.sem.free import fit_free
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.search import search
from mvnjax.models.sem.solution import SEMSolution
from mvnjax.models.sem.study import Study, as_table, columns_for
from mvnjax.models.sem.syntax import parse
from mvnjax.models.sem.table import check_equal, tabulate
from mvnjax.solvers.em import EM
from mvnjax.system.memory import require_memory


def sem(
    model: str,
    data: TableLike,
    group: GroupsLike | None = None,
    equal: Sequence[str] = (),
    growth: bool = False,
    auxiliary: Sequence[Hashable] = (),
    weights: WeightsLike | str | None = None,
    cluster: GroupsLike | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int = 1000,
    verbose: bool = False,
) -> SEMSolution:
    """A factor, path or growth model, fitted by maximum likelihood to every observed cell.

    The answers are those of lavaan with `missing="ml", fixed.x=FALSE`. It runs on NumPy, and imports no JAX.

    Args:
        model: In lavaan's syntax: `f =~ a + b` for loadings, `y ~ x` for regressions, `a ~~ b` for a covariance,
            `a ~ 1` for an intercept and `indirect := k1*k2` for a function of labels.
        data: A frame or a mapping of columns. Only those that the model names are read.
        group: The column that holds each row's group, or the groups themselves. Each has its own parameters.
        equal: What the groups share: `loadings`, `intercepts`, `residuals`, `regressions`, `means`,
            `residual.covariances`, `lv.variances` or `lv.covariances`.
        growth: Fix the indicators' intercepts at 0, and free the latent means.
        auxiliary: Other columns that help to account for the holes, without changing what the model means.
        weights: (n,) frequencies, or their column.
        cluster: Each row's cluster, or its column. The errors, scaled tests and bootstrap then allow for them.
        tol: The distance from the maximum at which to stop, in standard deviations.
        max_iter: The most iterations. If the fit fails, or is poor or improper, five more starts get up to 200 each.
        verbose: Show progress on standard error.

    Raises:
        ValidationError: The model cannot be read or is too large, or the data do not suit it.

    Examples:
        >>> import mvnjax
        >>> air = dict(zip(["ozone", "sun", "wind", "heat"], mvnjax.datasets.airquality.T))
        >>> fit = mvnjax.sem("heat ~ a*sun; ozone ~ b*heat + sun + wind; indirect := a*b", air)
        >>> print(fit.estimates().to_frame().loc["indirect", ["estimate", "standard_error"]].round(3).tolist())
        [0.049, 0.016]
    """
    solver = EM(tol, max_iter)
    syntax = parse(model)
    equal = check_equal(equal, group is not None)
    others = [auxiliary] if names_a_column(auxiliary) else [] if auxiliary is None else auxiliary
    roles = Roles.of(syntax.terms, list(dict.fromkeys(map(str, others))))
    require_memory(floats_needed(len(roles.columns), 1), f"A model of {len(roles.columns)} columns")
    data, labels = as_table(data)
    with Backend().running(), Progress(0 if verbose else None) as progress:
        study = Study.of(data, columns_for(syntax.terms, roles, labels), group, weights, cluster)
        table = tabulate(syntax, roles, study.sample.n_classes, equal, growth)
        study.check_groups()
        free = fit_free(study, progress)
        table, coordinates, summit = search(study, table, free, solver, progress)
        if summit.loglik > free.loglik + 1e-6:  # the free likelihood has several maxima
            free = fit_free(study, progress, coordinates.form(table).moments(summit.phi))
        notes = study.sample.notes + PathAccount(study, table, coordinates, summit, free).warnings()
    group_column: Any = group if names_a_column(group) else None
    return SEMSolution(study, table, coordinates, summit, free, group_column, issue(notes))
