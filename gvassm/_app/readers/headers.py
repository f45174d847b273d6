"""Headers of more than one row."""

import itertools
import re

from .cells import fold, is_value
from .source import Row, Source

_TIME_WORD = re.compile(r"week|woche|year|jahr|month|monat|quarter|quartal")


def is_caption(row: Row, below: Row) -> bool:
    """Whether the row says only what a cross-table's rows and columns are, as in "Week, District"."""
    is_pair = len(row.cells) > 1 and all(row.cells[:2]) and not any(row.cells[2:])
    return is_pair and len(below.cells) > 2 and not below.cells[0] and all(below.cells[1:3])


def counts_time_across(titles: list[Row], header: Row) -> bool:
    """Whether a caption says that the header's bare numbers are weeks, months or the like."""
    if not titles or not is_caption(titles[-1], header):
        return False
    down, across = (_TIME_WORD.search(fold(cell)) for cell in titles[-1].cells[:2])
    return across is not None and down is None


def stack(rows: list[Row], first: int, source: Source) -> tuple[int, Row, int] | None:
    """One header out of the rows around `first`, if its own names repeat: its start, itself and its end."""
    header, end = rows[first], first + 1
    while end < min(first + 4, len(rows) - 1) and not any(map(is_value, rows[end].cells)):
        end += 1
    for k in range(first + 1, min(first + 4, len(rows) - 1)):
        if is_value(rows[k].cells[0]):
            break
        if not any(rows[k].cells[1:]):  # pandas names the column of times on a row of its own
            end = max(end, k + 1)
    names_times = not any(rows[end - 1].cells[1:])
    if _are_distinct(header.cells[1:]) and not (names_times and source.options.prices):
        return None
    if any(name.isdecimal() for name in source.options.skip_column):
        return None  # which is how one of two like names is left out
    for top in range(first, max(first - 3, -1), -1):
        levels = [row.cells for row in rows[top : end - names_times]]
        spread = [_spread(level) for level in levels[:-1]]
        columns = itertools.zip_longest(*spread, *levels[-1:], fillvalue="")
        names = [", ".join(filter(None, parts)) for parts in columns]
        is_aligned = all(len(level) == len(header.cells) for level in levels)
        if len(levels) > 1 and is_aligned and _are_distinct(names[1:]):
            names[0] = next((row.cells[0] for row in reversed(rows[top:end]) if row.cells[0]), "")
            source.note(f"joined the {end - top} rows from {source.line(rows[top].line)} into one header")
            return top, Row(header.line, names), end
    return None


def _are_distinct(cells: list[str]) -> bool:
    names = list(filter(None, cells))
    return len(set(names)) == len(names)


def _spread(cells: list[str]) -> list[str]:
    """A merged cell's name stands over the blanks that follow it."""
    spread = list(cells)
    for k in range(2, len(spread)):
        spread[k] = spread[k] or spread[k - 1]
    return spread
