"""Finding the table among a file's rows: titles, header, body, footnotes and further tables."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from .cells import LATITUDE_NAMES, TIME_NAMES, fold, is_date, is_missing, is_value
from .containers import Content
from .headers import counts_time_across, is_caption, stack
from .loading import load
from .read_options import FileError, ReadOptions, count, listing, quote
from .source import Row, Source, without_collection

TOTAL_NAMES = {"total", "totals", "grand total", "sum", "summe", "gesamt", "insgesamt", "totale", "all"}
_SUMMARY_NAMES = TOTAL_NAMES | {"mean", "average"}
_HEADER_WORDS = TIME_NAMES | LATITUDE_NAMES | {"site", "name", "id", "from"}


@dataclass(frozen=True)
class Table:
    """Text cells under column names, with the way back to each cell's place in the file."""

    source: Source
    header: list[str]
    header_line: int
    cells: np.ndarray  # (rows, columns) of str
    lines: np.ndarray  # (rows,)
    titles: str = ""  # the text above the header
    column_lines: np.ndarray | None = None  # (columns,), set if the table was turned on its side
    stacked: bool = False  # the names join several rows of header
    time_across: bool = False  # a caption says that the header counts time

    def error(self, text: str, row: int, column: int | None = None) -> FileError:
        """An error about one row or cell."""
        place = self.place(row)
        if column is not None and self.column_lines is not None:
            place = f"{self.source.line(self.column_lines[column])}, {place}"
        elif column is not None:
            place += f", column {quote(self.header[column]) if self.header[column] else column + 1}"
        return FileError(f"{self.source.name}, {place}: {text}")

    def place(self, row: int) -> str:
        if self.column_lines is not None:
            return f"column {quote(self.cells[row, 0])}"
        return self.source.line(self.lines[row])

    def find(self, name: str) -> int | None:
        """The column of this name: as spelt, or else whatever its case and punctuation."""
        for same in (lambda other: other == name, lambda other: fold(other) == fold(name) != ""):
            if len(found := [k for k, other in enumerate(self.header) if same(other)]) == 1:
                return found[0]
        return None

    def column(self, option: str, name: str | None = None) -> int | None:
        """The column that an option names or numbers, if the option was given."""
        if (name := name or getattr(self.source.options, option)) is None:
            return None
        if (found := self.find(name)) is not None:
            return found
        if name.isdecimal() and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        flag, columns = ReadOptions.flag(option), listing(self.header, 12)
        raise self.source.error(f"{flag} {quote(name)} is not one of the columns {columns}", self.header_line)

    def columns(self, option: str) -> list[int]:
        """The columns that an option names, with commas between them."""
        if (given := getattr(self.source.options, option)) is None:
            return []
        names = [given] if self.find(given) is not None else given.split(",")
        return [k for name in names if (k := self.column(option, name.strip())) is not None]

    def labels(self, columns: Sequence[int]) -> np.ndarray:
        """Each row's cells in these columns, as one name."""
        if len(columns) == 1:
            return self.cells[:, columns[0]]
        return np.array([", ".join(filter(None, parts)) for parts in self.cells[:, columns].tolist()], object)

    def named(self, names: set[str]) -> list[int]:
        return [k for k, name in enumerate(self.header) if fold(name) in names]

    def share(self, column: int, test: Callable[[str], bool]) -> float:
        """The share of a column's present cells that pass, in a sample; NaN if none is present."""
        cells = self.cells[:, column]
        sample = [cell for cell in cells[:: 1 + len(cells) // 40] if not is_missing(cell)]
        sample = sample or [cell for cell in dict.fromkeys(cells) if not is_missing(cell)][:40]
        return sum(map(test, sample)) / len(sample) if sample else np.nan

    def take(self, rows: np.ndarray) -> "Table":
        return dataclasses.replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def without_header(self) -> "Table":
        """The header taken as the first row, under columns numbered from 1."""
        return dataclasses.replace(
            self,
            header=[str(k + 1) for k in range(len(self.header))],
            cells=np.vstack([np.array([self.header], object), self.cells]),
            lines=np.append(self.header_line, self.lines),
        )

    def turned(self, labels: Sequence[int], times: Sequence[int]) -> "Table":
        """A table with one row a site, as one with one row a time."""
        stamps = np.array([self.header[k].removeprefix("X") for k in times], object)
        return dataclasses.replace(
            self,
            header=["time", *self.labels(labels)],
            cells=np.column_stack([stamps, self.cells[:, times].T]),
            lines=np.arange(len(times)),
            column_lines=np.append(self.header_line, self.lines),
        )


@without_collection()
def read_table(content: Content, sites: Collection[str] = ()) -> Table:
    """The table in a file. A row that names one of `sites` is never taken for a footnote."""
    source = load(content)
    options = source.options
    rows = [row for row in source.rows if any(row.cells)]
    first = 0 if options.header_line == 0 else _find_header(rows, source)
    if stacked := None if options.header_line == 0 else stack(rows, first, source):
        first, joined, end = stacked
        rows[first:end] = [joined]
    titles = rows[:first]
    tables = _split(rows[first:])
    number = options.table or 1
    if number > len(tables):
        raise source.error(f"has {count(len(tables), 'table')}, so --table {number} is too high")
    if len(tables) > 1:
        above = [row for row in rows if row.line < tables[number - 1][0].line][-1:]
        title = f" ({quote(_text(above[0]))})" if above and not _has_value(above[0]) else ""
        which = "the first" if number == 1 else f"number {number}"
        source.note(f"took {which} of {len(tables)} tables{title}; --table takes another")
    if titles:
        source.note(f"skipped {count(len(titles), 'title line')} above {source.line(rows[first].line)}")
    header, *body = tables[number - 1]
    body = _drop_remarks(header, body, source, sites, quiet_end=number < len(tables))
    if not body and not any(map(is_value, header.cells)):
        raise source.error("has a header but no rows of data", header.line)
    table = rectangle(header, body, source)
    table = dataclasses.replace(
        table,
        titles="\n".join(map(_text, titles)),
        stacked=bool(stacked),
        time_across=counts_time_across(titles, header),
    )
    return table.without_header() if options.header_line == 0 else _split_key(table, sites)


def _split_key(table: Table, sites: Collection[str]) -> Table:
    """A column such as "sex,unit,geo" as three, unless its cells are known as they stand."""
    for k, name in enumerate(table.header):
        names, keys = name.partition("\\")[0].split(","), table.cells[:, k]
        if len(names) < 2 or ", " in name or name == table.source.options.site_column or not len(keys):
            continue
        if all(key.count(",") == len(names) - 1 and key not in sites and not is_value(key) for key in keys):
            table.source.limit(len(keys) * len(names))
            parts = np.array([key.split(",") for key in keys], object)
            header = table.header[:k] + names + table.header[k + 1 :]
            cells = np.hstack([table.cells[:, :k], parts, table.cells[:, k + 1 :]])
            return dataclasses.replace(table, header=header, cells=cells)
    return table


def _text(row: Row) -> str:
    return ", ".join(filter(None, row.cells))


def _extent(row: Row) -> int:
    k = len(row.cells)
    while k and not row.cells[k - 1]:
        k -= 1
    return k


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _has_value(row: Row) -> bool:
    return not _is_comment(row) and any(map(is_value, row.cells))


def _is_comment(row: Row) -> bool:
    return row.cells[0][:2] in ("#", "# ", "##")


def _find_header(rows: list[Row], source: Source) -> int:
    """The row that names the columns: the best of the full rows down to the first row of data."""
    if (line := source.options.header_line) is not None:
        if line not in (lines := [row.line for row in rows]):
            raise source.error(f"--header-line {line} is an empty line, or beyond the end")
        return lines.index(line)
    sample = [row for row in rows[:200] if _has_value(row)] or rows[:200]
    width = sorted(map(_filled, sample))[len(sample) // 2]
    fields = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    votes = Counter(k for row in sample[-20:] for k, cell in enumerate(row.cells) if is_value(cell))
    typed = [k for k, n in votes.items() if 2 * n > len(sample[-20:])]

    def is_full(row: Row) -> bool:
        corner = not row.cells[0] or source.delimiter == " "  # the row names' column may have no name
        return _filled(row) >= max(width - 1, min(width, 2) - corner) and not _is_comment(row)

    def is_data(row: Row) -> bool:
        cells = [row.cells[k] for k in typed if k < len(row.cells)]
        fits = all(is_value(cell) or is_missing(cell) for cell in cells)
        return fits and any(map(is_value, cells)) and (is_full(row) or len(row.cells) == fields)

    def merit(k: int) -> tuple[float, ...]:
        words = {cell for cell in rows[k].cells if cell and cell[0] not in "([" and not is_value(cell)}
        known = any(fold(word) in _HEADER_WORDS for word in words)
        return _extent(rows[k]) <= fields, _filled(rows[k]) > 1, len(words) + 1.5 * known, k

    candidates: list[int] = []
    for k, row in enumerate(rows[:200]):
        after_blank = k > 0 and row.line > rows[k - 1].line + 1
        if is_data(row) and candidates:
            # Numbers can be names, such as years beside a label, so this may be a header under its title.
            if after_blank and _extent(rows[candidates[-1]]) < _filled(row):
                return k
            break
        if is_data(row) and is_full(row):
            return k
        if is_full(row):
            fresh = after_blank and (not _has_value(row) or not candidates)
            candidates = [k] if fresh else [*candidates, k]
    best = max(candidates, key=merit, default=0)
    return best + (best + 2 < len(rows) and is_caption(rows[best], rows[best + 1]))


def _split(rows: list[Row]) -> list[list[Row]]:
    """A new table begins where a row of names follows a blank or a title, and has data beneath it."""
    starts = [0]
    first_data = next((k for k in range(1, len(rows)) if _has_value(rows[k])), len(rows))
    for k in range(first_data + 1, len(rows) - 1):
        row = rows[k]
        if _has_value(row) and row.cells != rows[0].cells:
            continue
        set_apart = row.line > rows[k - 1].line + 1 or not _has_value(rows[k - 1])
        names = row.cells == rows[0].cells or (_filled(row) > 1 and _text_for_values(row, rows[k + 1]))
        if set_apart and names and _has_value(rows[k + 1]) and not _is_comment(row):
            starts.append(k)
    return [rows[a:b] for a, b in itertools.pairwise([*starts, len(rows)])]


def _drop_remarks(
    header: Row, body: list[Row], source: Source, sites: Collection[str], quiet_end: bool
) -> list[Row]:
    """Without units or codes under the header, comments, repeated headers, totals and footnotes."""
    if not (valued := [k for k, row in enumerate(body) if _has_value(row)]):
        return body

    def is_empty_record(k: int, row: Row) -> bool:
        if any(cell in sites for cell in row.cells):
            return True
        filled = _filled(row) > 1 or is_missing(row.cells[0])
        if source.options.blank and len(row.cells) == len(header.cells):
            filled = filled or (
                row.line == body[0].line + k and ":" not in row.cells[0]
            )  # a site with no case
        return bool(row.cells[0]) and filled and not _text_for_values(row, body[valued[0]])

    usual = body[valued[len(valued) // 2]]
    preamble = len(list(itertools.takewhile(lambda k: _is_preamble(body[k], usual), valued[:3])))
    valued = valued[preamble:]
    kept, skipped = [], []
    for k, row in enumerate(body):
        outside = not (valued[0] <= k <= valued[-1] or is_empty_record(k, row))
        summary = valued[-1] - 3 < k <= valued[-1] and k > valued[0] and _is_summary(row, body[valued[0]])
        repeated = row.cells == header.cells and not all(is_value(cell) for cell in row.cells if cell)
        if not (outside or summary or repeated or _is_comment(row)):
            kept.append(row)
        elif not (quiet_end and k > valued[-1]):
            skipped.append(row)
    if skipped:
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        source.note(f"skipped {source.line(skipped[0].line)} ({quote(_text(skipped[0]))}){more} as not data")
    return kept


def _is_preamble(row: Row, usual: Row) -> bool:
    """Whether a row above the data holds totals, or one code for each column, with a label for a time."""
    k = next((k for k, cell in enumerate(usual.cells[: len(row.cells)]) if is_date(cell)), 0)
    label = row.cells[k]
    if not is_value(usual.cells[k]) or is_missing(label) or any(map(str.isdecimal, label)):
        return False
    are_codes = [all(len(c) < 2 for c in cells[:k] + cells[k + 1 :]) for cells in (row.cells, usual.cells)]
    return label.endswith(":") or fold(label) in TOTAL_NAMES or are_codes == [True, False]


def _is_summary(row: Row, first: Row) -> bool:
    """Whether "Total" or the like stands where the data have a date or a number."""
    return any(fold(cell) in _SUMMARY_NAMES for cell in _text_for_values(row, first))


def _text_for_values(row: Row, data: Row) -> list[str]:
    """The row's cells that hold text where the row of data has a date or a number."""
    pairs = zip(row.cells, data.cells, strict=False)
    return [cell for cell, usual in pairs if is_value(usual) and not (is_value(cell) or is_missing(cell))]


def rectangle(header: Row, body: list[Row], source: Source, *, ragged: bool = False) -> Table:
    """The rows under the header, without unnamed empty columns. Unless `ragged`, all must be as long."""
    names = header.cells
    extents = [_extent(row) for row in body]
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0] if body else len(names)
    if usual == len(names) + 1 and sum(extent > _extent(header) for extent in extents) > len(body) / 2:
        # R leaves the column of row names out of the header. Stray decimal commas would look alike,
        # but row names are all different.
        labels = [row.cells[0] for row in body]
        if source.delimiter == " " or len(set(labels)) == len(labels):
            names = ["", *names]
    needed = _extent(Row(0, names))
    for row, extent in zip(body, extents, strict=True):
        if not ragged and (extent > len(names) or len(row.cells) < needed):
            hint = "; is a comma inside a number or a name?" if extent > len(names) else ""
            found = f"has {count(len(row.cells), 'field')} ({quote(_text(row))})"
            raise source.error(f"{found}, but the header has {needed}{hint}", row.line)
    width = max([needed, *extents])
    source.limit(len(body) * width)
    padded = (row if len(row) == width else (row + [""] * width)[:width] for _, row in body)
    cells = np.fromiter(itertools.chain.from_iterable(padded), object).reshape(len(body), width)
    names = [re.sub(r"^Unnamed: \d+$", "", name) for name in (names + [""] * width)[:width]]
    used = [k for k, name in enumerate(names) if name or any(cells[:, k])]
    lines = np.array([row.line for row in body], int)
    return Table(source, [names[k] for k in used], header.line, cells[:, used], lines)
