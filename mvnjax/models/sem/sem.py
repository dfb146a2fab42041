"""`sem`: a factor, path or growth model in lavaan's syntax, for a table with holes."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from mvnjax.data.labels import names_a_column
from mvnjax.data.types import GroupsLike, TableLike, WeightsLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import issue
from mvnjax.engines.backend import Backend
from mvnjax.errors import ValidationError
from mvnjax.inference.sampling import floats_needed
from mvnjax.models.sem.doubts import PathAccount
from mvnjax.models.sem.free import fit_free
from mvnjax.models.sem.predictors import NO_RECIPE, with_predictors
from mvnjax.models.sem.roles import Roles
from mvnjax.models.sem.rules import Rules
from mvnjax.models.sem.sample_moments import SampleMoments, matrices_in
from mvnjax.models.sem.search import search
from mvnjax.models.sem.solution import SEMSolution
from mvnjax.models.sem.study import Study, as_table, columns_for
from mvnjax.models.sem.syntax import Syntax, parse
from mvnjax.models.sem.table import tabulate
from mvnjax.solvers.em import EM
from mvnjax.system.memory import require_memory


def sem(
    model: str,
    data: TableLike | SampleMoments | Mapping[Any, SampleMoments],
    group: GroupsLike | None = None,
    equal: Sequence[str] = (),
    growth: bool = False,
    auxiliary: Sequence[Hashable] = (),
    weights: WeightsLike | str | None = None,
    cluster: GroupsLike | None = None,
    *,
    std_lv: bool = False,
    orthogonal: bool = False,
    partial: Sequence[str] = (),
    auto: bool = True,
    tol: float = 1e-8,
    max_iter: int = 1000,
    verbose: bool = False,
) -> SEMSolution:
    """A factor, path or growth model, fitted by maximum likelihood to every observed cell.

    The answers are those of lavaan with `missing="ml", fixed.x=FALSE`. It runs on NumPy, and imports no JAX.

    Args:
        model: In lavaan's syntax: `f =~ a + b` for loadings, `y ~ x` for regressions, `a ~~ b` for a covariance,
            `a ~ 1` for an intercept and `indirect := k1*k2` for a function of labels.
        data: A frame or a mapping of columns. Only those that the model names are read. A predictor of text or
            categories becomes dummies. Or a `SampleMoments`, or a dict with one for each group.
        group: The column that holds each row's group, or the groups themselves. Each has its own parameters.
            A row with no group is left out, with a warning.
        equal: What the groups share: `loadings`, `intercepts`, `residuals`, `regressions`, `means`,
            `residual.covariances`, `lv.variances` or `lv.covariances`.
        growth: Fix the indicators' intercepts at 0, and free the latent means.
        auxiliary: Other columns that help to account for the holes, without changing what the model means.
        weights: (n,) frequencies, or their column.
        cluster: Each row's cluster, or its column. The errors, scaled tests and bootstrap then allow for them.
        std_lv: Fix each latent variable's (residual) variance at 1, and free its first loading. With equal loadings,
            the variances are free after the first group.
        orthogonal: Fix the unwritten covariances of latent variables at 0.
        partial: Terms that `equal` leaves free to differ, such as `["f =~ b", "c ~ 1"]`.
        auto: If False, nothing is free or fixed at 1 unless it is written, but for the intercepts and the predictors'
            own moments. That suits a model for R's `lavaan()`.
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
    matrices = matrices_in(data)
    has_groups = group is not None or len(matrices) > 1
    has_means = all(one.mean is not None for one in matrices.values())
    rules = Rules.of(
        equal, partial, has_groups, has_means, growth=growth, std_lv=std_lv, orthogonal=orthogonal, auto=auto
    )
    others = [auxiliary] if names_a_column(auxiliary) else [] if auxiliary is None else auxiliary
    roles = Roles.of(syntax.terms, list(dict.fromkeys(map(str, others))))
    with Backend().running(), Progress(0 if verbose else None) as progress:
        syntax, roles, study = _read(syntax, roles, data, group=group, weights=weights, cluster=cluster)
        table = tabulate(syntax, roles, study.sample.n_classes, rules)
        study.check_groups()
        free = fit_free(study, progress)
        table, coordinates, summit = search(study, table, free, solver, progress)
        if summit.loglik > free.loglik + 1e-6:  # the free likelihood has several maxima
            free = fit_free(study, progress, coordinates.form(table).moments(summit.phi))
        notes = study.sample.notes + PathAccount(study, table, coordinates, summit, free, rules).warnings()
    group_column: Any = group if names_a_column(group) else None
    return SEMSolution(study, table, coordinates, summit, free, group_column, issue(notes))


def _read(syntax: Syntax, roles: Roles, data: Any, **of_rows: Any) -> tuple[Syntax, Roles, Study]:
    """The data, and the model with any dummies that they call for."""
    data, labels = as_table(data)
    matrices = matrices_in(data)
    if matrices and (given := [name for name, value in of_rows.items() if value is not None]):
        raise ValidationError(
            f"{given[0]}= needs the rows themselves. For groups of SampleMoments, give a dict with one for each."
        )
    recipe = NO_RECIPE
    if not matrices:
        syntax, roles, recipe = with_predictors(syntax, roles, data, labels)
    require_memory(floats_needed(len(roles.columns), 1), f"A model of {len(roles.columns)} columns")
    columns = columns_for(syntax.terms, roles, labels | {name: name for name in recipe.columns})
    return (
        syntax,
        roles,
        Study.of_matrices(matrices, columns) if matrices else Study.of(data, columns, recipe, **of_rows),
    )
