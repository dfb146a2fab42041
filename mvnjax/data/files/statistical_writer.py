"""Writing SPSS and Stata files, with the labels and missing codes of the file that was read."""

import re
import shutil
import string
import tempfile
from datetime import date, time
from numbers import Integral, Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from mvnjax.data.files.convert import as_text, is_exact_decimal
from mvnjax.data.files.limits import Cutter
from mvnjax.data.files.source import Source
from mvnjax.data.files.statistical import StatisticalSource
from mvnjax.errors import ValidationError
from mvnjax.system.extras import require

_RESERVED = {  # in either program
    *"all and by eq ge gt le lt ne not or to with byte double float if in int long using strl".split()  # noqa: SIM905
}
_LIMITS = {
    "sav": {
        "name": (64, "bytes"),
        "label": (255, "bytes"),
        "value label": (120, "bytes"),
        "file label": (64, "bytes"),
        "text": (32_767, "bytes"),
    },
    "dta": {
        "name": (32, "characters"),
        "label": (80, "characters"),
        "value label": (32_000, "bytes"),
        "file label": (80, "characters"),
        "text": (2 * 10**9, "bytes"),
    },
}


def write_labelled(frame: pd.DataFrame, file: BinaryIO, kind: str, source: Source) -> list[str]:
    """`kind` is sav or dta. The frame holds the source's rows, once or stacked, and perhaps more columns.

    Gives any warnings.
    """
    library = require("pyreadstat", "stats", "Writing SPSS and Stata files")
    cutter = Cutter(f".{kind}")
    names = _legal_names([str(name) for name in frame.columns], kind, source, cutter)
    columns = {name: _storable(frame.iloc[:, j], kind, cutter) for j, name in enumerate(names)}
    labels = {new: str(old) for new, old in zip(names, frame.columns, strict=True) if new != old}
    options: dict[str, Any] = {"column_labels": labels}
    if isinstance(source, StatisticalSource):
        options = _carried(columns, dict(zip(frame.columns, names, strict=True)), kind, source, labels)
    _shorten_labels(options, kind, cutter)
    with tempfile.TemporaryDirectory() as folder:
        try:
            getattr(library, f"write_{kind}")(pd.DataFrame(columns), path := str(Path(folder, "table")), **options)
        except (library.PyreadstatError, library.ReadstatError) as error:
            raise ValidationError(f"Cannot write the table as .{kind} ({error}). Write CSV or Parquet.") from error
        with open(path, "rb") as written:
            shutil.copyfileobj(written, file)
    return cutter.notes()


def _shorten_labels(options: dict[str, Any], kind: str, cutter: Cutter) -> None:
    def cut(text: str, what: str) -> str:
        return cutter.cut(text, what, *_LIMITS[kind][what])

    options["column_labels"] = {name: cut(text, "label") for name, text in options["column_labels"].items()}
    options["file_label"] = cut(options.get("file_label", ""), "file label")
    for labels in options.get("variable_value_labels", {}).values():
        labels.update({code: cut(text, "value label") for code, text in labels.items()})


def _legal_names(names: list[str], kind: str, source: Source, cutter: Cutter) -> list[str]:
    if isinstance(source, StatisticalSource) and source.kind == kind:
        return [name if name in source.names else name.strip("_") + "_" * name.count("_") for name in names]
    legal: dict[str, str] = {}
    for name in names:
        cleaned = re.sub(r"[^A-Za-z0-9_]" if kind == "dta" else r"[^\w.]|\.$", "_", name)
        is_reserved = cleaned.lower() in _RESERVED or (kind == "dta" and re.match(r"str\d", cleaned))
        cleaned = cleaned if cleaned[:1].isalpha() and not is_reserved else f"v{cleaned}"
        longest, unit = _LIMITS[kind]["name"]
        for suffix in ("", *(f"_{number + 2}" for number in range(len(names)))):
            unique = cutter.cut(cleaned, "name", longest - len(suffix), unit).rstrip(".") + suffix
            if unique.lower() not in legal:
                break
        legal[unique.lower()] = unique
    return list(legal.values())


def _fits_a_double(cell: Any) -> bool:
    return abs(int(cell)) <= 2**53 if isinstance(cell, Integral) else isinstance(cell, Real) or is_exact_decimal(cell)


def _storable(column: pd.Series, kind: str, cutter: Cutter) -> pd.Series:
    """Doubles, dates or text. Whole numbers that a double would round become text."""
    cells = [cell for cell in column.tolist() if pd.isna(cell) is not True]
    if all(map(_fits_a_double, cells)):
        return pd.Series([np.nan if pd.isna(cell) else float(cell) for cell in column.tolist()])
    if len(set(map(type, cells))) == 1 and isinstance(cells[0], date | time) and not getattr(cells[0], "tzinfo", None):
        return column
    return pd.Series([cutter.cut(cell or "", "text", *_LIMITS[kind]["text"]) for cell in as_text(column)], dtype=object)


def _carried(
    columns: dict[str, pd.Series], renamed: dict[str, str], kind: str, source: StatisticalSource, labels: dict[str, str]
) -> dict[str, Any]:
    """The writer's options. Each cell that is still missing gets back its code, in `columns`."""
    more = {} if source.kind in ("xport", "por") else {"user_missing": True}
    raw, about = source.read(disable_datetime_conversion=True, **more)
    value_labels = {}
    missing = {}
    same = source.kind == kind
    for j, (old, name) in enumerate((old, renamed[old]) for old in source.names):
        stored = np.resize(raw[old].to_numpy(object), len(columns[name]))
        old_labels = about.variable_value_labels.get(old, {})
        if same and j in source.dates:  # as numbers, under their own format
            columns[name] = pd.Series(np.full(len(stored), np.nan))
        lost = (columns[name].isna() | (columns[name] == "")).to_numpy() & pd.notna(stored) & (stored != "")
        declared = about.missing_ranges.get(old) or about.missing_user_values.get(old)
        codes = {} if same or not declared else _translated(set(stored[lost]), columns[name], kind)
        if lost.any() and (same or codes):
            cells = columns[name].to_numpy(object, copy=True)
            cells[lost] = [codes.get(cell, cell) for cell in stored[lost]]
            columns[name] = pd.Series(cells, dtype=object).infer_objects()
        if declared and (same or codes):
            missing[name] = declared if same else _declaration(list(codes.values()), kind)
        value_labels[name] = _legal_labels(
            {codes.get(code, code): text for code, text in old_labels.items()}, columns[name], kind
        )
        if kind == "dta" and name in missing:
            missing[name] = sorted({*missing[name], *(code for code in value_labels[name] if isinstance(code, str))})
        labels[name] = about.column_names_to_labels.get(old) or labels.get(name, "")
    options = {
        "column_labels": labels,
        "file_label": about.file_label or "",
        "variable_value_labels": {name: texts for name, texts in value_labels.items() if texts},
        "missing_ranges" if kind == "sav" else "missing_user_values": missing,
    }
    if same:
        formats = about.original_variable_types.items()
        options["variable_format"] = {
            name: form for name, form in formats if form and not re.match(r"A\d|%-?\d+s", form)
        }
    if same and kind == "sav":
        options |= {"variable_measure": about.variable_measure, "variable_display_width": about.variable_display_width}
        options["note"] = about.notes or None
    return options


def _translated(codes: set[Any], column: pd.Series, kind: str) -> dict[Any, Any]:
    """Stata marks kinds of missing cell by letters, and SPSS by numbers outside the data."""
    if column.dtype.kind != "f":
        return {}
    if kind == "dta":
        return {code: string.ascii_lowercase[min(at, 25)] for at, code in enumerate(sorted(codes))}
    below = -(10.0 ** np.ceil(np.log10(max(column.abs().max() + 1, 1000))))
    return {code: float(below - at) for at, code in enumerate(sorted(codes), 1)}


def _declaration(codes: list[Any], kind: str) -> list[Any]:
    return sorted(set(codes)) if kind == "dta" else [{"lo": min(codes), "hi": max(codes)}]


def _legal_labels(labels: dict[Any, str], column: pd.Series, kind: str) -> dict[Any, str]:
    """Stata labels only whole numbers and missing codes, and SPSS only values of the column's own type."""
    is_text = all(isinstance(cell, str) for cell in column.tolist())
    if kind == "sav":
        return {code: text for code, text in labels.items() if isinstance(code, str) == is_text}
    legal = (code for code in labels if not is_text and (isinstance(code, str) or code % 1 == 0))
    return {code if isinstance(code, str) else int(code): labels[code] for code in legal}
