"""From bytes to text, and from text to rows of cells, each with its line number."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from typing import Any

from .read_options import listing
from .source import MOST_CELLS, MOST_LINES, Row, Source

_MARKS = {  # UTF-32 comes first because its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp932 gb18030 cp949 big5 mac_roman cp850"
_SAMPLE = 3_000_000  # characters from which the separator is told
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def decode(data: bytes, source: Source) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    if encoding is None and 0 in data:
        line = data[: data.index(0)].count(b"\n") + 1
        raise source.error(f"is not text or a workbook (line {line} has a zero byte); save it as CSV")
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # A code page's letters are seldom valid UTF-8, so a file where most are is UTF-8 with a flaw.
        letters = re.findall(r"[^\x00-\x7f]", data[:2_000_000].decode("utf-8", "replace"))
        is_flawed = letters.count("\ufffd") <= len(letters) / 3
        encoding = (
            encoding or source.use("encoding") or ("utf-8" if is_flawed else _detect_code_page(data, source))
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
    detect = source.library("charset_normalizer").from_bytes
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


class _Stripped(dict[str, str]):
    """One copy of each spelling, since a long table repeats its dates and sites."""

    def __missing__(self, cell: str) -> str:
        self[cell] = text = cell.strip()
        return text


def text_rows(text: str, source: Source) -> list[Row]:
    source.limit(max(text.count("\n"), text.count("\r")), MOST_LINES, "lines")
    start = _lines(text[:_SAMPLE])
    if re.match(r'\s*(<!doctype|<html|<\?xml|\{\s*"|\[\s*[\[{])', "".join(start), re.IGNORECASE):
        raise source.error("holds HTML, XML or JSON, not a table; save it as CSV or xlsx")
    delimiter = {"tab": "\t", "space": " "}.get(source.use("delimiter"), source.options.delimiter)
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', start[0], re.IGNORECASE)
    source.delimiter = delimiter or (declared[1] if declared else _detect_delimiter(start))
    if source.delimiter == " ":  # a run of spaces is one separator
        source.limit(text.count(" ") - 2 * text.count("  ") + text.count("\t"))
        source.limit(text.count(" "), 5 * MOST_CELLS, "spaces")
    else:
        source.limit(text.count(source.delimiter) + text.count("\n"))
    lines = _lines(text)
    if declared:
        lines[0] = ""
    reader = _reader(lines, source.delimiter)
    rows, line, spellings = [], 1, _Stripped()
    try:
        for cells in reader:
            if (end := reader.line_num) > line:
                if end == len(lines) or end > line + 9:
                    raise csv.Error("a quote is never closed")
                cells = [" ".join(cell.split()) for cell in cells]
            rows.append(Row(line, [spellings[cell] for cell in cells]))
            line = end + 1
    except csv.Error as error:
        raise source.error(f"cannot be split into fields ({error})", line) from error
    return rows


def _lines(text: str) -> list[str]:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(INVISIBLE))
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return ["" if line.startswith("```") else line for line in text.split("\n")]


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(lines: list[str]) -> str:
    """The separator that gives the most lines the same number of fields."""
    sample = [line[:100_000] for line in lines[:300] if line.strip() and not line.startswith("# ")]

    def agreement(delimiter: str) -> int:
        widths = Counter(len(next(_reader([line], delimiter), ())) for line in sample)
        return max((n for width, n in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    if sample and "," not in sample[0] and not any(re.search(r"\D,|,\D", line) for line in sample):
        scores[","] = 0  # these are decimal commas: a header would have one beside a letter
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if not any(scores.values()):
        return " " if agreement(" ") >= len(sample) / 2 else "\t"
    return " " if agreement(" ") > 2 * scores[best] else best
