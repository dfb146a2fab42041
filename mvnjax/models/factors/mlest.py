"""`mlest_factors`: the factor model for a user's table, checked and explained."""

from itertools import compress
from typing import Any, Literal, cast

import numpy as np

from mvnjax.data.checks import as_weights, check_finite, check_fittable, is_count
from mvnjax.data.design import table_of
from mvnjax.data.frames import Labelled
from mvnjax.data.types import TableLike, WeightsLike
from mvnjax.display.progress import Progress
from mvnjax.display.wording import counted, issue, named
from mvnjax.engines.backend import Backend
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.inference.diagnosis import diagnose
from mvnjax.models.factors.counting import counting_sizes, most_by_bic, most_factors
from mvnjax.models.factors.model import FactorModel, FactorProblem, has_equal_noise
from mvnjax.models.factors.rotation import check_rotation
from mvnjax.models.factors.search import highest_maximum, lowest_bic
from mvnjax.models.factors.solution import FactorSolution
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.driver import problem_of
from mvnjax.solvers.em import EM
from mvnjax.solvers.interface import is_auto

_TOO_SHORT = "The BIC was still falling, but the rows are too few for it to judge more factors. Choose k yourself."


def mlest_factors(
    data: TableLike,
    k: int | Literal["auto"],
    noise: str = "diagonal",
    rotation: str | None = None,
    weights: WeightsLike | None = None,
    *,
    starts: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    verbose: bool = False,
) -> FactorSolution:
    """Factor analysis or PCA of a table with missing cells, by maximum likelihood: Σ = WWᵀ + Ψ.

    The table may have many more columns than rows. Constant and empty columns pass through, with a warning.

    Args:
        data: As in `mlest`.
        k: The number of factors, or `auto` for the one with the lowest BIC, which may be 0.
        noise: `diagonal` gives each column its own noise variance, of at least 0.005 of its observed one. `equal` is
            probabilistic PCA, which depends on the columns' units.
        rotation: `varimax`, or `promax` or `oblimin`, which let the factors correlate. With diagonal noise it is found
            from the standardised loadings, as in R's `factanal`.
        weights: (n,) frequencies.
        starts: How many starts to try, since the likelihood can have several maxima. The first is the principal
            components, as in `fit_factors`. By default up to seven seeded random ones follow, if the noise is
            diagonal, the first took over 20 iterations, and they cost no more than a few seconds.
        tol: The distance from the maximum at which to stop, in standard deviations.
        max_iter: The most iterations.
        verbose: Show progress on standard error.

    Raises:
        ValidationError: The data or the options cannot be used, or the table cannot identify k factors.

    Examples:
        >>> import mvnjax
        >>> fit = mvnjax.mlest_factors(mvnjax.datasets.airquality[:, :4], 1)
        >>> fit.converged, fit.loadings.shape, fit.scores().shape
        (True, (4, 1), (153, 1))
    """
    return solve_factors(table_of(data), k, noise, rotation, weights, starts, tol, max_iter, verbose)


def solve_factors(
    table: Labelled,
    k: int | Literal["auto"],
    noise: str,
    rotation: str | None = None,
    weights: Any = None,
    starts: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    verbose: bool = False,
    is_quiet: bool = False,
) -> FactorSolution:
    """`mlest_factors` for a table that has been read. If it `is_quiet`, it warns only about the estimate."""
    is_equal = has_equal_noise(noise)
    solver = EM(tol, max_iter)
    check_rotation(rotation)
    if not (is_auto(k) or is_count(k)):
        raise ValidationError(f"k must be a whole number from 1 up, or 'auto', but got {k!r}.")
    if not (starts is None or is_count(starts)):
        raise ValidationError(f"starts must be a whole number from 1 up, but got {starts!r}.")
    check_finite(table.values, table.columns)
    check_fittable(table.values, table.columns, passing_through=True)
    with Backend().running() as engine, Progress(0 if verbose else None) as progress:
        sample = Sample.of_rows(table, weights, passing_through=True)
        sizes = counting_sizes(sample.table.values)
        model = FactorModel(1 if is_auto(k) else int(k), is_equal)
        most = most_factors(*sizes, is_equal)
        if model.k > most:
            raise ValidationError(_too_many(*sizes, most))
        problem = cast(FactorProblem, problem_of(engine, sample, model))
        if is_auto(k):
            tried = min(most, most_by_bic(*sizes))
            estimate, bics = lowest_bic(problem, most, tried, solver, starts, progress)
            estimate.notes += [MVNWarning(_TOO_SHORT)] * (estimate.model.k == tried < most and max(bics) == tried)
        else:
            estimate = highest_maximum(problem, solver, starts, progress)
            bics = {}
        notes = ([] if is_quiet else _about_table(sample, estimate.model.k)) + diagnose(sample, estimate)
    sizes_used = float(problem.weight), int(np.count_nonzero(problem.weights))
    weights = None if weights is None else as_weights(weights, len(table.values))
    return FactorSolution(table, estimate, sample.counts, *sizes_used, rotation, bics, issue(notes), weights)


def _too_many(n: int, p: int, cells: int, most: int) -> str:
    with_equal = most_factors(n, p, cells, True)
    remedy = f"Take k={most} or fewer" if most else "Add rows or columns"
    other = f", or noise='equal', which allows {with_equal}" * (with_equal > most)
    return (
        f"With {counted(n, 'distinct row')}, {counted(p, 'varying column')} and {counted(cells, 'observed cell')}, "
        f"the table identifies at most {counted(most, 'factor')}. {remedy}{other}."
    )


def _about_table(sample: Sample, k: int) -> list[MVNWarning]:
    notes = []
    is_empty = sample.counts == 0
    if constant := list(compress(sample.columns, ~sample.varies & ~is_empty)):
        notes.append(
            f"Only one distinct value is observed in {named(constant)}. It gets no loadings, and fills the holes."
        )
    if empty := list(compress(sample.columns, is_empty)):
        notes.append(f"No value is observed in {named(empty)}. It gets no loadings, and stays empty.")
    cells = (~sample.runs.missing & sample.varies).sum(1)
    if few := int(sample.runs.sizes[cells < k].sum()):
        notes.append(
            f"Found {counted(few, 'row')} with fewer cells than the {counted(k, 'factor')}. "
            "They count, but their scores and filled cells stay near the mean."
        )
    if not k:
        notes.append("The lowest BIC has no factor: the columns look independent. To fit one anyway, give k a number.")
    return [*sample.notes, *map(MVNWarning, notes)]
