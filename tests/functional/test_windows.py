"""Columns that come and go, and a start that is carried from window to window."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import fit, mlest

from helpers.oracles import NAN, distance, table

X = table(150, 5, 0.1) * np.random.default_rng(0).lognormal(0, 0.3, (150, 1))
HOLED = np.insert(X, [1, 3], [NAN, 3.0], axis=1)
KEPT = np.array([True, False, True, True, False, True, True])


def kept(found):
    return np.asarray(found.mean)[..., KEPT], np.asarray(found.cov)[np.ix_(KEPT, KEPT)]


@pytest.mark.parametrize("options", [{}, {"ridge": 3}, {"family": "t"}, {"family": "t", "ridge": 3}], ids=str)
def test_a_batch_fits_the_other_columns_as_if_alone(options):
    hidden = np.where(np.arange(150)[:, None] == 0, 7.0, HOLED)  # values in a row of weight 0 do not count
    weights = np.r_[0, np.ones(149)]
    fits = mvnjax.fit_batch([hidden, hidden * NAN], weights=[weights] * 2, drop_degenerate=True, **options)
    want = mlest(X[1:], **options)
    assert fits.converged.tolist() == [True, False] and fits[1].status == "empty_column"
    assert distance(kept(fits[0]), want) < 1e-7
    assert_allclose(fits.loglik[0], want.loglik)
    assert_array_equal(fits.dropped[0], ~KEPT)
    assert fits.mean[0, ~KEPT].tolist() == [0, 3] and not fits.cov[0, ~KEPT].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(one, marks=pytest.mark.slow) for one in ({"ridge": 3.0}, {"family": "t", "ridge": 3.0}))],
    ids=str,
)
def test_derivatives_and_errors_are_those_of_the_other_columns(options):
    def outcome(x, drop):
        found = fit(x, drop_degenerate=drop, **options)
        return found.cov[0, -1] + found.mean[0] + found.loglik, mvnjax.standard_errors(found, x)

    step = jax.jit(jax.grad(outcome, has_aux=True), static_argnums=1)
    (got, errors), (want, alone) = step(HOLED, True), step(X, False)
    assert_allclose(got[:, KEPT], want, atol=1e-6)
    assert not got[:, ~KEPT].any() and np.isnan(errors.mean[~KEPT]).all()
    assert_allclose(kept(errors)[1], alone.cov, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [mvnjax.EM(), mvnjax.BFGS()], ids=["EM", "BFGS"])
def test_concrete_tables_with_groups_and_many_columns(solver):
    x, groups = table(400, 24, 0.1), np.arange(400) % 2
    found = fit(np.c_[x, np.full(400, 2.0)], solver, groups=groups, drop_degenerate=True)
    assert found.converged and found.mean[:, -1].tolist() == [2, 2]
    assert_allclose(found.cov[:24, :24], mvnjax.mlest_grouped(x, groups).sigmahat, atol=1e-5)


def test_a_column_that_is_listed_later_starts_afresh():
    before = fit(HOLED, drop_degenerate=True)
    later = table(150, 7, 0.1)
    after = fit(later, start=(before.mean, before.cov), drop_degenerate=True)
    assert after.converged and not after.dropped.any() and distance(after, mlest(later)) < 1e-7


@pytest.mark.parametrize("family", ["normal", "t"])
def test_a_start_comes_back_from_windows_with_no_estimate(family):
    start, windows = (np.ones(5), 2 * np.eye(5)), np.stack([X] * 3)
    windows[0, :, 0] = windows[1, 3:] = NAN
    windows[2, :, 1] = 4
    fits = jax.jit(jax.vmap(lambda x: fit(x, start=start, family=family)))(windows)
    assert not fits.converged.any()
    assert (np.asarray(fits.mean) == start[0]).all() and (np.asarray(fits.cov) == start[1]).all()


def test_what_cannot_drop_says_so():
    for x, solver in (mvnjax.prepare(X), mvnjax.EM()), (X, mvnjax.DPER()):
        with pytest.raises(mvnjax.ValidationError, match="drop_degenerate"):
            fit(x, solver, drop_degenerate=True)


@pytest.mark.slow
def test_a_column_is_set_aside_before_it_has_faded_too_far_for_float32():
    x = table(500, missing=0).astype("f4")
    x[300:, 1] = np.nan
    decays = np.geomspace(1e-8, 0.1, 29) ** (1 / 200)
    weights = (decays[:, None] ** np.arange(500)[::-1]).astype("f4")
    fits = jax.vmap(lambda w: fit(x, weights=w, drop_degenerate=True))(weights)
    assert fits.converged.all() and fits.dropped[0, 1] and not fits.dropped[-4:].any()
    assert_allclose(fits.cov[:, 0, 0], [np.cov(x[:, 0], aweights=w, ddof=0) for w in weights], 2e-3)
