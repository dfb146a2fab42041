"""Files as people save them: each gives the clean file's numbers, or a message that settles it."""

import io
import sys

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from mvnjax import MVNDesign, MVNWarning, ValidationError

from helpers.files import BODY, CLEAN, EUROPEAN, FORMS, FRAME, HEAD, NAMES, SPACED, assert_clean, with_column
from helpers.oracles import NAN

pytestmark = pytest.mark.filterwarnings("ignore::mvnjax.MVNWarning")


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(read, form, route):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (b'1, "2",x', None),
        (b",,\n1,2,x", None),
        (b"1,2,caf\xe9", None),
        (b"TRUE,2,x", "'TRUE' on line 20002"),
        (b"1,2", "Line 20002 has 2 cells"),
        (b"1,2,x,y", "Line 20002 has 4 cells"),
    ],
)
def test_an_odd_row_far_down_a_large_file(read, row, message):
    rows = (b"0.5,7," + b"text" * 150 + b"\n3,4,x\n") * 10_000  # enough for pandas to use its threads
    content = b"a,b,note\n" + rows + row + b"\n" + rows
    if message:
        with pytest.raises(ValidationError, match=message):
            read(content)
    else:
        with pytest.warns(MVNWarning, match="Windows-1252" if b"caf" in row else "Left out"):
            data = read(content).data
        assert data.shape == (40_001, 2) and data[20_000].tolist() == [1, 2]


def test_no_header(read):
    with pytest.warns(MVNWarning, match="no header"):
        assert_clean(read(BODY), ("V1", "V2", "V3"))
    assert_clean(read("0,1,2\n" + BODY), ("0", "1", "2"))


def test_one_column(read):
    for content in "x\n1.5\nNA\n2\n", "x\n1,5\nNA\n2\n":
        assert_array_equal(read(content).data, [[1.5], [NAN], [2]])


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(EUROPEAN.encode("utf-16"))))
    assert_clean(MVNDesign.from_datasource("-"))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.replace("NA", "n.d."), "'n.d.' on line 4, column 'b'.*--na", {"na": ["N.D."]}),
        ("cm,g,s\n".join([HEAD + "\n", BODY]), "Lines 1 and 2.*--header-line", {"header_line": 1}),
        (with_column("d", ["1", "<0.5", "<0.5", "<0.5", "<0.5"]), "'<0.5' on line 3, column 'd'", {"exclude": ["d"]}),
        (
            with_column("d", ["5%", "6%", "0.07", "8%", "9%"]),
            "'5%' on line 2 and '0.07' on line 4.*--exclude",
            {"columns": NAMES},
        ),
    ],
)
def test_a_message_names_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(ValidationError, match=message):
        read(content)
    assert_clean(read(content, **options))


def test_ambiguous_numbers_and_headers(read):
    with pytest.raises(ValidationError, match="'1,250' is ambiguous.*--decimal"):
        read("a;b\n1,250;1\n2,500;3\n")
    assert [read(None, decimal=mark).data[0, 0] for mark in ".,"] == [1250, 1.25]
    with pytest.raises(ValidationError, match="header of numbers.*--header-line"):
        read("2019,2020,2021\n" + BODY)
    assert_clean(read(None, header_line=1), ("2019", "2020", "2021"))
    assert read(None, header_line=0).n == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + CLEAN.replace("7.25", "<0.5").replace("6\n", "6\n\n"), "'<0.5' on line 7, column 'größe'"),
        (CLEAN.replace("7.25", "inf"), "'inf' on line 4"),
        (CLEAN.replace("7.25", "7\x002"), "on line 4"),
        (EUROPEAN.replace("7,25", "7.25"), "'7.25' on line 4.*--decimal"),
        (CLEAN.replace("7.25,NA", "7.25"), "Line 4 has 2 cells"),
        (CLEAN.replace("7.25", "7,25"), "Line 4 has 4 cells"),
        (SPACED.replace("7.25 ", ""), "Line 4 has 2 cells"),
        (CLEAN + CLEAN, "'größe' on line 7"),
        (CLEAN.replace("7.25", '"7.25'), "line 4.*quotes"),
        (CLEAN.replace(",b,", ",c,"), "'c' more than once"),
        ("", "empty"),
        (HEAD, "no rows of numbers"),
        (b"\x1f\x8b\x08\x00", "not a text file"),
        (None, "Cannot read.*No such file"),
    ],
)
def test_nothing_is_misread_in_silence(read, content, message, route):
    with pytest.raises(ValidationError, match=message):
        read(content)


def test_codes_choices_and_notices(read):
    assert_clean(read(CLEAN.replace("NA", "-999.0"), na=[-999]))
    assert read(CLEAN, columns=["c", "b"]).columns == ("c", "b")
    with pytest.raises(ValidationError, match="no column 'z'. It has columns 'größe', 'b' and 'c'"):
        read(CLEAN, exclude=["z"])
    for name, cells, notice in [
        ("id", "12345", "'id' count up by one"),
        ("town", "abcde", "Left out column 'town'"),
        ("Start date", "15294", "may be dates"),
    ]:
        with pytest.warns(MVNWarning, match=notice):
            read(with_column(name, cells))


def test_xlsx(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["a survey"]}).to_excel(book, sheet_name="notes", index=False)
        FRAME.assign(day=pd.date_range("2024", periods=5)).to_excel(
            book, sheet_name="data", startrow=2, startcol=1, na_rep="#N/A"
        )
    assert_clean(read(None, "t.xlsx"))
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    copy = book.copy_worksheet(book["data"])
    copy["C5"] = "#DIV/0!"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValidationError, match="'data' and 'data Copy'.*--sheet"):
        read(None, "t.xlsx")
    assert_clean(read(None, "t.xlsx", sheet="data"))
    with pytest.raises(ValidationError, match="'#DIV/0!' on line 5 of the sheet, column 'größe'"):
        read(None, "t.xlsx", sheet=3)
    copy["C5"] = "=1+1"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValidationError, match="C5 holds a formula"):
        read(None, "t.xlsx", sheet=3)


def test_parquet(read, tmp_path):
    frame = FRAME.astype({"c": "Int64"}).assign(tags=[[1], [2], [], [3], [4]], day=pd.date_range("2024", periods=5))
    frame.set_axis([9, 3, 4, 1, 7]).to_parquet(tmp_path / "t.parquet")
    assert_clean(read(None, "t.parquet"))


def test_statistical_formats_with_their_own_missing_codes(read, tmp_path):
    frame, names = FRAME.set_axis(list("abc"), axis=1), tuple("abc")
    pyreadstat.write_sav(frame.fillna({"b": -9}), tmp_path / "t.sav", missing_ranges={"b": [-9]})
    pyreadstat.write_dta(
        frame.astype({"b": object}).fillna({"b": "z"}), tmp_path / "t.dta", missing_user_values={"b": ["z"]}
    )
    pyreadstat.write_xport(frame, tmp_path / "t.xpt")
    for name in "t.sav", "t.dta", "t.xpt":
        assert_clean(read(None, name), names)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("t.xlsx", "openpyxl", "excel"),
        ("t.parquet", "pyarrow.parquet", "parquet"),
        ("t.sas7bdat", "pyreadstat", "stats"),
    ],
)
def test_a_damaged_file_and_an_absent_extra(read, monkeypatch, name, module, extra):
    with pytest.raises(ValidationError, match="Cannot read the file as"):
        read("not this format", name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "mvnjax\[{extra}\]"'):
        read(None, name)
