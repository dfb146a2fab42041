"""The laws that apply to the models of a trial, which read a long table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvnjax

from helpers.oracles import trial

ROLES = {"formula": "chg ~ base + arm * visit", "subject": "id", "visit": "visit"}


def by_mmrm(**options):
    return lambda data: mvnjax.mmrm(data=data, **ROLES, **options)


def by_reference(**options):
    return lambda data: mvnjax.reference_based(data=data, **ROLES, arm="arm", reference="Placebo", **options)


TRIAL_MODELS = {
    **{name: by_mmrm(covariance=name) for name in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "adh")},
    "sp_exp": by_mmrm(covariance="sp_exp", time="week"),
    "ml, by arm": by_mmrm(reml=False, group="arm"),
    "kenward-roger": by_mmrm(df="kenward-roger"),
    "sandwich": by_mmrm(vcov="sandwich"),
    **{name: by_reference(strategy=name) for name in ("MAR", "JR", "CR", "CIR", "LMCF")},
    "JR, by arm": by_reference(group="arm", covariance="ar1h"),
    "JR, multiple": by_reference(method="multiple", m=8),
}
every_model = pytest.mark.parametrize("model", TRIAL_MODELS.values(), ids=TRIAL_MODELS)
seeds = pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])


def figures(fit, unit=1.0):
    assert fit.converged
    is_mmrm = isinstance(fit, mvnjax.MMRMSolution)
    table = fit.compare("arm", by="visit") if is_mmrm else fit.compare()
    tipping = [] if is_mmrm else fit.tipping_point("Active") / unit
    return np.r_[table.estimate / unit, table.standard_error / unit, table.p_value, tipping]


@seeds
@every_model
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units(model, seed, unit):
    data = trial(seed=seed)
    moved = data.assign(chg=(data.chg + 1e3) * unit, base=(data.base - 1e4) / unit**0.5, week=data.week * 7)
    assert_allclose(figures(model(moved), unit), figures(model(data)), rtol=1e-4, atol=1e-7)


@seeds
@every_model
def test_order_of_rows_and_columns_and_absent_rows(model, seed):
    data = trial(seed=seed)
    shuffled = data.dropna().sample(frac=1, random_state=seed).iloc[:, ::-1]
    assert_allclose(figures(model(shuffled)), figures(model(data)), rtol=1e-5, atol=1e-8)


@every_model
def test_a_pickle_opens_whole(model):
    fit = model(trial())
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.slow
@every_model
def test_a_visit_that_is_the_baseline_is_named(model):
    data = trial()
    first = data.drop_duplicates("id").assign(visit="Week 0", week=0, chg=lambda rows: rows.base)
    with pytest.warns(mvnjax.MVNWarning) as caught:
        model(pd.concat([first, data]))
    assert any("from the covariates at visit 'Week 0'" in str(one.message) for one in caught)


@every_model
def test_an_aliased_covariate_is_named(model):
    data = trial()
    with pytest.warns(mvnjax.MVNWarning, match="'base' of the .* as aliased"):
        model(data.assign(base=data.base + 1e11))
