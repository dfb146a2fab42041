"""One small table in the many forms in which people save it, and fixtures that read it."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mvnjax import MVNDesign
from mvnjax.data.files import text

from helpers.oracles import NAN

CLEAN = "größe,b,c\n1.5,2000.25,-3\n,4100.5,6\n7.25,NA,2\n4,12500,\n0.5,950.75,11\n"
NAMES = ("größe", "b", "c")
VALUES = np.array([[1.5, 2000.25, -3], [NAN, 4100.5, 6], [7.25, NAN, 2], [4, 12500, NAN], [0.5, 950.75, 11]])
FRAME = pd.DataFrame(VALUES, columns=NAMES)
HEAD, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = FRAME.to_csv(sep=" ", na_rep="NA", index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return MVNDesign.from_datasource(tmp_path / name, **options)

    return read


def assert_clean(design, names=NAMES):
    assert design.columns == names
    assert_array_equal(design.data, VALUES)


def with_column(name, cells):
    return "".join(f"{line},{cell}\n" for line, cell in zip(CLEAN.splitlines(), [name, *cells], strict=True))


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": SPACED,
    "aligned": FRAME.to_string(index=False),
    "decimal commas": EUROPEAN,
    "spaces and decimal commas": SPACED.replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands commas": CLEAN.replace("2000.25", '"2,000.25"').replace("12500", '"12,500"'),
    "thousands points": EUROPEAN.replace("2000,25", "2.000,25").replace("12500", "12.500"),
    "thousands spaces": EUROPEAN.replace("12500", "12\u00a0500"),
    "typographic minus": CLEAN.replace("-", "−"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "titles": "Survey of 2024\nExported, by hand\n\n" + CLEAN,
    "padded titles": "Survey,,\nRows,5,\n,,\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("6\n", "6\n\n  \n,,\n") + ",,\n\n",
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the rows": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "write.csv": FRAME.set_axis(list("13579")).to_csv(na_rep="NA", quoting=2),
    "write.table": FRAME.set_axis(list("vwxyz")).to_csv(sep=" ", na_rep="NA", index_label=False),
    "savetxt": "# " + SPACED,
    "text": with_column("town", ["Bern", '"New York, NY"', '"two\nlines"', "", '5" disk']),
    "dates": with_column("day", [f"2024-01-0{i}" for i in range(1, 6)]),
    "truth values": with_column("ok", ["TRUE", "FALSE", "", "TRUE", "TRUE"]),
    **{
        f"missing as {mark}": CLEAN.replace("NA", mark)
        for mark in ["n/a", "N/A", "nAn", "NULL", "#n/a", ".", "?", " - "]
    },
}


@pytest.fixture(params=["whole", "one block", "line by line"])
def route(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(text, "_WHOLE_BYTES", 0)
    if request.param == "line by line":
        monkeypatch.setattr(text, "_CHARACTERS_AT_ONCE", 8)
