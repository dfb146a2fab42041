"""What to tell the user about a fitted path model."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mvnjax.display.wording import counted, listed, named
from mvnjax.engines.arrays import correlation, diagonal, outer
from mvnjax.errors import MVNWarning
from mvnjax.inference.diagnosis import diagnose
from mvnjax.inference.measures import NO_FREE_MAXIMUM
from mvnjax.likelihood.causes import Account, columns_at_fault, unseen_pairs
from mvnjax.models.sem.coordinates import Coordinates
from mvnjax.models.sem.free import FreeFit
from mvnjax.models.sem.roles import uncorrelated_predictors
from mvnjax.models.sem.rules import Rules
from mvnjax.models.sem.search import IMPROPER, Summit, residual_covs
from mvnjax.models.sem.study import Study
from mvnjax.models.sem.table import ParameterTable
from mvnjax.models.sem.traps import traps
from mvnjax.patterns.sample import Sample
from mvnjax.solvers.estimate import Estimate

_FLAT = 1e-6  # a curvature, on the scale of the information's diagonal
_INVOLVED = 0.01  # of the largest move along a flat direction
_FAR = 20  # times the range of a factor's fixed loadings


@dataclass(frozen=True)
class PathAccount(Account):
    """What the diagnosis can say of a path model, in the names of its terms."""

    study: Study
    table: ParameterTable
    coordinates: Coordinates
    summit: Summit
    free: FreeFit
    rules: Rules

    def warnings(self) -> list[MVNWarning]:
        summit = self.summit
        is_lost = summit.status != "converged" and not np.isfinite(summit.hessian).all()
        status = "singular" if is_lost else summit.status
        model = self.study.problem(self.coordinates.form(self.table)).model
        end = Estimate(model, summit.phi, {}, n_iter=summit.n_iter, status=status)
        has_failed = status != "converged" or any(_improper(self.study, self.table, self.coordinates, summit))
        pitfalls = map(MVNWarning, traps(self.table, self.rules, has_failed))
        return [*pitfalls, *diagnose(self.study.sample, end, account=self)]

    def unidentified(self, sample: Sample) -> str:
        pairs = uncorrelated_predictors(self.table.terms, self.table.roles)
        return (
            f"The predictors' covariance is 0 for {listed(f'{left} ~~ {right}' for left, right in pairs)}. As in "
            "lavaan, a predictor loses its default covariances once ~~ or ~ 1 names it, and a product with an outcome "
            "has none. Write each out, with 0* if that is meant."
        ) * bool(pairs)

    def why_singular(self, sample: Sample, parameters: np.ndarray) -> str:
        return (
            "The fit did not converge: the model's covariance tends to a singular matrix, so the likelihood has no "
            f"maximum.{self._columns_at_fault()} Drop a column that repeats others, or add rows."
        )

    def why_unconverged(self, sample: Sample) -> str:
        return _why(self.study, self.table, self.coordinates, self.summit) + self._columns_at_fault()

    def doubts(self, sample: Sample, parameters: np.ndarray) -> list[str]:
        if self.summit.status != "converged":
            return []
        fit = self.study, self.table, self.coordinates, self.summit
        about_free = [NO_FREE_MAXIMUM + self._columns_at_fault()] if np.isnan(self.free.loglik) else []
        return [*_unlinked(*fit), *_improper(*fit), *about_free]

    def _columns_at_fault(self) -> str:
        """From the group whose free covariance is the thinnest, if one has no maximum."""
        if np.isfinite(self.free.loglik) or not np.isfinite(self.free.cov).all():
            return ""
        thinnest = np.linalg.eigvalsh(correlation(self.free.cov))[:, 0].argmin()
        return " " + columns_at_fault(self.study.sample, self.free.cov[thinnest])


def _why(study: Study, table: ParameterTable, coordinates: Coordinates, summit: Summit) -> str:
    q, n_moments = len(table.leading), study.n_moments(table.has_means)
    if far := _far_loadings(table):
        return (
            f"The fit did not converge: the fixed loadings of {named(far, 'factor')} are so far from 0 that rounding "
            "keeps the data from identifying the model. If they are times, subtract the first from each."
        )
    loose = listed(_least_determined(study, table, coordinates, summit.hessian))
    if summit.status == "unidentified" or q > n_moments:
        count = f" It has {q} free parameters for {n_moments} means and covariances." * (q > n_moments)
        pairs = unseen_pairs(study.sample)
        holes = f" No row observes these columns together: {pairs}." * bool(pairs)
        for group, is_given in enumerate(study.is_given):
            if lacking := list(compress(study.sample.columns, ~is_given)):
                holes += f" No value is observed in {named(lacking)}{study.where(group)}."
        return (
            f"The model is not identified: other values of {loose} fit as well.{count}{holes} Fix or equate some of "
            "those. Each latent variable needs a fixed loading or variance, and a fixed mean or intercept."
        )
    cause = f"in {counted(summit.n_iter, 'iteration')}" if summit.status == "max_iter" else "to a strict maximum"
    return (
        f"The fit did not converge {cause}. The data say least about {loose}, and may not identify that: a weak "
        "first indicator or a factor with two indicators often runs off without end. Put a strong indicator first, "
        f"or simplify the model there{', or raise max_iter' * (summit.status == 'max_iter')}."
    )


def _far_loadings(table: ParameterTable) -> list[str]:
    """The factors whose loadings are all fixed, and differ little beside their size, as calendar years do."""
    far = []
    for factor in table.roles.latent:
        is_loading = [term[:2] == (factor, "=~") for term in table.terms]
        values = table.fixed[:, is_loading]
        far += [factor] * bool(values.size and 0 < _FAR * np.ptp(values) < abs(values).min())
    return far


def _least_determined(study: Study, table: ParameterTable, coordinates: Coordinates, hessian: np.ndarray) -> list[str]:
    """The terms that move along the flat directions of the likelihood, or along the flattest."""
    sizes = np.abs(np.diagonal(hessian))
    sizes = np.maximum(sizes, 1e-12 * sizes.max()) ** 0.5
    values, axes = np.linalg.eigh(hessian / outer(sizes))
    flat = axes[:, abs(values) <= np.maximum(_FLAT, abs(values).min())] / sizes[:, None]
    form = coordinates.form(table)
    moves = form.weights @ flat / form.cells.units(coordinates.sd)[..., None]
    reach = (abs(moves) / abs(moves).max((0, 1))).max(-1) * table.is_free
    groups, terms = np.unravel_index(np.argsort(-reach, None, kind="stable")[: (reach > _INVOLVED).sum()], reach.shape)
    return [table.terms[term].name + study.where(group) for group, term in zip(groups, terms, strict=True)]


def _unlinked(study: Study, table: ParameterTable, coordinates: Coordinates, summit: Summit) -> Iterator[str]:
    """A strict maximum may have a twin with other signs, if no chain of rows ties a factor's indicators together."""
    is_linked = np.asarray(study.seen.any(0))
    if is_linked.all():
        return
    for _ in range(study.sample.p.bit_length()):
        is_linked = is_linked @ is_linked
    is_assumed = np.asarray(coordinates.form(table).moments(summit.phi).cov.any(0)) & ~is_linked
    if is_assumed.any():
        apart = compress(study.sample.columns, is_assumed[is_assumed.any(1).argmax()])
        yield (
            f"No row links {named(apart)} to the other columns. Only the model ties the two sets together, and the "
            "sign of a free loading or path between them is arbitrary. Equate or fix such terms, or fit each set alone."
        )


def _improper(study: Study, table: ParameterTable, coordinates: Coordinates, summit: Summit) -> Iterator[str]:
    """Variances and covariances that no distribution has."""
    names = np.array(table.roles.observed + table.roles.latent, object)
    remedy = "It is reported as it is. The model may be wrong there, or the rows too few."
    for group, cov in enumerate(residual_covs(table, coordinates, summit.phi)):
        is_negative = diagonal(cov) < -IMPROPER
        if is_negative.any():
            terms = listed(f"{name} ~~ {name}" for name in names[is_negative])
            yield f"Found a negative variance{study.where(group)}: {terms}. {remedy}"
        values, axes = np.linalg.eigh(cov[~is_negative][:, ~is_negative])
        if values.min(initial=0) < -IMPROPER:
            involved = named(names[~is_negative][abs(axes[:, 0]) > 0.1], "variable")
            yield (
                f"The covariance of {involved}, or of their residuals, is not positive definite{study.where(group)}, "
                f"as with a correlation beyond 1. {remedy}"
            )
