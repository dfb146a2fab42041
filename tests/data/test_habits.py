"""Totals, odd headers, codes, units and containers: the clean file's numbers, or words that settle it."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from mvnjax import MVNDesign, MVNWarning, ValidationError, mlest
from mvnjax.data.files import limits, quick

from helpers.oracles import NAN, table

X = (table(80, 3, 0.1) * [10, 4, 100] + [70, 120, 2000]).round(1)
FRAME, IDS = pd.DataFrame(X, columns=["a", "b", "c"]), [f"P{i:03}" for i in range(80)]
ROWS = [
    ["id", "a", "b", "c"],
    *([name, *(None if v != v else v for v in row)] for name, row in zip(IDS, X.tolist(), strict=True)),
]


def as_csv(rows):
    return "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows)


def as_xlsx(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture(params=["csv", "xlsx"])
def rows(request, read):
    """Reads rows, and gives the numbers and what was said of them."""

    def rows(cells, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            design = read({"csv": as_csv, "xlsx": as_xlsx}[request.param](cells), f"t.{request.param}", **options)
        return design.data, " ".join(str(one.message) for one in caught)

    return rows


def figures(label, name, digits=2):
    return [label, *getattr(FRAME, name)().round(digits).tolist()]


FOOTERS = {
    "total": [figures("合計", "sum")],
    "no label": [figures(None, "mean")],
    "as coarse as the data, labelled like it": [figures("P999", "mean", 1)],
    "a block": [[None] * 4, *(figures(name, name) for name in ("count", "min", "median", "mean", "std", "max"))],
    "median": [figures("Mediana", "median")],
    "notes": [["Source: the clinic", None, None, None], ["* measured twice"]],
    "a total and a note": [figures("Summe", "sum"), ["Quelle: Klinik", " Station A"]],
}


@pytest.mark.parametrize("name", FOOTERS)
def test_rows_that_are_not_data(rows, name, route):
    data, said = rows(ROWS + FOOTERS[name])
    assert_array_equal(data, X)
    assert "Left out the last" in said and "--rows" in said


def test_a_total_under_a_column_of_numbers_and_the_option_that_keeps_it(rows):
    numbered = [["n", *ROWS[0][1:]], *([i * i, *row[1:]] for i, row in enumerate(ROWS[1:]))]
    assert_array_equal(rows([*numbered, figures("Total", "sum")])[0][:, 1:], X)
    assert len(rows([*ROWS, figures("Total", "sum")], rows=81)[0]) == 81
    assert_array_equal(rows(ROWS, rows=70)[0], X[:70])


@pytest.mark.parametrize(
    "last", [["P080", 900, 5000, 1e6], ["P080", None, None, None], figures("P080", "max"), ["extra", 71, 122, 2100]]
)
def test_an_unusual_last_respondent_stays(rows, last):
    data, said = rows([*ROWS, last])
    assert len(data) == 81 and "the last" not in said


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
def test_ratings_that_equal_their_rounded_means_stay(read):
    for seed in range(40):
        ratings = np.random.default_rng(seed).integers(1, 6, (12 + seed, 2 + seed % 9))
        ratings[-1] = [ratings[:-1].mean(0).round(), ratings[:-1].std(0).round(), 5, 1][seed % 4]
        assert_array_equal(read(pd.DataFrame(ratings).add_prefix("q").to_csv(index=False)).data, ratings)


def test_a_summary_beside_the_table_and_other_columns_that_are_no_measurement(rows):
    cells = [[*row, [True, False, None][i % 3], None, None, None, None] for i, row in enumerate(ROWS)]
    cells[0][4:6], cells[2][7:], cells[3][7:] = ["smoker", "comments"], ["mean a", 72.5], ["n", 80]
    data, said = rows(cells)
    assert_array_equal(data, X)
    assert "'smoker'" in said and "'comments': no cell" in said and "beside the table" in said


@pytest.mark.parametrize("late", ["retest", 7.5])
def test_a_column_that_starts_late(rows, route, late):
    data, _ = rows(
        [[*row, "more" if i == 0 else late + late * (i % 2) if i > 74 else None] for i, row in enumerate(ROWS)]
    )
    assert data.shape == (80, 3 if late == "retest" else 4)


@pytest.mark.parametrize(
    ("top", "line"),
    [
        ([["id", 0, 6, 12]], 1),
        ([["Trial", None, None, None], ["id", 0.5, 1, 2]], 2),
        ([["id", "Month", None, "x"], [None, 0, 6, 12]], 2),
        ([ROWS[0], ["Who", "Weight?", "Pressure?", "Pay?"], ["{id}", "{a}", "{b}", "{c}"]], 1),
    ],
)
def test_a_doubtful_header_is_asked_for(rows, top, line):
    with pytest.raises(ValidationError, match="--header-line"):
        rows(top + ROWS[1:])
    assert_array_equal(rows(top + ROWS[1:], header_line=line)[0], X)


@pytest.mark.parametrize("answers", [["refused"] * 3, ["refused", "unsure", 2000]])
def test_a_first_respondent_with_words_is_no_header(rows, answers):
    cells = [ROWS[0], ["P999", *answers], *ROWS[1:]]
    for given in cells, cells[1:]:
        with pytest.raises(ValidationError, match="--header-line"):
            rows(given)
    with pytest.raises(ValidationError, match="'refused' on line 2"):
        rows(cells, header_line=1)


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
def test_cells_beyond_the_header(read):
    for more in [None] * 3, ["x"]:
        cells = [
            ROWS[0][1:],
            *([*row[1:], *(more if i == 4 else [None] * len(more))] for i, row in enumerate(ROWS[1:])),
        ]
        assert_array_equal(read(as_csv(cells)).data, X)


@pytest.mark.parametrize("code", [-999, 9999, -99])
def test_a_code_far_from_the_rest(rows, code, route):
    cells = [[code if cell is None else cell for cell in row] for row in ROWS]
    assert f"--na {code}" in rows(cells)[1]
    data, said = rows(cells, na=[code])
    assert "--na" not in said and np.array_equal(data, X, equal_nan=True)


@pytest.mark.parametrize("form", ["{}%", "{} %", "${}", "{} €", "£ {}"])
def test_units(rows, form):
    assert_array_equal(
        rows([ROWS[0], *([r[0], *("#NULL!" if v is None else form.format(v) for v in r[1:])] for r in ROWS[1:])])[0], X
    )


@pytest.mark.parametrize(("cell", "message"), [("72¹", "'72¹' on line 6"), ("½", "'½'"), ("5%", "one unit")])
def test_marks_that_change_a_number(rows, cell, message):
    with pytest.raises(ValidationError, match=message):
        rows([*ROWS[:5], ["P004", cell, 1, 2], *ROWS[6:]])


def test_negative_amounts_and_points_that_may_be_thousands(read):
    assert read('a,b\n-$5.50,1\n"($1,200.00)",5\n$-3,2\n').data[:, 0].tolist() == [-5.5, -1200, -3]
    with pytest.warns(MVNWarning, match="'1.200'.*--decimal ,"):
        read("a\tb\n1.200\t4\n987\t7\n2.350\t5\n")
    assert read(None, decimal=",").data[:, 0].tolist() == [1200, 987, 2350]


@pytest.mark.parametrize("place", [3, 1500])
def test_ditto_marks_are_refused(read, route, place):
    marks = ["North"] * place + ['"', '"'] + ["South"] * 9
    with pytest.raises(ValidationError, match=f"line {place + 2}.*ditto"):
        read("a,b,site\n" + "".join(f"{i % 7},{i % 5},{mark}\n" for i, mark in enumerate(marks)))


@pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")
def test_merged_and_stray_cells(read):
    def change(sheet):
        sheet.merge_cells("D2:D4")
        sheet["XFD1048576"].number_format = "0.0"

    assert read(as_xlsx(ROWS, change), "t.xlsx").data[:4, 2].tolist() == [X[0, 2]] * 3 + [X[3, 2]]
    with pytest.raises(ValidationError, match="C2:D2 are merged"):
        read(as_xlsx(ROWS, lambda sheet: sheet.merge_cells("C2:D2")), "t.xlsx")


@pytest.mark.parametrize(
    ("kind", "form"),
    [("sav", "EDATE10"), ("sav", "QYR8"), ("dta", "%tdDD/NN/CCYY"), ("dta", "%tm"), ("xpt", "DDMMYY10")],
)
def test_dates_in_statistical_files(read, tmp_path, kind, form):
    write = getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")
    write(FRAME.assign(seen=700.0 + np.arange(80) ** 2 % 97), tmp_path / f"t.{kind}", variable_format={"seen": form})
    with pytest.warns(MVNWarning, match="Left out column 'seen'"):
        assert_array_equal(read(None, f"t.{kind}").data, X)


def test_value_labels_show_codes_and_categories(read, tmp_path):
    frame = FRAME.fillna({"a": 0}).assign(region=[1.0, 2, 3, 1] * 20, mood=[1.0, 2, 3, 4, 5] * 16)
    labels = {"a": {0: "Verweigert"}, "region": {1: "N", 2: "E", 3: "S"}, "mood": {1: "low", 5: "high"}}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels=labels)
    with pytest.warns(MVNWarning, match="'Verweigert'.*--na 0|'region' are labelled") as caught:
        read(None, "t.sav")
    assert len(caught) == 2


def zipped(content, names=("folder/t.csv", "__MACOSX/._t.csv")):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_files(read, pack):
    packed = pack(FRAME.to_csv(index=False).encode())
    assert_array_equal(read(packed, "t.csv.gz").data, X)
    with pytest.raises(ValidationError, match="cannot be unpacked"):
        read(packed[:-30], "t.csv.gz")


def test_other_containers_and_code_pages(read):
    assert_array_equal(read(zipped(FRAME.to_parquet(), ["t.parquet"]), "t.zip").data, X)
    with pytest.raises(ValidationError, match="'a.csv' and 'b.csv'"):
        read(zipped(b"", ["a.csv", "b.csv"]), "t.zip")
    content = FRAME.rename(columns={"a": "Piešťany"}).to_csv(index=False).encode("cp1250")
    with pytest.warns(MVNWarning, match="--encoding"):
        assert_array_equal(read(content).data, X)
    assert read(content, encoding="cp1250").columns[0] == "Piešťany"
    with pytest.raises(ValidationError, match="--encoding"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize(
    ("limit", "content", "name"),
    [
        ("COLUMNS", as_csv(ROWS), "t.csv"),
        ("COLUMNS", FRAME.to_parquet(), "t.parquet"),
        ("SHEET_CELLS", as_xlsx(ROWS), "t.xlsx"),
        ("SHEET_BYTES", as_xlsx(ROWS), "t.xlsx"),
        ("UNPACKED_BYTES", gzip.compress(b"0" * 10**6), "t.gz"),
        (None, "1," * 5_000_000, "t.csv"),
    ],
    ids=range(6),
)
def test_limits(read, monkeypatch, limit, content, name):
    if limit:
        monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ValidationError, match="limit"):
        read(content, name)


@pytest.mark.filterwarnings("ignore:The 'float_precision' argument")  # only a pandas that does not need it says so
@pytest.mark.parametrize("trusted", [quick._parses_exactly, lambda: False])
def test_numbers_are_read_exactly(read, monkeypatch, trusted):
    monkeypatch.setattr(quick, "_parses_exactly", trusted)
    assert_array_equal(read(pd.DataFrame(table(2000)).add_prefix("x").to_csv(index=False)).data, table(2000))


def test_frames_that_hide_their_holes():
    arrow = pa.Table.from_pandas(FRAME)
    coded = arrow.set_column(0, "a", arrow["a"].dictionary_encode())
    masked = list(np.ma.masked_array(np.nan_to_num(X), np.isnan(X)))
    for data in (
        coded,
        dict(zip("abc", coded.columns, strict=True)),
        coded.to_pandas(types_mapper=pd.ArrowDtype),
        masked,
    ):
        assert_array_equal(MVNDesign.from_array(data).data, X)


def test_series_are_not_matched_by_position_against_their_index():
    with pytest.raises(ValidationError, match="index of column 'b'"):
        mlest({"a": FRAME.a, "b": FRAME.b[::-1]})
    with pytest.raises(ValidationError, match="index of weights"):
        mlest(FRAME, weights=FRAME.a.fillna(1)[::-1])
    with pytest.raises(ValidationError, match="index of row 1"):
        mlest([FRAME.iloc[0], FRAME.iloc[1, ::-1], [NAN] * 3])
