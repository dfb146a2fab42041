"""The options that say what a model leaves unsaid: its defaults, and what its groups share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvnjax.display.wording import listed
from mvnjax.errors import ValidationError
from mvnjax.models.sem.syntax import Term, term_named

KINDS: dict[str, Callable[[Term, str], bool]] = {  # the second argument is the term's role
    "loadings": lambda term, role: term.operator == "=~",
    "regressions": lambda term, role: term.operator == "~",
    "intercepts": lambda term, role: term.operator == "~1" and role == "explained",
    "means": lambda term, role: term.operator == "~1" and role == "latent",
    "residuals": lambda term, role: term.is_variance and role == "explained",
    "residual.covariances": lambda term, role: term.is_covariance and role == "explained",
    "lv.variances": lambda term, role: term.is_variance and role == "latent",
    "lv.covariances": lambda term, role: term.is_covariance and role == "latent",
}


class Rules(NamedTuple):
    """As the arguments of `sem`."""

    equal: tuple[str, ...] = ()
    partial: tuple[Term, ...] = ()
    growth: bool = False
    std_lv: bool = False
    orthogonal: bool = False
    auto: bool = True
    has_means: bool = True  # a published matrix may come without

    @classmethod
    def of(cls, equal: Any, partial: Any, has_groups: bool, has_means: bool, **switches: Any) -> "Rules":
        for name, value in switches.items():
            if value is not None and not isinstance(value, int | np.bool_ | np.integer):
                raise ValidationError(f"{name} must be True or False, but got {value!r}.")
        kinds, texts = as_tuple(equal), as_tuple(partial)
        if unknown := [kind for kind in kinds if not isinstance(kind, str) or kind not in KINDS]:
            raise ValidationError(f"equal cannot take {listed(map(repr, unknown))}. The choices are {listed(KINDS)}.")
        if kinds and not has_groups:
            raise ValidationError("equal makes parameters equal among groups, so it needs group=. Or use equal labels.")
        if texts and not has_groups:
            raise ValidationError("partial lets terms differ among groups, so it needs group= and equal=.")
        terms = [term_named(text) if isinstance(text, str) else None for text in texts]
        if None in terms:
            raise ValidationError(
                f"partial cannot take {texts[terms.index(None)]!r}. Give a list of terms, such as ['f =~ a', 'a ~ 1']."
            )
        if not has_means and (switches["growth"] or {"intercepts", "means"} & set(kinds)):
            raise ValidationError("Growth, and equal intercepts or means, need the means. Give SampleMoments a mean=.")
        chosen = {name: bool(value) for name, value in switches.items()}
        return cls(kinds, tuple(filter(None, terms)), has_means=has_means, **chosen)

    def equates(self, term: Term, role: str) -> bool:
        """Whether the groups share it, unless it has a label."""
        return any(KINDS[kind](term, role) for kind in self.equal) and not any(map(term.is_meant_by, self.partial))

    def frees_later(self, term: Term, role: str) -> bool:
        """Whether the first group sets a latent variable's level or scale for the others."""
        needs = ("intercepts", "means"), ("loadings", "lv.variances")
        return any(
            tie in self.equal and kind not in self.equal and KINDS[kind](term, role)
            for tie, kind in needs[: 1 + self.std_lv]
        )


def as_tuple(given: Any) -> tuple[Any, ...]:
    return tuple(given) if np.iterable(given) and not isinstance(given, str) else () if given is None else (given,)
