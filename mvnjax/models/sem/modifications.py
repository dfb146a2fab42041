"""Modification indices: the score test of each term that a model fixes or leaves out (Sörbom 1989)."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import combinations, compress, permutations, product

import numpy as np

from mvnjax.display.report import Grid, Report, number, p_text
from mvnjax.engines import NUMPY
from mvnjax.engines.types import Bool
from mvnjax.inference.estimates import NamedRows
from mvnjax.likelihood.factored import factor
from mvnjax.models.sem.coordinates import Coordinates, by_intercepts, mean_slopes
from mvnjax.models.sem.form import Changes, PathForm, Solved
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.syntax import Term
from mvnjax.models.sem.table import ParameterTable
from mvnjax.models.structured.form import Implied
from mvnjax.models.structured.model import free_information, in_free_coordinates
from mvnjax.stored.state import public

_UNIDENTIFIED = 1e-9  # the share of a term's information that the holes and the free parameters leave
_CHUNK_FLOATS = 2**22


@public
@dataclass(frozen=True, eq=False)
class ModificationIndices(NamedRows):
    """What freeing one term, or releasing one equality, would bring, the largest first.

    One that would not be identified is left out.

    Attributes:
        names: As in `SEMSolution.estimates`.
        statistic: The expected fall of χ², on 1 degree of freedom.
        expected_change: Of the parameter, from its present value.
    """

    names: tuple[Hashable, ...]
    statistic: np.ndarray
    expected_change: np.ndarray
    _title: str = field(repr=False)

    _notes: tuple[str, ...] = field(default=(), repr=False)

    _figures = ("statistic", "expected_change", "p_value")

    @property
    def p_value(self) -> np.ndarray:
        """Of each statistic by itself, with no allowance for their number."""
        from scipy.special import chdtrc

        return np.asarray(chdtrc(1, self.statistic))

    def _report(self) -> Report:
        return super()._report()._replace(notes=self._notes)

    def _grid(self, caption: str = "") -> Grid:
        rows = [[name, f"{statistic:.3f}", number(change), p_text(p)] for name, statistic, change, p in self._rows()]
        return Grid(caption, ["", "Fall of chi-square", "Expected change", "p"], rows)


def modification_indices(study: Study, table: ParameterTable, theta: np.ndarray, sd: np.ndarray) -> ModificationIndices:
    found = _score_tests("Modification indices", _candidates, study, table, theta, sd)
    has_ties = any(_tied_terms(table, group) for group in range(len(table.fixed)))
    note = "These leave out the model's equalities, which may be what fits badly. equality_tests() has them."
    return replace(found, _notes=(note,) * has_ties)


def equality_tests(study: Study, table: ParameterTable, theta: np.ndarray, sd: np.ndarray) -> ModificationIndices:
    return _score_tests("Tests of the equalities", _tied_terms, study, table, theta, sd)


def _tied_terms(table: ParameterTable, group: int) -> list[Term]:
    """Those whose value follows from an earlier term's, or from a constraint."""
    rows = group * len(table.terms) + np.arange(len(table.terms))
    return list(compress(table.terms, table.is_free[group] & np.isin(rows, table.leading, invert=True)))


def _score_tests(
    title: str,
    candidates: Callable[[ParameterTable, int], list[Term]],
    study: Study,
    table: ParameterTable,
    theta: np.ndarray,
    sd: np.ndarray,
) -> ModificationIndices:
    """Of the direction that moves one term in one group, with the expected information."""
    coordinates = Coordinates.around(table, theta, study.center, sd, may_hold=False)
    form = coordinates.form(table)
    phi = 0 * theta
    problem = study.problem(form)
    slopes = problem.rescaled(problem.scored(phi).slopes)
    solved = form.solved(form.values(phi))
    normals = [factor(mean[None], cov) for mean, cov in zip(*problem.moments(phi), strict=True)]
    informations = [
        free_information(one, group.blocks, "expected") for one, group in zip(normals, study.groups, strict=True)
    ]
    # These are summed in φ and not by terms, where a predictor's large mean would cancel too late.
    free_moves = [
        in_free_coordinates(Implied(*by_phi), one.whiten)
        for one, *by_phi in zip(normals, *problem.jacobian(phi), strict=True)
    ]
    pushes = [moves @ information for moves, information in zip(free_moves, informations, strict=True)]
    root = NUMPY.cholesky(np.hstack(pushes) @ np.hstack(free_moves).T)[1]

    def score_tests(g: int, terms: list[Term]) -> np.ndarray:
        cells = table.cells(terms)
        u, w, t = Solved(*(array[g] for array in solved)).changes(cells, form.p)
        # A new path also carries its source's center. Where that changes nothing it would only cost digits.
        has_free_level = _has_free_level(table, form, np.asarray(solved.effects[g]), sd, g)
        t = t + np.where(cells.is_path & ~has_free_level[cells.target], coordinates.center[cells.source], 0)
        gradient = problem.weight * (t * (u @ slopes.mean[g]) + 2 * (u @ slopes.cov[g] * w).sum(1))
        moves = in_free_coordinates(problem.written_out(Changes(u, w, t)), normals[g].whiten)
        left = (moves @ informations[g] * moves).sum(1) - ((root @ (pushes[g] @ moves.T)) ** 2).sum(0)
        if_complete = study.groups[g].weight * (moves**2).sum(1)
        return np.where(left > _UNIDENTIFIED * if_complete, [gradient**2 / left, gradient / left], np.nan)

    names: list[Hashable] = []
    figures = [np.empty((2, 0))]
    length = _CHUNK_FLOATS // form.p**2
    for g in range(len(study.groups)):
        terms = [term for term in candidates(table, g) if table.has_means or term.operator != "~1"]
        names += [(term.name, study.levels[g]) if study.levels else term.name for term in terms]
        figures += [score_tests(g, terms[at : at + length]) for at in range(0, len(terms), length)]
    statistic, change = np.hstack(figures)
    order = np.argsort(-statistic, kind="stable")[: np.isfinite(statistic).sum()]
    title += ", which ignore the clusters" * (study.clusters is not None)
    return ModificationIndices(tuple(names[row] for row in order), statistic[order], change[order], title)


def _has_free_level(
    table: ParameterTable, form: PathForm, effects: np.ndarray, sd: np.ndarray, group: int
) -> Bool[np.ndarray, " v"]:
    """Whether the free intercepts can undo a shift of each variable in one group."""
    shifts = np.kron(np.eye(len(sd))[:, [group]], effects[: form.p] * sd[group] / sd[group, : form.p, None])
    slopes = mean_slopes(form, np.zeros(len(table.leading)), sd)
    return np.asarray(abs(slopes @ by_intercepts(table.form(), slopes, shifts) - shifts).max(0) < 1e-10)


def _candidates(table: ParameterTable, group: int) -> list[Term]:
    """The fixed terms, and the loadings, covariances and regressions that lavaan would try."""
    roles = table.roles
    indicators = [name for name in roles.indicators if name in roles.observed]
    explained = [name for name in roles.observed if name not in roles.exogenous]
    in_regressions = dict.fromkeys(roles.outcomes + roles.predictors)
    terms = {term.cell: term for term in table.terms}
    for term in [
        *(Term(left, "=~", right) for left, right in product(roles.latent, indicators)),
        *(Term(left, "~~", right) for names in (explained, roles.latent) for left, right in combinations(names, 2)),
        *(Term(left, "~", right) for left, right in permutations(in_regressions, 2)),
    ]:
        terms.setdefault(term.cell, term)
    is_free = table.is_free[group]
    return [term for place, term in enumerate(terms.values()) if place >= len(is_free) or not is_free[place]]
