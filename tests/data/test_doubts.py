"""Cells that may be no data, or no plain numbers."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import mvnjax
from mvnjax import MVNDesign, MVNWarning, ValidationError
from mvnjax.cli import main
from mvnjax.data.doubts import doubts_about

from helpers.oracles import low_rank, table

RHO = np.corrcoef(low_rank(300, 8, 2, 0).T).round(2)
GROWING = (np.arange(1, 61)[:, None] * [30, 4, 200, 1] + table(missing=0.05) + 100).round(2)
DIRTY = {
    "correlations": (RHO, "symmetric"),
    "covariances": (np.cov(low_rank(300, 8, 2, 0).T), "symmetric"),
    "with means and deviations": (np.vstack([RHO, np.arange(8), np.ones(8)]), "symmetric"),
    "codes": (np.vstack([[5, 5, 6, 2], GROWING]), "row of codes"),
    "zeros": (np.nan_to_num(25 + table(missing=0.1) / 3), "Found 0 far"),
}


@pytest.mark.parametrize("name", DIRTY)
@pytest.mark.parametrize(
    "verb",
    [mvnjax.mlest, lambda x: mvnjax.mlest_factors(x, 1), lambda x: mvnjax.multiple_impute(x, 2, ridge=5)],
    ids=["mlest", "factors", "impute"],
)
def test_functions_point_it_out(name, verb):
    x, words = DIRTY[name]
    with pytest.warns(MVNWarning) as caught:
        verb(x)
    assert any(words in str(one.message) for one in caught)


@pytest.mark.parametrize("name", DIRTY)
@pytest.mark.parametrize("command", ["fit", "factors", "outliers", "mcar", "impute"])
def test_commands_point_it_out(name, command, tmp_path, capsys):
    x, words = DIRTY[name]
    pd.DataFrame(x).add_prefix("v").to_csv(tmp_path / "t.csv", index=False)
    main([command, str(tmp_path / "t.csv"), "--rows", str(len(x))])
    said = capsys.readouterr().err
    assert words in said and (name != "zeros" or "--na 0" in said)


def test_clean_tables_raise_no_doubt():
    rng = np.random.default_rng(0)
    for n, p in (5, 5), (12, 3), (200, 6):
        for _ in range(30):
            tables = rng.integers(0, 6, (n, p)), rng.poisson(3, (n, p)), rng.random((n, p)), rng.random((n, p)) < 0.5
            index = np.cumprod(1 + 0.01 * rng.random((n, p)) * (np.arange(n) > 0)[:, None], 0)
            assert not any(doubts_about(x.astype(float), range(p)) for x in (*tables, index, index - 1))


def read(tmp_path, cells):
    pd.DataFrame({"a": table(len(cells), missing=0)[:, 0], "b": cells}).to_csv(tmp_path / "t.csv", index=False)
    return MVNDesign.from_datasource(tmp_path / "t.csv").data[:, 1]


def in_accounts(values):
    return [f"({-value:,.2f})" if value < 0 else f"{value:,.2f}" for value in values]


PROFITS = (900 * table(missing=0)[:, 1]).round(2)


def test_accounting_negatives(tmp_path):
    with pytest.warns(MVNWarning, match="brackets as negative"):
        assert_array_equal(read(tmp_path, in_accounts(PROFITS)), PROFITS)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([*in_accounts(PROFITS), "-3.00"], "Cannot tell what the brackets"),
        ([f"({v:.1f})" if i % 9 == 4 else f"{v:.1f}" for i, v in enumerate(70 + PROFITS / 900)], "Cannot tell"),
        ([f"({v:.2f})" if i % 2 else f"{v:.2f}" for i, v in enumerate(abs(PROFITS) / 900)], "Cannot tell"),
        (["1.5", "2.5", "<0.5", "0.7"] * 5, "limit of detection"),
        (["1.5", "2.5", "> 100", "0.7"] * 5, "limit of detection"),
        (["1.5", "2.5", "72*", "0.7"] * 5, "number with a mark"),
    ],
)
def test_a_marked_number_is_not_called_missing(tmp_path, cells, words):
    with pytest.raises(ValidationError, match=words) as error:
        read(tmp_path, cells)
    assert "--na" not in str(error.value)


@pytest.mark.parametrize(
    ("name", "cell", "suffix", "want"),
    [
        ("note", "one\rtwo", "csv", "one\rtwo"),
        ("price", Decimal("1.50"), "sav", 1.5),
        ("price", Decimal("1.50"), "xlsx", 1.5),
        ("price", Decimal("0.1234567890123456789"), "dta", "0.1234567890123456789"),
        ("str1", "x", "dta", "x"),
    ],
)
def test_a_cell_passes_into_another_format(tmp_path, name, cell, suffix, want):
    pd.DataFrame(table(p=2), columns=["a", "b"]).assign(**{name: [cell] * 60}).to_parquet(tmp_path / "t.parquet")
    target = str(tmp_path / f"filled.{suffix}")
    assert main(["impute", str(tmp_path / "t.parquet"), "-o", target, "--columns", "a,b"]) == 0
    readers = {"csv": pd.read_csv, "xlsx": pd.read_excel, "dta": pd.read_stata}
    written = readers.get(suffix, lambda path: pyreadstat.read_sav(path)[0])(target)
    assert written.iloc[:, 2].tolist() == [want] * 60
