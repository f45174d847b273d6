"""From the bytes of a file to rows of text cells, each with its line number."""

import bz2
import codecs
import csv
import datetime
import gzip
import importlib
import io
import lzma
import os
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from .read_options import FileError, ReadOptions, listing, quote

FilePath = str | os.PathLike[str]

_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
    b"RDX": "an R data file",
    b"X\n\x00": "an R data file",
}
_MARKS = {  # UTF-32 comes first because its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp932 gb18030 cp949 big5 mac_roman cp850"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Source:
    """One file, or one sheet of it, and the list that collects the notes about it."""

    name: str
    options: ReadOptions
    notes: list[str]
    rows: list[Row] = field(default_factory=list)
    delimiter: str | None = None  # None for a workbook
    settled: dict[str, Any] = field(default_factory=dict)  # options that the content has decided

    def line(self, number: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {number}"

    def note(self, text: str) -> None:
        if (sentence := f"{self.name}: {text}.") not in self.notes:
            self.notes.append(sentence)

    def error(self, text: str, line: int | None = None) -> FileError:
        return FileError(f"{self.name}{'' if line is None else ', ' + self.line(line)}: {text}")


def load(path: FilePath, options: ReadOptions, notes: list[str]) -> Source:
    """Read a file by its content, whatever its extension. "book.xlsx#name" selects a sheet."""
    file, sheet = os.fspath(path), options.sheet
    if not os.path.exists(file) and os.path.isfile(file.rpartition("#")[0]):
        file, _, sheet = file.rpartition("#")
    source = Source(Path(file).name or file, options, notes)
    try:
        data = Path(file).read_bytes()
    except OSError as error:
        raise FileError(f"{file}: cannot be opened ({error.strerror})") from error
    data, is_workbook = _unpack(data, source)
    if is_workbook:
        source.rows = _sheet_rows(data, sheet, source)
    elif sheet is not None:
        raise source.error(f"is not a workbook, so it has no sheet {quote(sheet)}; leave out --sheet")
    else:
        source.rows = _text_rows(_decode(data, source), source)
    if not any(any(row.cells) for row in source.rows):
        raise source.error("is empty")
    return source


def _needs(package: str, source: Source) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise source.error(f"reading it needs {package}: pip install 'gvassm[cli]'") from error


def _unpack(data: bytes, source: Source) -> tuple[bytes, bool]:
    try:
        for magic, decompress in _COMPRESSED.items():
            if data.startswith(magic):
                return _unpack(decompress(data), source)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
            if "xl/workbook.xml" in names:
                return data, True
            if len(names := [name for name in names if not name.endswith("/")]) != 1:
                raise source.error(f"is an archive of {listing(names)}; give one CSV or xlsx file")
            return _unpack(archive.read(names[0]), source)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise source.error(f"is damaged or cut short ({error})") from error
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise source.error(f"is {kind}; save it as CSV or xlsx")
    return data, False


def _decode(data: bytes, source: Source) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    if encoding is None and 0 in data:
        line = data[: data.index(0)].count(b"\n") + 1
        raise source.error(f"is not text or an xlsx workbook (line {line} has a zero byte); save it as CSV")
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # A code page's letters are seldom valid UTF-8, so a file where most are is UTF-8 with a flaw.
        letters = re.findall(r"[^\x00-\x7f]", data[:2_000_000].decode("utf-8", "replace"))
        is_flawed = letters.count("\ufffd") <= len(letters) / 3
        encoding = (
            encoding or source.options.encoding or ("utf-8" if is_flawed else _detect_code_page(data, source))
        )
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise source.error(f"line {line} is not valid {encoding}; check the file and --encoding") from error


def _detect_code_page(data: bytes, source: Source) -> str:
    # Digits say nothing about the language, so the detector sees only the cells that are not ASCII.
    cells = dict.fromkeys(cell for cell in re.split(rb'[,;\t\r\n"]', data[:2_000_000]) if not cell.isascii())
    sample, pages = b" ".join(cells) or data, _CODE_PAGES.split()
    detect = _needs("charset_normalizer", source).from_bytes
    encoding = "cp1252" if _looks_western(sample) else None
    if encoding is None and (best := detect(sample, cp_isolation=pages, threshold=0.5).best()) is not None:
        encoding = best.encoding
    if encoding is None:
        raise source.error("is not Unicode, and its code page is unclear; give --encoding, such as cp1252")
    names = listing((cell.decode(encoding, "replace").strip() for cell in cells), 3)
    source.note(f"read as {encoding}, which gives {names}; if that is misspelt, give --encoding")
    return encoding


def _looks_western(sample: bytes) -> bool:
    """On a few names a detector cannot tell the Latin code pages apart, so the commonest goes first."""
    signs_of_another = (
        r"[\ufffd\u0192]|[^\x00-\x7f]{3}",  # no such letter, or a run of accents
        r"[a-z][\xc0-\xde]",  # a capital inside a word
        r"[A-Za-z][^\x00-\x7f\xa0\xc0-\xff\u0153\u2013\u2019][a-z]",  # a symbol inside a word
        r"(?<!\S)[\xa1-\xff]{2}(?!\S)",  # one Chinese character
    )
    return not re.search("|".join(signs_of_another), sample.decode("cp1252", "replace"))


def _text_rows(text: str, source: Source) -> list[Row]:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    if re.match(r'\s*(<!doctype|<html|<\?xml|\{\s*"|\[\s*[\[{])', text, re.IGNORECASE):
        raise source.error("holds HTML, XML or JSON, not a table; save it as CSV or xlsx")
    lines = ["" if line.startswith("```") else line for line in re.split(r"\r*\n|\r", text)]
    delimiter = {"tab": "\t", "space": " "}.get(source.options.delimiter or "", source.options.delimiter)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    source.delimiter = delimiter or _detect_delimiter(lines)
    reader = _reader(lines, source.delimiter)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and (reader.line_num == len(lines) or reader.line_num > line + 9):
                raise csv.Error("a quote is never closed")
            if reader.line_num > line:
                cells = [" ".join(cell.split()) for cell in cells]
            rows.append(Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"cannot be split into fields ({error})", line) from error
    return rows


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(lines: list[str]) -> str:
    """The separator that gives the most lines the same number of fields."""
    sample = [line[:100_000] for line in lines[:300] if line.strip() and not line.startswith("# ")]

    def agreement(delimiter: str) -> int:
        widths = Counter(len(next(_reader([line], delimiter))) for line in sample)
        return max((n for width, n in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    if sample and "," not in sample[0] and not any(re.search(r"\D,|,\D", line) for line in sample):
        scores[","] = 0  # these are decimal commas: a header would have one beside a letter
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if not any(scores.values()):
        return " " if agreement(" ") >= len(sample) / 2 else "\t"
    return " " if agreement(" ") > 2 * scores[best] else best


def _sheet_rows(data: bytes, wanted: str | None, source: Source) -> list[Row]:
    openpyxl = _needs("openpyxl", source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            if wanted is None:
                candidates = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
            elif matches := [name for name in names if name.strip().casefold() == wanted.casefold()]:
                candidates = matches
            elif wanted.isdecimal() and 1 <= int(wanted) <= len(names):
                candidates = [names[int(wanted) - 1]]
            else:
                raise source.error(f"has no sheet {quote(wanted)}; its sheets are {listing(names, 12)}")
            sheets = {}
            for name in candidates:
                sheets[name] = _cells(values[name], formulas[name])
                if sum(sum(map(bool, row.cells)) > 1 for row in sheets[name]) > 1:
                    break
            else:  # a cover sheet is passed over only for one that holds a table
                name = candidates[0]
    except FileError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise source.error(f"is a damaged workbook ({type(error).__name__}: {error})") from error
    if len(names) > 1:
        if wanted is None:
            source.note(f"took sheet {quote(name)} of {listing(names)}; FILE#SHEET or --sheet takes another")
        source.name += f"#{name}"
    width = max((len(row.cells) for row in sheets[name]), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in sheets[name]]


def _cells(values: Any, formulas: Any) -> list[Row]:
    values.reset_dimensions()  # some writers record a wrong size
    formulas.reset_dimensions()
    rows = []
    for line, (cells, typed) in enumerate(zip(values.rows, formulas.values, strict=True), 1):
        # A formula that was never calculated stays as its text, so that it cannot pass for a missing value.
        shown = (
            raw if cell.value is None and cell.data_type == "n" else cell.value
            for cell, raw in zip(cells, typed, strict=True)
        )
        rows.append(Row(line, [_cell_text(value) for value in shown]))
    return rows


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        # Serial dates are fractions of a day, and come back a moment off.
        moment = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        return str(moment).removesuffix(" 00:00:00")
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." else text  # 1.2340 cannot be taken for 1234
    text = "" if value is None else unicodedata.normalize("NFC", str(value).translate(_INVISIBLE))
    return " ".join(text.splitlines()).strip()
