"""Several classes: EPEM, DPER, grouped EM and discriminant analysis."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import mvnjax
from mvnjax import MVNWarning, ValidationError, mlest, mlest_grouped

from helpers.oracles import MURRAY, NAN, conditional, deviance, staircase, table

GROUPS = np.arange(60) % 3
SHIFTS = np.array([[0, 0, 0, 0], [1, -1, 2, 0], [0, 3, 1, -2]])[GROUPS]


def pair_by_pair(x, groups):
    means = np.array([np.nanmean(x[groups == g], 0) for g in np.unique(groups)])
    x = x - means[groups]
    cov = np.diag(np.nanmean(x**2, 0))
    for i, j in zip(*np.triu_indices(len(cov), 1), strict=True):
        a, b = x[~np.isnan(x[:, i] + x[:, j])][:, [i, j]].T
        if len(a):
            n, s11, s12, s22, v1, v2 = len(a), a @ a, a @ b, b @ b, cov[i, i], cov[j, j]
            roots = np.roots([-n, s12, n * v1 * v2 - s22 * v1 - s11 * v2, s12 * v1 * v2])
            t = roots.real[(np.abs(roots.imag) < 1e-9) & (roots.real**2 < v1 * v2)]
            v = v2 - t**2 / v1
            cov[i, j] = cov[j, i] = t[np.argmax(-n * np.log(v) - (s22 - 2 * s12 * t / v1 + s11 * t**2 / v1**2) / v)]
    return means, cov


@pytest.mark.parametrize("algorithm", ["auto", "epem", "em", "direct"])
def test_the_worked_case(algorithm):
    a = [[3, 2, 1, 4], [5, 1, 2, 3], [1, 7, 8, 5], [1, 2, NAN, NAN]]
    b = [[3, 8, 9, 4], [2, 4, 0, 1], [8, 7, 5, 3], [0, 1, NAN, NAN]]
    fit = mlest_grouped(b + a, list("bbbbaaaa"), algorithm=algorithm)
    assert list(fit.classes) == ["a", "b"] and fit.info["algorithm"] == algorithm.replace("auto", "epem")
    assert_allclose(fit.muhat, [[2.5, 3, 3.123422, 3.818024], [3.25, 5, 2.605488, 2.005793]], atol=1e-6)
    want = [5.71875, 1.625, 6.5, 3.048516, 9.602314, 15.887929, 1.127068, 2.954402, 4.729232, 1.593766]
    assert_allclose(fit.sigmahat[np.tril_indices(4)], want, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("equal_cov", [True, False])
def test_epem_equals_grouped_em(seed, equal_cov):
    x, options = staircase(seed=seed) + SHIFTS, {"equal_cov": equal_cov, "ridge": seed % 2}
    closed = mlest_grouped(x, GROUPS, algorithm="epem", **options)
    em = mlest_grouped(x, GROUPS, algorithm="em", tol=1e-12, **options)
    assert_allclose(closed.muhat, em.muhat, atol=1e-9, rtol=0)
    assert_allclose(closed.sigmahat, em.sigmahat, atol=1e-9, rtol=0)
    assert_allclose(closed.loglik, em.loglik, rtol=1e-11)


def test_grouped_em_is_a_maximum_and_own_covariances_are_separate_fits():
    x = table() + SHIFTS
    shared, separate = mlest_grouped(x, GROUPS), mlest_grouped(x, GROUPS, equal_cov=False, ridge=1)
    assert_allclose(-2 * shared.loglik, deviance(shared.muhat[GROUPS], shared.sigmahat, x))
    filled = shared.impute()
    assert_allclose([filled[g == GROUPS].mean(0) for g in range(3)], shared.muhat, atol=1e-7)
    apart = [mlest(x[g == GROUPS], ridge=1) for g in range(3)]
    assert_allclose(separate.sigmahat, [fit.sigmahat for fit in apart])
    assert_allclose([separate.aic, shared.aic + 2 * shared.loglik], [sum(fit.aic for fit in apart), 2 * 22])
    assert_allclose(separate.standard_errors().cov, [fit.standard_errors().cov for fit in apart])
    assert "in class 2" in separate.summary(se=True) and "within classes" in shared.summary()
    assert json.loads(json.dumps(separate.to_dict()))["classes"] == [0, 1, 2]


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
@pytest.mark.parametrize(("p", "missing"), [(4, 0.2), (6, 0.6), (70, 0.3)])
def test_dper_equals_the_pair_by_pair_version(p, missing):
    x, none = table(60, p, missing) + GROUPS[:, None], np.zeros(60, int)
    shared, separate = (mlest_grouped(x, GROUPS, algorithm="dper", equal_cov=equal) for equal in (True, False))
    assert_allclose(shared.muhat, pair_by_pair(x, GROUPS)[0])
    assert_allclose(shared.sigmahat, pair_by_pair(x, GROUPS)[1], atol=1e-10)
    assert_allclose(separate.sigmahat[1], pair_by_pair(x[GROUPS == 1], none[:20])[1], atol=1e-10)
    assert_allclose(mlest(x, algorithm="dper").sigmahat, pair_by_pair(x, none)[1], atol=1e-10)


def test_dper_breaks_a_tie_towards_the_complete_pairs():
    assert_allclose(
        abs(mlest(MURRAY * np.where(np.isnan(MURRAY).any(1), 3, 1)[:, None], algorithm="dper").sigmahat[0, 1]),
        (37 / 2) * (1 - 4 / 37) ** 0.5,
    )
    for sign in 1, -1:
        x = np.array([[1, 0], [0, 1], [9, NAN], [-10, NAN], [NAN, 9], [NAN, -10]]) * [1, sign]
        assert np.sign(mlest(x, algorithm="dper").sigmahat[0, 1]) == -sign


def test_dper_says_what_it_is():
    good = mlest(table(), algorithm="dper")
    assert good.converged and good.is_positive_definite and not good.info["joint_maximum"]
    assert "not the joint maximum" in good.summary() and good.loglik < mlest(table()).loglik
    assert_allclose(-2 * good.loglik, deviance(good.muhat, good.sigmahat, table()))
    with pytest.warns(MVNWarning, match="not positive definite"):
        bad = mlest(table(60, 20, 0.5), algorithm="dper")
    with pytest.warns(MVNWarning, match="log likelihood is NaN"):
        assert np.isnan(bad.loglik) and bad.to_dict()["loglik"] is None
    scaled = bad.nearest_positive_definite() / np.outer(*[bad.standard_deviations] * 2)
    negative = np.linalg.eigvalsh(bad.correlation_matrix).clip(max=0)
    assert np.linalg.eigvalsh(scaled)[0] > 0
    assert_allclose(np.linalg.norm(scaled - bad.correlation_matrix), np.linalg.norm(negative), rtol=1e-6)
    with pytest.raises(mvnjax.SingularCovarianceError):
        mlest(table(60, 20, 0.5), algorithm="dper", regularize=False)


def test_complete_data_give_scikit_learns_lda():
    x, new, groups = (
        table(missing=0) + SHIFTS,
        table(missing=0, seed=1) + SHIFTS,
        np.minimum(GROUPS, np.arange(60) // 9),
    )
    ours, theirs = mlest_grouped(x, groups), LinearDiscriminantAnalysis(solver="lsqr").fit(x, groups)
    assert_array_equal(ours.predict(new), theirs.predict(new))
    assert_allclose(ours.predict_proba(new), theirs.predict_proba(new), atol=1e-10)


@pytest.mark.parametrize("equal_cov", [True, False])
def test_new_rows_with_missing_cells(equal_cov):
    fit, new = mlest_grouped(table() + SHIFTS, GROUPS, equal_cov=equal_cov, ridge=1), table(missing=0.5, seed=1)
    new[0] = NAN
    classes = list(zip(fit.muhat, np.broadcast_to(fit.sigmahat, (3, 4, 4)), strict=True))
    want = fit.priors * np.exp([[-deviance(*one, row[None]) / 2 for one in classes] for row in new])
    want /= want.sum(1, keepdims=True)
    assert_allclose(fit.predict_proba(new), want, atol=1e-12)
    assert_allclose(fit.impute(new)[1], want[1] @ [conditional(*one, new[1])[0] for one in classes])


@pytest.mark.parametrize("algorithm", ["dper", "auto"])
@pytest.mark.parametrize("equal_cov", [True, False])
def test_a_column_with_no_variance_within_classes_is_repaired(algorithm, equal_cov):
    x = table(missing=0)
    x[:, 0] = 0.1 * GROUPS + 0.7
    with pytest.warns(MVNWarning) as caught:
        fit = mlest_grouped(x, GROUPS, algorithm=algorithm, equal_cov=equal_cov)
        assert_array_equal(fit.predict(x), GROUPS)
    assert "column 0" in str(caught[0].message) and fit.converged == (algorithm == "dper")


def test_an_indefinite_covariance_is_repaired_with_a_warning():
    x = table(60, 20, 0.5) + 3 * GROUPS[:, None]
    with pytest.warns(MVNWarning):
        fit = mlest_grouped(x, GROUPS, algorithm="dper")
    with pytest.warns(MVNWarning, match="repaired"):
        assert (fit.predict(x) == GROUPS).mean() > 0.9


@pytest.mark.parametrize("labels", [["z", "a", "m"], [2.5, -1.0, 0.0], [(2, 1), (1, 1), (1, 2)], ["a", 1, 2]])
def test_labels_of_any_type_in_sorted_order(labels):
    fit = mlest_grouped(table() + SHIFTS, [labels[g] for g in GROUPS])
    assert fit.classes.tolist() == [labels[1], labels[2], labels[0]]
    assert_allclose(fit.muhat, mlest_grouped(table() + SHIFTS, GROUPS).muhat[[1, 2, 0]], atol=1e-6)


def test_one_cell_among_thousands_of_patterns_gives_a_class_its_mean():
    x, groups = table(6000, 50, 0.3), np.arange(6000) % 2
    x[groups == 1, :2] = NAN
    x[1, 1] = 7
    with pytest.raises(ValidationError, match="Class 1 never observes column 0,"):
        mlest_grouped(x, groups, algorithm="dper")
    x[3, 0] = 9
    assert_allclose(mlest_grouped(x, groups, algorithm="dper").muhat[1, :2], [9, 7])


def test_groups_may_name_a_column():
    frame = pd.DataFrame(table() + SHIFTS, columns=list("abcd")).assign(
        kind=pd.Categorical(np.array(list("xyz"))[GROUPS])
    )
    fit = mlest_grouped(frame, "kind")
    assert fit.columns == tuple("abcd") and list(fit.impute()["kind"]) == list(frame["kind"])
    assert_array_equal(fit.predict(frame[frame.columns[::-1]]), fit.predict(table() + SHIFTS))
    with pytest.raises(ValidationError, match="Class 'y' never observes column 'c'"):
        mlest_grouped(frame.assign(c=frame["c"].where(GROUPS != 1)), "kind")
    with pytest.raises(ValidationError, match="label is missing in row 7"):
        mlest_grouped(frame.assign(kind=frame["kind"].where(frame.index != 7)), "kind")
    with pytest.raises(ValidationError, match="no column 'sort'"):
        mlest_grouped(frame, "sort")


@pytest.mark.parametrize(("solver", "algorithm"), [(mvnjax.Monotone(), "epem"), (mvnjax.DPER(), "dper")])
def test_the_array_functions_under_jit_vmap_and_grad(solver, algorithm):
    stack, new = np.stack([staircase(seed=seed) + SHIFTS for seed in (0, 1)]), table(seed=2)
    move = np.random.default_rng(0).standard_normal((60, 4))

    def traced(x, groups):
        found = mvnjax.fit(mvnjax.prepare(x, groups=groups, n_groups=3), solver)
        return mvnjax.class_log_probabilities(found.mean, found.cov, np.ones(3) / 3, new).mean()

    def on_host(x):
        return mlest_grouped(x, GROUPS, algorithm=algorithm).predict_log_proba(new).mean()

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(traced), (0, None)))(stack, GROUPS)
    for x, value, gradient in zip(stack, values, gradients, strict=True):
        assert_allclose(value, on_host(x), rtol=1e-10)
        assert_allclose(
            np.vdot(gradient, move), (on_host(x + 1e-5 * move) - on_host(x - 1e-5 * move)) / 2e-5, rtol=1e-5
        )
