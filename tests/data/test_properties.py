"""The reader's rules on generated files."""

import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mvnjax import ValidationError

from helpers.files import CLEAN
from helpers.oracles import table

pytestmark = pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
many = settings(max_examples=300, suppress_health_check=list(HealthCheck))
one_of = st.sampled_from


@pytest.mark.slow
@many
@given(st.data())
def test_any_table_in_any_style_reads_back_the_same(read, data):
    draw = data.draw
    n, p, digits = draw(st.integers(12, 90)), draw(st.integers(2, 6)), draw(one_of([1, 2, 4, 12]))
    x = (table(n, p, 0.1, draw(st.integers(0, 999))) * draw(one_of([1, 50, 1e4]))).round(digits)
    delimiter, decimal, gap = draw(one_of(",;\t|")), draw(one_of(".,")), draw(one_of(["", "NA", ".", "#NULL!", "n/a"]))
    unit, label = draw(one_of(["{}", "{}", " {} ", "{}%", "€{}"])), draw(one_of([None, "P{}", 'a "b", c;\n{}']))
    names = [draw(one_of(["x{}", "größe {}", "Q{} (kg)"])).format(j) for j in range(p)]

    def row(first, values):
        cells = [gap if np.isnan(v) else unit.format(repr(v).replace(".", decimal)) for v in values.tolist()]
        return [first] * bool(label) + cells

    rows = [["id"] * bool(label) + names, *(row(str(label).format(i), line) for i, line in enumerate(x))]
    rows += [row("Σ", np.nansum(x, 0).round(digits))] * draw(st.booleans())
    rows = [["A survey"], []] * draw(st.booleans()) + [
        line + [""] * trailing for trailing in [draw(st.integers(0, 2))] for line in rows
    ]
    options = {"delimiter": delimiter, "quoting": draw(one_of([0, 1])), "lineterminator": draw(one_of(["\n", "\r\n"]))}
    csv.writer(text := io.StringIO(), **options).writerows(rows)
    content = text.getvalue().encode(draw(one_of(["utf-8", "utf-8-sig", "utf-16"])))
    design = read(gzip.compress(content) if draw(st.booleans()) else content)
    assert list(design.columns) == names
    assert_array_equal(design.data, x)


PIECES = st.lists(one_of([*'0123456789,,;\t \n\n\r".-e%$(¹\0x', "NA", "inf", "1e999", "\ufeff", "TRUE"]), max_size=60)


@pytest.mark.slow
@many
@given(
    st.binary(max_size=80) | PIECES.map(lambda pieces: "".join(pieces).encode()),
    st.integers(0, len(CLEAN)),
    st.booleans(),
    one_of(["csv"] * 8 + ["xlsx", "parquet", "sav", "zip"]),
)
def test_any_bytes_give_a_table_or_a_validation_error(read, junk, at, alone, suffix):
    try:
        design = read(junk if alone else CLEAN.encode()[:at] + junk + CLEAN.encode()[at:], f"t.{suffix}")
    except ValidationError as error:
        assert str(error).endswith(".")
    else:
        assert design.n > 1 and not np.isinf(design.data).any()
