"""The part that each variable plays in a model, and the terms that follow by default. The rules are lavaan's."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

from mvnjax.errors import ValidationError
from mvnjax.models.sem.rules import Rules
from mvnjax.models.sem.syntax import Term

MOST_COLUMNS = 120  # the information of the free model has p⁴/4 entries
_MOST_LATENT = 120


class Roles(NamedTuple):
    """Each list is in the order of the model."""

    observed: list[str]
    auxiliary: list[str]
    latent: list[str]
    indicators: list[str]
    outcomes: list[str]  # on the left of a regression
    predictors: list[str]  # on the right of one
    exogenous: list[str]  # observed predictors that the model says nothing else of

    @classmethod
    def of(cls, terms: Sequence[Term], auxiliary: Sequence[str] = (), dependent: Sequence[str] = ()) -> "Roles":
        """The `dependent` columns are products with an outcome."""

        def side(name: str, *operators: str) -> list[str]:
            return _distinct(filter(None, (getattr(term, name) for term in terms if term.operator in operators)))

        latent = side("left", "=~")
        indicators = side("right", "=~")
        outcomes = side("left", "~")
        predictors = side("right", "~")
        others = [*side("left", "~~"), *side("right", "~~"), *side("left", "~1")]
        observed = _without(_distinct([*indicators, *outcomes, *predictors, *others]), latent)
        if len(observed) + len(auxiliary) > MOST_COLUMNS or len(latent) > _MOST_LATENT:
            raise ValidationError(
                f"A model may have {MOST_COLUMNS} columns and {_MOST_LATENT} latent variables, and this one has "
                f"{len(observed) + len(auxiliary):,} and {len(latent):,}. Fit it in parts, or use mlest_factors."
            )
        if not observed:
            raise ValidationError("The model has only latent variables. Give each its columns, as in f =~ a + b + c.")
        exogenous = _without(predictors, [*latent, *indicators, *outcomes, *others, *dependent])
        return cls(observed, list(auxiliary), latent, indicators, outcomes, predictors, exogenous)

    @property
    def columns(self) -> list[str]:
        return self.observed + self.auxiliary

    @property
    def variables(self) -> list[str]:
        return self.columns + self.latent

    @property
    def givens(self) -> list[str]:
        """The observed predictors that nothing predicts."""
        return _without(self.predictors, self.latent + self.indicators + self.outcomes)

    def role_of(self, term: Term) -> str:
        """A covariance is latent if either side is."""
        if term.left in self.latent or (term.is_covariance and term.right in self.latent):
            return "latent"
        return "given" if term.left in self.exogenous or term.left in self.auxiliary else "explained"

    def auxiliary_pairs(self) -> Iterator[tuple[str, str]]:
        """The saturated correlates of Graham (2003)."""
        yield from product(self.auxiliary, self.observed)
        yield from combinations(self.auxiliary, 2)


def with_defaults(terms: Sequence[Term], roles: Roles, rules: Rules) -> list[Term]:
    """The model's own terms, and then the variances, covariances and intercepts that it does not name."""
    sets = (
        _without(roles.latent, roles.indicators + roles.outcomes),
        sorted(_without(roles.outcomes, roles.indicators + roles.predictors), key=lambda name: name in roles.observed),
        roles.exogenous,
    )
    terms = [term for term in terms if term.right or term.operator == "~1"]
    own = roles.observed + roles.latent
    defaults = [
        *(Term(name, "~~", name) for name in own),
        *(
            Term(left, "~~", right)
            for names in sets[0 if rules.auto else 2 :]
            for left, right in combinations(names, 2)
        ),
        *(Term(name, "~1", "") for name in own),
        *(Term(name, "~~", name) for name in roles.auxiliary),
        *(Term(left, "~~", right) for left, right in roles.auxiliary_pairs()),
        *(Term(name, "~1", "") for name in roles.auxiliary),
    ]
    written = {term.cell for term in terms}
    return [*terms, *(term for term in defaults if term.cell not in written)]


def fixed_by_default(terms: Sequence[Term], roles: Roles, rules: Rules) -> dict[tuple[str, ...], float]:
    """The values of the terms that are fixed unless a modifier says otherwise, by their cells."""
    loadings = [term for term in terms if term.operator == "=~"]
    markers = {term.left: term for term in reversed(loadings) if rules.auto and not rules.std_lv}
    of_factor = Counter(term.left for term in loadings)
    of_indicator = Counter(term.right for term in loadings)
    alone = {term.right for term in loadings if of_factor[term.left] == of_indicator[term.right] == 1}
    latent = set(roles.latent)
    no_variance = alone if rules.auto else set(_without(roles.observed, roles.givens)) | latent
    no_intercept = set(roles.variables if not rules.has_means else roles.indicators if rules.growth else latent)

    def value(term: Term) -> float | None:
        if term.operator == "~1":
            return 0.0 if term.left in no_intercept else None
        if term.is_variance:
            return 1.0 if rules.std_lv and term.left in latent else 0.0 if term.left in no_variance else None
        return 0.0 if rules.orthogonal and {term.left, term.right} <= latent else None

    unwritten = {term.cell: found for term in terms if not term.line and (found := value(term)) is not None}
    return {term.cell: 1.0 for term in markers.values()} | unwritten


def uncorrelated_predictors(terms: Sequence[Term], roles: Roles) -> list[tuple[str, str]]:
    """The pairs of observed predictors that have no covariance, because the model names one of them elsewhere."""
    cells = {term.cell for term in terms}
    return [(left, right) for left, right in combinations(roles.givens, 2) if Term(left, "~~", right).cell not in cells]


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _without(names: list[str], others: list[str]) -> list[str]:
    unwanted = set(others)
    return [name for name in names if name not in unwanted]
