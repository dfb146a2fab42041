"""Tables with too few rows for their columns."""

import itertools
import os
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvnjax
from mvnjax import ConvergenceWarning, MVNWarning, SingularCovarianceError, Status, mlest

from helpers.oracles import NAN, table


def test_a_complete_wide_table_gets_its_sample_moments_without_iterating():
    x = table(20, 150, 0)
    with pytest.warns(ConvergenceWarning, match="20 rows cannot determine the covariance of 150 columns"):
        fit = mlest(x)
    assert fit.n_iter == 0 and not fit.converged
    assert_allclose(fit.sigmahat, np.cov(x.T, ddof=0), atol=1e-6)


def test_counting_ends_every_fit_early():
    x = table(20, 40, 0.1)
    with pytest.warns(ConvergenceWarning, match="20 rows"):
        assert mlest(x).n_iter <= 30
    fits = mvnjax.fit_batch([x, x], ridge=[0, 1])
    assert fits[0].status == Status.singular and fits.n_iter[0] <= 3 and fits.converged[1]
    with pytest.raises(SingularCovarianceError, match="mlest_factors"):
        mlest(table(8, 1300, 0))


def test_the_rare_column_is_named_alone():
    frame = pd.DataFrame(table(120, 14, 0)).rename(columns={13: "new"})
    frame.loc[:110, "new"] = NAN
    with pytest.warns(MVNWarning) as caught:
        mlest(frame)
    assert "too few rows observe column 'new' (9)" in str(caught[0].message)


@pytest.mark.parametrize("limit", [5, 100, 400])
def test_max_iter_bounds_all_iterations(limit):
    with pytest.warns(MVNWarning):
        assert mlest(table(20, 8, 0.3), max_iter=limit).n_iter <= limit


def test_a_slope_that_the_data_do_not_identify_is_nan():
    x = table(200, 4, 0.05)
    x[:100, 0] = x[100:, 1] = NAN
    with pytest.warns(MVNWarning, match="together"):
        fit = mlest(x)
    assert np.isnan(fit.regress(0, [1]).estimate).all() and np.isfinite(fit.regress(0, [2]).estimate).all()


def test_a_column_seen_in_p_rows_ends_in_hundreds_of_steps():
    stack = np.stack([table(300, 4, 0, seed) for seed in range(40)])
    stack[:, 4:, 3] = NAN
    fits = mvnjax.fit_batch(stack)
    assert (fits.status == "singular").all() and fits.n_iter.max() < 350


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
@pytest.mark.parametrize("noise", [1e-5, 1e-6])
def test_a_tall_nearly_collinear_table_ends_alike_in_a_batch(noise):
    rng, x = np.random.default_rng(0), table(2000, 4, 0)
    x[:, 3] = x[:, 0] + x[:, 1] + noise * rng.standard_normal(2000)
    x[rng.random(x.shape) < 0.2] = NAN
    alone, batched = mlest(x), mvnjax.fit_batch([x, x])[0]
    assert alone.converged == batched.converged
    assert not alone.converged or abs(alone.loglik - batched.loglik) < 1e-3


def test_totals_of_totals_follow_from_the_other_columns():
    x = table(300, 5, 0.05)
    mix = np.c_[np.eye(5), [1, 1, 0, 0, 0], [1, 1, 1, 0, 0], [0, 0, 1, -1, 0]]
    totals = np.c_[x, x[:, :2].sum(1), x[:, :3].sum(1), x[:, 2] - x[:, 3]]
    with pytest.warns(ConvergenceWarning, match="collinear"):
        fit = mlest(totals)
    assert_allclose(fit.sigmahat, mix.T @ mlest(x).sigmahat @ mix, atol=1e-5)


def test_ctrl_c_reaches_the_threads_of_a_batch(monkeypatch):
    stack = np.stack([table(60, 4, 0, seed) for seed in range(50)] * 48)
    stack[:, 4:, 3] = NAN
    steps, step = itertools.count(), mvnjax.EM.step

    def counted(*arguments):
        if next(steps) == 5:
            os.kill(os.getpid(), signal.SIGINT)
        return step(*arguments)

    monkeypatch.setattr(mvnjax.EM, "step", counted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mvnjax.fit_batch(stack)
    finally:
        signal.signal(signal.SIGINT, before)
    assert next(steps) < 100  # each chunk would take over 300
