"""From the bytes of a file to rows of text cells, by its content and whatever its extension."""

from .containers import ZIP, Content
from .read_options import quote
from .source import Source
from .text import decode, text_rows
from .workbooks import OLD_EXCEL, parquet_rows, sheet_rows

SHAPEFILE = b"\x00\x00\x27\x0a"
_FOREIGN = {
    b"%PDF": "a PDF file",
    b"RDX": "an R data file",
    b"X\n\x00": "an R data file",
    b"SQLite format": "a database or a GeoPackage",
    b"\x03": "a dBase table (for its map, give the .shp)",
    SHAPEFILE: "a map, not a table",
}


def is_text(content: Content) -> bool:
    return not content.data.startswith((ZIP, OLD_EXCEL, b"PAR1", *_FOREIGN))


def load(content: Content) -> Source:
    """The file's source, with its rows."""
    source, data = content.source, content.data
    sheet = content.part or source.options.sheet
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise source.error(f"is {kind}; save it as CSV or xlsx")
    if data.startswith((ZIP, OLD_EXCEL)):
        source.rows = sheet_rows(data, sheet, source)
    elif sheet is not None:
        fix = "--sheet" if content.part is None else f"#{sheet}"
        raise source.error(f"is not a workbook, so it has no sheet {quote(sheet)}; leave out {fix}")
    elif is_text(content):
        source.rows = text_rows(decode(data, source), source)
    else:
        source.rows = parquet_rows(data, source)
    if not any(any(row.cells) for row in source.rows):
        raise source.error("is empty")
    return source
