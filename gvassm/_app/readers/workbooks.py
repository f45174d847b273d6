"""Files whose cells have types (xlsx, xls, ods and Parquet) as rows of text."""

import datetime
import io
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from .read_options import listing, quote
from .source import MOST_BYTES, MOST_LINES, Row, Source
from .text import INVISIBLE

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_SHEET_ROWS = 1 << 20
_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)


class _Sheet(NamedTuple):
    name: str
    visible: bool
    values: Callable[[], Iterable[list[Any]]]


def sheet_rows(data: bytes, wanted: str | None, source: Source) -> list[Row]:
    is_old = data.startswith(OLD_EXCEL)
    kind = "or password-protected Excel workbook" if is_old else "workbook"
    with source.parsed_as(kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        is_ods = not is_old and "content.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()
        sheets = (_xls if is_old else _ods if is_ods else _xlsx)(data, source)
        names = [sheet.name for sheet in sheets]
        if wanted is None:
            candidates = [sheet for sheet in sheets if sheet.visible]
        elif matches := [sheet for sheet in sheets if sheet.name.strip().casefold() == wanted.casefold()]:
            candidates = matches
        elif wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            candidates = [sheets[int(wanted) - 1]]
        else:
            raise source.error(f"has no sheet {quote(wanted)}; its sheets are {listing(names, 12)}")
        for sheet in candidates:
            rows = _rows(sheet.values(), source)
            if sum(sum(map(bool, row.cells)) > 1 for row in rows) > 1:
                break
        else:  # a cover sheet is passed over only for one that holds a table
            sheet = candidates[0]
            rows = _rows(sheet.values(), source)
    if len(names) > 1:
        if wanted is None:
            choice = f"sheet {quote(sheet.name)} of {listing(names)}"
            source.note(f"took {choice}; FILE#SHEET or --sheet takes another")
            source.log.guesses[f"{source.name}#{sheet.name}"] = source.log.notes[-1]
        source.name += f"#{sheet.name}"
    return rows


def _rows(values: Iterable[list[Any]], source: Source) -> list[Row]:
    rows: list[Row] = []
    width = 0
    for line, cells in enumerate(values, 1):
        source.limit(line, _SHEET_ROWS, "rows")
        if cells:
            width = max(width, len(cells))
            source.limit(width * (len(rows) + 1))
            rows.append(Row(line, [cell_text(value) for value in cells]))
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _xlsx(data: bytes, source: Source) -> list[_Sheet]:
    load = partial(source.library("openpyxl").load_workbook, read_only=True)
    saved, typed = (load(io.BytesIO(data), data_only=cached) for cached in (True, False))

    def values(name: str) -> Iterator[list[Any]]:
        saved[name].reset_dimensions()  # some writers record a wrong size
        typed[name].reset_dimensions()
        for cells, formulas in zip(saved[name].rows, typed[name].values, strict=True):
            # A formula that was never calculated stays as its text, so that it cannot pass for a blank.
            yield [
                formula if cell.value is None and cell.data_type == "n" else cell.value
                for cell, formula in zip(cells, formulas, strict=True)
            ]

    return [_Sheet(s.title, s.sheet_state == "visible", partial(values, s.title)) for s in saved.worksheets]


def _xls(data: bytes, source: Source) -> list[_Sheet]:
    xlrd = source.library("xlrd")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    meanings = {
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.__getitem__,
        xlrd.XL_CELL_BOOLEAN: bool,
    }

    def values(sheet: Any) -> Iterator[list[Any]]:
        for row in sheet.get_rows():
            yield [meanings[cell.ctype](cell.value) if cell.ctype in meanings else cell.value for cell in row]

    return [_Sheet(sheet.name, not sheet.visibility, partial(values, sheet)) for sheet in book.sheets()]


def _ods(data: bytes, source: Source) -> list[_Sheet]:
    """Read as plain XML, so that a run of repeated cells is measured before it is expanded."""
    xml = zipfile.ZipFile(io.BytesIO(data)).read("content.xml")
    source.limit(xml.count(b"<"), what="tags")
    document = ElementTree.fromstring(xml)

    def values(table: ElementTree.Element) -> Iterator[list[Any]]:
        empty_rows = 0
        for row in table.iter(_TABLE + "table-row"):
            cells: list[Any] = []
            position = 0
            for cell in row:
                repeats = int(cell.get(_TABLE + "number-columns-repeated", 1))
                if (value := _ods_value(cell)) != "":
                    source.limit(position + repeats)
                    cells += [""] * (position - len(cells)) + [value] * repeats
                position += repeats
            repeats = int(row.get(_TABLE + "number-rows-repeated", 1))
            if cells:
                source.limit(empty_rows + repeats, _SHEET_ROWS, "rows")
                source.limit(len(cells) * repeats)
                yield from [[]] * empty_rows + [cells] * repeats
            empty_rows = 0 if cells else empty_rows + repeats

    tables = document.iter(_TABLE + "table")
    return [_Sheet(table.get(_TABLE + "name", ""), True, partial(values, table)) for table in tables]


def _ods_value(cell: ElementTree.Element) -> object:
    if date := cell.get(_OFFICE + "date-value"):
        return datetime.datetime.fromisoformat(date)
    for space in cell.iter(_TEXT + "s"):
        space.text = " "
    shown = " ".join("".join(line.itertext()) for line in cell.findall(_TEXT + "p"))
    number = cell.get(_OFFICE + "value")
    is_error = "error" in cell.attrib.values()  # which is saved with the value 0
    return float(number) if number and not is_error else shown or cell.get(_TABLE + "formula", "")


def parquet_rows(data: bytes, source: Source) -> list[Row]:
    parquet = source.library("pyarrow.parquet", "parquet")
    with source.parsed_as("Parquet file"):
        about = parquet.read_metadata(io.BytesIO(data))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        # Asking a group about one of its columns would end the process if that record were damaged.
        height = max(about.num_rows, sum(group.num_rows for group in groups))
        source.limit(height, MOST_LINES, "rows")
        source.limit(height * about.num_columns)
        source.limit(sum(group.total_byte_size for group in groups), MOST_BYTES, "bytes")
        # As dictionaries, texts that repeat are held once.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=about.schema.names)
        if nested := [field.name for field in file.schema_arrow if field.type.num_fields]:
            raise source.error(f"has lists or records in {listing(nested)}; save it without them")
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
        if any(frame.index.names) or frame.index.dtype.kind != "i":
            names = [name or "" for name in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
        columns = [_column_text(frame.iloc[:, k]) for k in range(frame.shape[1])]
    levels = (frame.columns.get_level_values(k) for k in range(frame.columns.nlevels))
    rows = [*([cell_text(name) for name in level] for level in levels), *zip(*columns, strict=True)]
    return [Row(line, list(cells)) for line, cells in enumerate(rows, 1)]


def _column_text(column: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    return np.array([*map(cell_text, distinct), ""], object)[codes]


def cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        # Serial dates are fractions of a day, and come back a moment off.
        moment = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        return str(moment).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        text = str(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." else text  # 1.2340 cannot be taken for 1234
    text = "" if value is None else unicodedata.normalize("NFC", str(value).translate(INVISIBLE))
    return " ".join(text.splitlines()).strip()
