"""Every kind of container, through every function of the statistician's door."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvnjax
from mvnjax import ValidationError, mlest

from helpers.oracles import table

X = table()
X[:, 1] = np.round(10 * X[:, 1])
FRAME = pd.DataFrame(X, columns=list("abcd"), index=[f"r{i % 50}" for i in range(60)])
KINDS = {
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "arrow-backed": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": FRAME.astype(object).where(FRAME.notna(), pd.NA),
    "polars": pl.from_pandas(FRAME).cast({"b": pl.Int64}),
    "pyarrow": pa.Table.from_pandas(FRAME, preserve_index=False),
    "mapping": {name: list(FRAME[name]) for name in FRAME},
    "masked": np.ma.MaskedArray(np.nan_to_num(X, nan=1e9), np.isnan(X)),
}


def numbers(data):
    return mvnjax.MVNDesign.from_array(data).data


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_results_as_for_an_array(kind):
    data, groups = KINDS[kind], np.arange(60) % 2
    fit = mlest(data)
    assert fit.columns == ((0, 1, 2, 3) if kind == "masked" else tuple("abcd"))
    assert_array_equal(fit.sigmahat, mlest(X).sigmahat)
    assert mvnjax.little_mcar_test(data).statistic == mvnjax.little_mcar_test(X).statistic
    assert len(mvnjax.analyze_patterns(data)) == fit.info["n_patterns"] and not mvnjax.is_monotone(data)
    assert_array_equal(mvnjax.mlest_grouped(data, groups).predict(data), mvnjax.mlest_grouped(X, groups).predict(X))
    assert_array_equal(mvnjax.r.getstartvals(data), mvnjax.r.getstartvals(X))
    assert_allclose(mvnjax.fit_batch([data]).cov[0], fit.sigmahat, atol=1e-6)
    for filled, want in (
        (fit.impute(), mlest(X).impute()),
        (mvnjax.multiple_impute(data, 1)[0], mvnjax.multiple_impute(X, 1)[0]),
    ):
        assert type(filled) is type(data)
        assert_array_equal(numbers(filled), want)
    assert_array_equal(numbers(data), X)


@pytest.mark.parametrize("kind", ["pandas", "nullable", "arrow-backed"])
def test_impute_matches_by_name_and_keeps_the_rest(kind):
    new = KINDS[kind][list("dbca")].assign(note="text", b=np.arange(60))
    filled = mlest(FRAME).impute(new)
    assert list(filled) == list(new) and filled.index.equals(new.index)
    pd.testing.assert_frame_equal(filled[["note", "b"]], new[["note", "b"]])
    assert filled["a"].dtype == new["a"].dtype
    assert_array_equal(numbers(filled[list("abcd")]), mlest(X).impute(numbers(new[list("abcd")])))
    with pytest.raises(ValidationError, match="no column 'c'"):
        mlest(FRAME).impute(new.drop(columns="c"))


def test_polars_keeps_other_columns_and_names_bad_ones():
    frame = KINDS["polars"].with_columns(kind=pl.Series(["x", "y"] * 30))
    with pytest.raises(ValidationError, match="column 'kind'"):
        mlest(frame)
    filled = mlest(mvnjax.MVNDesign.from_datasource(frame.lazy(), columns=list("abcd"))).impute()
    assert filled["kind"].equals(frame["kind"]) and sum(filled.null_count().row(0)) == 0
    assert list(mvnjax.mlest_grouped(frame, "kind").classes) == ["x", "y"]


def test_a_later_change_to_the_frame_does_not_reach_the_result():
    frame = FRAME.copy()
    fit = mlest(frame)
    frame.iloc[:] = 0.0
    assert_array_equal(fit.impute(), mlest(X).impute())


def test_html_escapes_names():
    frame = FRAME.rename(columns={"a": "<script>a"})
    for result in mlest(frame), mvnjax.analyze_patterns(frame), mvnjax.mlest_grouped(frame, ["<script>", "b"] * 30):
        assert "&lt;script&gt;a" in result._repr_html_() and "<script>" not in result._repr_html_()


def test_a_wide_frame_is_read_and_filled_at_once():
    x = table(6, 12, 0.1)
    frame = pd.DataFrame(x, index=list("uvwxyz")).add_prefix("c")
    fit, want = mvnjax.mlest(frame, ridge=1), mvnjax.mlest(x, ridge=1).impute()
    pd.testing.assert_frame_equal(fit.impute(), pd.DataFrame(want, frame.index, frame.columns))
    turned = frame.iloc[:, ::-1].assign(more=1)
    pd.testing.assert_frame_equal(fit.impute(turned), fit.impute().iloc[:, ::-1].assign(more=1))
