import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mvnjax
from mvnjax.cli import main

from helpers.oracles import table


@pytest.mark.parametrize(
    ("n", "p", "options"),
    [(100, 25, {"family": "t"}), (30, 5, {}), (400, 10, {}), (40, 60, {"ridge": "auto"})],
)
def test_clean_new_rows_are_listed_at_the_level(n, p, options):
    tables = [table(n + 1000, p, 0.05, seed) for seed in range(6)]
    shares = [len(mvnjax.mlest(x[:n], **options).outliers(x[n:], 0.05)) / 1000 for x in tables]
    assert 0.02 < np.mean(shares) < 0.08


def test_fitted_rows_are_judged_alike_when_given_again():
    x = table(40, 8, 0.05)
    fit = mvnjax.mlest(x)
    assert_array_equal(fit.outliers(x.copy(), 0.5).p_value, fit.outliers(level=0.5).p_value)


def test_weights_are_repeats():
    x, counts = table(40, 5, 0.05), np.arange(40) % 3 + 1
    weighted, repeated = mvnjax.mlest(x, weights=counts), mvnjax.mlest(x.repeat(counts, 0))
    assert weighted.outliers(x, 0.5).p_value == pytest.approx(repeated.outliers(x, 0.5).p_value, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:.*no maximum")
def test_a_gross_error_among_few_rows():
    x = table(30, 20, 0)
    x[3, 2] = 60
    found = mvnjax.mlest(x, family="t", ridge="auto").outliers()
    assert (found.rows[0], found.column[0]) == (3, 2)
    with pytest.warns(mvnjax.MVNWarning, match="few rows.*ridge='auto'"):
        mvnjax.mlest(x[:26]).outliers()


def test_a_rare_flag_is_named(tmp_path, capsys):
    frame = pd.DataFrame(table(400, 4, 0.05)).add_prefix("v").assign(smoker=(np.arange(400) % 12 == 0) * 1)
    frame.to_csv(tmp_path / "t.csv", index=False)
    main(["outliers", str(tmp_path / "t.csv"), "--family", "normal"])
    assert "'smoker' has one value in most rows" in (said := capsys.readouterr().err)
    assert "--exclude" in said
