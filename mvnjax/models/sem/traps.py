"""Models that run, but are seldom what their author meant."""

from collections.abc import Iterator

import numpy as np

from mvnjax.display.wording import listed, named
from mvnjax.models.sem.rules import Rules
from mvnjax.models.sem.table import ParameterTable


def traps(table: ParameterTable, rules: Rules, has_failed: bool) -> Iterator[str]:
    """A fit `has_failed` if it is no maximum, or an improper one."""
    if len(table.fixed) > 1:
        yield from _scales_alike(table, rules)
        yield from _labels_across_groups(table, rules)
        yield from _partial_in_vain(table, rules)
    if rules.auto:
        yield from _written_for_no_defaults(table, has_failed)


def _scales_alike(table: ParameterTable, rules: Rules) -> Iterator[str]:
    """Equal loadings carry the first group's scale to the others, so their variances need no fixing."""
    is_free = table.is_free
    is_shared = is_free[0] & (table.weights[0] == table.weights[1]).all(-1)
    factors = []
    for number, term in enumerate(table.terms):
        if term.is_variance and term.left in table.roles.latent and not term.is_by_group:
            is_loading = np.array([other[:2] == (term.left, "=~") for other in table.terms])
            sets_scale = table.fixed[0, number] and not table.fixed[0, is_loading & ~is_free[0]].any()
            factors += [term.left] * bool(sets_scale and not is_free[:, number].any() and is_shared[is_loading].any())
    if factors and "lv.variances" not in rules.equal:
        later = ", NA" * min(len(table.fixed) - 1, 3) + ", ..." * (len(table.fixed) > 4)
        yield (
            f"The variance of {named(factors, 'factor')} is fixed in every group. With equal loadings, that also says "
            "that the groups spread alike. Leave it unwritten and pass std_lv=True with equal=['loadings'], or write "
            f"{factors[0]} ~~ c(1{later})*{factors[0]}. If it is meant, add 'lv.variances' to equal."
        )


def _labels_across_groups(table: ParameterTable, rules: Rules) -> Iterator[str]:
    labels = [
        entries[0][1]
        for term, is_free in zip(table.terms, table.is_free[0], strict=True)
        for entries in term.modifiers
        if is_free and len(entries) == 1 and entries[0][0] == "label"
        if not rules.equates(term, table.roles.role_of(term))
    ]
    if labels:
        yield (
            f"One label makes a term equal in all groups, and the model has {named(dict.fromkeys(labels), 'label')}. "
            f"For a term that differs, give a label for each group in c(). If it is meant, write "
            f"rep({labels[0] if labels[0].isidentifier() else 'k'}, {len(table.fixed)})."
        )


def _partial_in_vain(table: ParameterTable, rules: Rules) -> Iterator[str]:
    frees = np.asarray(table.is_free.any(0))
    meant = [
        (term, is_free)
        for term, is_free in zip(table.terms, frees, strict=True)
        if any(map(term.is_meant_by, rules.partial))
    ]
    if fixed := [term for term, is_free in meant if not is_free]:
        advice = " For a first loading, put another indicator first, or pass std_lv=True."
        if rules.std_lv or fixed[0].operator != "=~":
            advice = " To free it in later groups, write it with c(1, NA)* or the like."
        yield f"partial frees nothing for {listed(term.name for term in fixed)}, which is fixed in every group.{advice}"


def _written_for_no_defaults(table: ParameterTable, has_failed: bool) -> Iterator[str]:
    """The mark of a script for lavaan() is that it writes enough variances to do without ours."""
    roles = table.roles
    given = {*roles.givens, *roles.auxiliary}
    rows = list(zip(table.terms, table.is_free[0], table.fixed[0], strict=True))
    written = {term.left: is_free or value for term, is_free, value in rows if term.is_variance and term.line}
    if sum(bool(written.get(name, name in given)) for name in roles.variables) < len(roles.columns):
        return
    added = [
        term
        for term, is_free, _ in rows
        if is_free and not term.line and term.operator == "~~"
        if term.left not in given
    ]
    if not has_failed:
        has_own = any(term.line and term.is_covariance and term.left in roles.latent for term in table.terms)
        is_whole = bool(roles.latent) and all(name in written for name in roles.latent)
        added = [term for term in added if is_whole and (term.is_variance or (has_own and term.right in roles.latent))]
    if added:
        yield (
            f"The model writes out its variances, as one for lavaan() does, but the defaults also free "
            f"{listed(term.name for term in added)}. If it is meant to stand as written, pass auto=False. If not, "
            "write those terms out."
        )
