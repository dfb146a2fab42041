"""A trial's table in every library and type."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mvnjax

from helpers.oracles import trial

DATA, FORMULA, ROLES = trial().dropna(), "chg ~ base + arm * visit", {"subject": "id", "visit": "visit"}
ARMS = ROLES | {"arm": "arm", "reference": "Placebo"}
DAYS = pd.Timestamp("2020-01-06") + pd.to_timedelta(DATA.week * 7, "D")
PLAIN = {name: column.tolist() for name, column in DATA.items()}


@pytest.mark.parametrize("days", [DAYS, DAYS.dt.date, DAYS.dt.tz_localize("UTC"), DAYS + pd.Timedelta(hours=9)])
@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas])
def test_visits_may_be_dates(days, library):
    data = library(DATA.assign(visit=days))
    fit, want = mvnjax.mmrm(FORMULA, data, **ROLES), mvnjax.mmrm(FORMULA, DATA, **ROLES)
    assert_allclose(fit.compare("arm", by="visit").estimate, want.compare("arm", by="visit").estimate)
    assert_allclose(fit.predict(data), want.predict(DATA))
    assert "2020-01-20" in json.dumps(fit.to_dict()["visits"]) and "2020-01-20" in fit.summary()
    assert mvnjax.reference_based(FORMULA, data, **ARMS).converged


def test_a_day_is_known_by_any_type():
    fit = mvnjax.mmrm(FORMULA, DATA.assign(visit=DAYS), **ROLES)
    days = "2020-01-20", datetime.date(2020, 1, 20), pd.Timestamp("2020-01-20")
    assert len({fit.compare("arm", at={"visit": day}).estimate[0] for day in days}) == 1


@pytest.mark.parametrize("coding", ["[[-1], [1]]", "[[0], [2]]", "contr.custom([[3], [1]])"])
def test_contrasts_of_ones_own(coding):
    own, usual = (mvnjax.mmrm(f"chg ~ {arm} * visit", DATA, **ROLES) for arm in (f"C(arm, {coding})", "arm"))
    assert_allclose(own.anova().statistic, usual.anova().statistic, rtol=1e-5)


@pytest.mark.parametrize("library", [lambda frame: frame, pa.table, lambda frame: frame.to_pandas()])
def test_columns_of_any_type_pass_through(library):
    n = len(DATA)
    others = {
        "pressure": pl.Series([[120, i] for i in range(n)], dtype=pl.Array(pl.Int64, 2)),
        "drugs": pl.Series([["a"] * (i % 3) for i in range(n)]),
        "place": pl.Series([{"ward": i, "bed": "b"} for i in range(n)]),
        "record": pl.Series(2**60 + np.arange(n)),
    }
    filled = mvnjax.reference_based(FORMULA, library(pl.DataFrame(PLAIN).with_columns(**others)), **ARMS).filled
    filled = pa.Table.from_pandas(filled) if isinstance(filled, pd.DataFrame) else pa.table(filled)
    assert len(filled) == 240
    for name, column in others.items():
        assert [cell for cell in filled[name].to_pylist() if cell is not None] == column.to_list()


def test_the_analysis_is_not_adjusted_for_what_follows_randomisation():
    data = trial()
    data["off"] = (data.week > 2) * (np.arange(240) // 4 % 3 == 0) * 1
    with pytest.warns(mvnjax.MVNWarning, match="'off' change after randomisation"):
        found = mvnjax.reference_based(f"{FORMULA} + off", data, **ARMS)
    want = mvnjax.reference_based(f"{FORMULA} + off", data, **ARMS, covariates="base")
    assert_allclose(found.compare().estimate, want.compare().estimate)
