"""`fit_rolling` gives each window the fit of its own rows."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import ValidationError, fit_rolling

from helpers.oracles import NAN, distance, run_python, table


def market(missing, delisted=True):
    """Column 3 is listed on day 110, and column 1 may be delisted on day 170. The units are odd."""
    x = table(330, 5, missing) * [1, 30, 0.01, 1, 5] + [0, 0, 0, 1e7, 0]
    x[:110, 3] = NAN
    x[170:, 1] = NAN if delisted else x[170:, 1]
    return x


def by_itself(x, end, window=np.inf, halflife=None, min_periods=20, **options):
    age = np.arange(end + 1)[::-1]
    weights = 1.0 * (age < window) if halflife is None else 0.5 ** (age / halflife)
    seen = ~np.isnan(x[: end + 1])
    live = (seen[weights > 0].sum(0) >= min_periods) & (halflife is None or weights @ seen >= 0.01 * weights.sum())
    rows = (weights > 0) & seen[:, live].any(1)
    return live, mvnjax.mlest(x[: end + 1][rows][:, live], weights=weights[rows], **options)


RULES = {
    "moving": {"window": 90},
    "moving, ridge": {"window": 40, "ridge": 2, "min_periods": 8},
    "expanding": {"min_periods": 30},
    "half-life": {"halflife": 15},
    "half-life, ridge": {"halflife": 4.5, "ridge": 1},
    "t": {"window": 120, "family": mvnjax.StudentT(5)},
    "t, half-life": {"halflife": 40, "family": "t", "ridge": 1},
}


@pytest.mark.parametrize("step", [1, 7, 50])
@pytest.mark.parametrize("x", [market(0, False), market(0), market(0.1)], ids=["listed", "delisted", "holes"])
@pytest.mark.parametrize("rule", RULES)
def test_each_window_is_the_fit_of_its_rows(rule, x, step):
    step = max(step, 10) if "family" in RULES[rule] else step
    fits = fit_rolling(x, step=step, **RULES[rule])
    assert len(fits) == -(-len(x) // step)
    for at in sorted({end // step for end in (60, 125, 140, 180, 200, 265, 329)}):
        live, one = by_itself(x, at * step, **RULES[rule])
        fit = fits[at]
        assert fit.converged and fit.dropped.tolist() == (~live).tolist()
        assert distance((fit.mean[live], fit.scatter[live][:, live]), (one.muhat, one.scatter)) < 1e-6
        assert_allclose(fit.loglik, one.loglik, atol=1e-5)
        assert not fit.cov[~live].any() and not fit.mean[~live].any()


def test_listings_alone_take_the_closed_form():
    fits = fit_rolling(market(0, False), 90)
    assert fits.converged[19:].all() and not fits.n_iter.any() and (fits.status == "empty_column")[:19].all()


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("error", [1e9, 1e18, np.inf])
def test_no_window_sees_a_later_row_or_keeps_an_earlier_one(missing, error):
    x = market(missing)
    other = x.copy()
    other[300:] *= -3
    other[[10, 59], 0] = error
    fits, changed = fit_rolling(x, 60), fit_rolling(other, 60)
    assert changed.converged[119:300].all()
    assert_allclose(changed.cov[119:300], fits.cov[119:300], 1e-6, 1e-12)
    assert (changed.status == "invalid_input")[10:119].all() == np.isinf(error)


def test_a_gross_error_counts_under_a_half_life_for_as_long_as_its_weight_says():
    x = table(400, 3, 0)
    x[5, 0] = 1e12
    assert_allclose(fit_rolling(x, halflife=5).cov[-1], by_itself(x, 399, halflife=5)[1].sigmahat, 1e-8)


def test_constant_columns_are_dropped_and_short_windows_have_a_status():
    x = table(100, 6, 0)
    x[30:70, 2] = 7
    fits = fit_rolling(x, 20, min_periods=3)
    assert np.flatnonzero(fits.dropped[2:, 2]).tolist() == list(range(47, 68)) and (fits.mean[49:70, 2] == 7).all()
    assert (fits.status == "singular")[2:6].all() and fits.converged[6:].all()


def test_a_frame_is_laid_out_as_pandas_does_it():
    frame = pd.DataFrame(table(60, 3, 0), pd.date_range("2020", periods=60, name="day"), list("abc"))
    fits = pickle.loads(pickle.dumps(fit_rolling(frame, 30)))
    want = frame.rolling(30, 20).cov(ddof=0)
    pd.testing.assert_frame_equal(fits.to_frame(), want)
    pd.testing.assert_frame_equal(fits[40:].to_frame(), want[120:])
    assert fit_rolling(frame.to_numpy(), 30, step=25).to_frame().index[-1] == (50, 2)
    assert (
        isinstance(fits, mvnjax.Fit) and jax.jit(lambda fits: fits[-1])(fits).to_frame().index[0][0] == frame.index[-1]
    )


def test_a_mask_hides_anything():
    x = market(0.1)
    assert_array_equal(
        fit_rolling(np.nan_to_num(x, nan=np.inf), 60, step=9, mask=x == x).cov, fit_rolling(x, 60, step=9).cov
    )


@pytest.mark.parametrize(
    "rule", [pytest.param(rule, marks=[pytest.mark.slow] * (rule != "half-life, ridge")) for rule in RULES]
)
def test_traced_windows_and_their_derivatives(rule):
    x, along = market(0.05) - [0, 0, 0, 1e7, 0], np.random.default_rng(0).standard_normal((330, 5))
    options = {"ridge": 0.5} | RULES[rule]
    moving = {name: float(options.pop(name)) for name in ("halflife", "ridge") if name in options}

    def total(shift):
        scaled = {name: value * (1 + shift) for name, value in moving.items()}
        fits = fit_rolling(x + shift * (along * [1, 30, 0.01, 1, 5]), step=41, **options, **scaled)
        return (fits.scatter[1:, 0, 3] + fits.mean[1:, 4]).sum(), fits

    slope, fits = jax.jit(jax.grad(total, has_aux=True))(0.0)
    want = total(0.0)[1]
    assert_array_equal([fits.converged, fits.code], [want.converged, want.code])
    assert_array_equal(fits.dropped, want.dropped)
    assert_allclose(fits.scatter[1:], want.scatter[1:], 1e-5, 1e-9)
    assert_allclose(slope, (total(1e-4)[0] - total(-1e-4)[0]) / 2e-4, 1e-3)


@pytest.mark.slow
def test_a_gradient_keeps_no_windows_rows():
    x = table(2000, 4)
    program = jax.jit(jax.grad(lambda halflife: fit_rolling(x, halflife=halflife).cov[50:, 0, 1].sum())).lower(20.0)
    assert program.compile().memory_analysis().temp_size_in_bytes < 2000 * 2000 * 8 / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 30, "halflife": 5}, "not both"),
        ({"window": 10}, "Lower min_periods"),
        ({"window": "30D"}, "whole number of rows"),
        ({"step": 0}, "step must"),
        ({"halflife": -1}, "above 0"),
        ({"ridge": "auto"}, "ridge"),
        ({"mask": np.ones(3)}, "mask must"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(ValidationError, match=message):
        fit_rolling(table(), **options)


def test_it_imports_no_jax_and_shows_progress():
    source = """import sys, mvnjax
mvnjax.fit_rolling(mvnjax.datasets.apple, min_periods=5, progress=True)
print(sys.modules.keys() & {"jax"})"""
    done = run_python("-c", source)
    assert "of 18 windows" in done.stderr and done.stdout.strip() == "set()"


@pytest.mark.parametrize(
    "wrapped", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["host", "traced"]
)
def test_a_stale_column_is_dropped_once_its_other_values_have_faded(wrapped):
    x = table(200, 3, 0)
    x[100:, 1] = 7
    fits = wrapped(lambda x: fit_rolling(x, halflife=10))(x)
    assert np.flatnonzero(fits.dropped[19:, 1]).tolist() == list(range(166 - 19, 200 - 19))
    assert fits.converged[19:].all() and (fits.mean[166:, 1] == 7).all()
