"""Which column is which: times, sites, values and coordinates."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .cells import (
    CALENDAR_PARTS,
    DATE_NAMES,
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    TIME_NAMES,
    fold,
    is_date,
    is_missing,
    is_number,
    is_value,
)
from .dates import TimeReader, join_parts
from .read_options import listing, quote
from .table import Table

_SITE_WORDS = {
    "site",
    "station",
    "route",
    "plot",
    "region",
    "district",
    "county",
    "state",
    "place",
    "location",
}
_SITE_WORDS |= {"id", "name", "code", "fips", "ticker", "symbol", "asset", "series", "variable", "permno"}
_STAMP = re.compile(r"(1[89]|20)\d\d([01]\d([0-3]\d)?)?")  # 2009, 200906, 20090630
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_VALUE_NAMES = {"value", "count", "counts", "cases", "return", "returns", "ret"}
_COUNTER_NAMES = {"", "x", "index", "id", "row", "no", "nr", "obs"}


@dataclass(frozen=True)
class Layout:
    table: Table
    times: pd.Index  # (rows,)
    numbered: bool  # the file has no times
    values: list[int]  # a wide table's series, or a long table's one column of values
    long: bool = False
    site: int | None = None
    position: tuple[int, int] | None = None  # longitude, latitude
    exposure: int | None = None
    unused: tuple[int, ...] = ()  # a long table's other columns, which can tell two surveys apart


def find_layout(
    table: Table, sites: Collection[str] = (), time_name: str | None = None, *, with_exposure: bool = False
) -> Layout:
    """The roles of the columns. `sites` and `time_name` are what an earlier file has shown."""
    options = table.source.options
    table = _check_header(table, sites)
    if len(table.cells) == 0:
        raise table.source.error("has a header but no rows of data", table.header_line)
    skipped = {
        table.column("skip_column", name) for name in options.skip_column if not sites or table.find(name)
    }
    exposure = table.column("exposure_column") if with_exposure else None
    named = {table.column("site_column"), table.column("value_column"), exposure}
    free = [k for k in range(len(table.header)) if k not in skipped | named and table.header[k] not in sites]
    clock = _time_columns(table, free, time_name)
    if (not clock or not table.header[clock[0]]) and (turned := _turned(table, clock, skipped)):
        return Layout(turned, _times(turned, [0]), False, list(range(1, len(turned.header))))
    clock = clock or ([] if options.time_column == "none" else _evenly_rising(table, free))
    # With no times, an empty row may stand for a time with no values, so it counts as a gap.
    times = _times(table, clock) if clock else pd.Index(table.lines - table.lines[0] + 1)

    spare = [k for k in free if k not in clock and (_is_counter(table, k) or _is_calendar(table, k))]
    rest = [k for k in range(len(table.header)) if k not in (*skipped, *clock, *spare)]
    layout = _long(table, times, rest, sites, exposure) if clock else None
    if layout is None:
        if named != {None}:
            raise table.source.error("has no column of times that can be recognised; give --time-column")
        values = [k for k in rest if _holds_numbers(table, k)]
        if not values:
            problem = f"has no column of numbers among {listing(table.header)}"
            raise table.source.error(f"{problem}; check --header-line and --delimiter", table.header_line)
        if not clock and options.time_column != "none":
            if text := [k for k in rest if k not in values]:
                problem = f"{quote(table.cells[0, text[0]])} is not a time or a number"
                raise table.error(
                    f"{problem}; give --time-column NAME, or none to number the rows", 0, text[0]
                )
            table.source.note("found no column of times, so numbered the rows; --time-column names one")
        layout = Layout(table, times, not clock, values)
        spare += [k for k in rest if k not in values]
    if spare:
        names = listing(table.header[k] or f"column {k + 1}" for k in sorted(spare))
        table.source.note(f"left out {names} as text, row numbers or parts of the date")
    return layout


def position_columns(table: Table, among: Collection[int]) -> tuple[int, int] | None:
    """The columns of longitude and latitude, or of x and y, by option or by name."""
    found = []
    for option, degrees, plane in (
        ("longitude_column", LONGITUDE_NAMES, {"x", "easting", "east", "col", "column"}),
        ("latitude_column", LATITUDE_NAMES, {"y", "northing", "north", "row"}),
    ):
        words = {k: set(fold(table.header[k]).split()) for k in among}
        guesses = [k for names in (degrees, plane) for k in among if words[k] & names]
        guesses = [k for k in guesses if table.header[k] != "X" or not _is_counter(table, k)] or guesses
        column = table.column(option)
        found.append(next(iter(guesses), None) if column is None else column)
    x, y = found
    return None if x is None or y is None or x == y else (x, y)


def _check_header(table: Table, sites: Collection[str]) -> Table:
    """Numbers can be sites' names, so a first row of numbers may or may not be a header."""
    header, source = table.header, table.source
    if source.options.header_line is not None or not all(is_value(c) or is_missing(c) for c in header):
        return table
    dates = [k for k, cell in enumerate(header) if is_date(cell)]
    whole = all(cell.isdecimal() for cell in header) and len(set(header)) == len(header)
    if not header[0] or len(dates) > 1 or (whole and set(header) <= set(sites)):
        return table
    if whole and source.delimiter is not None and not dates:
        choice = f"--header-line {table.header_line} if they are names, or --header-line 0 if they are data"
        raise source.error(f"has only numbers ({listing(header, 3)}); give {choice}", table.header_line)
    if whole and not dates:
        raise source.error("has only numbers; give --header-line, or 0 if there is none", table.header_line)
    source.note("found no header, so numbered the columns")
    return table.without_header()


def _time_columns(table: Table, free: list[int], time_name: str | None) -> list[int]:
    given = table.source.options.time_column
    if given == "none":
        return []
    if given is not None:
        listed = [given] if table.find(given) is not None else given.split(",")
        return [k for name in listed if (k := table.column("time_column", name.strip())) is not None]
    names = {k: fold(table.header[k]) for k in free}
    if dated := [k for k in free if table.share(k, is_date) >= 0.5]:
        if len(dated) > 1:
            table.source.note(f"has several columns of dates, {listing(table.header[k] for k in dated)}")
        clocks = [k for k in free if table.share(k, lambda cell: bool(_CLOCK.fullmatch(cell))) > 0.5]
        day = next((k for k in dated if names[k] in TIME_NAMES), dated[0])
        return [day] if len(set(table.cells[:, day])) == len(table.cells) else [day, *clocks[:1]]
    parts = {part: k for part, spellings in CALENDAR_PARTS.items() for k in free if names[k] in spellings}
    if not any(name in DATE_NAMES for name in names.values()):
        for together in (("month", "day"), ("week",), ("month",), ("quarter",)):
            if {"year", *together} <= parts.keys():
                columns = [parts[part] for part in ("year", *together)]
                whole = table.share(columns[1], lambda cell: is_number(cell) and len(cell) > 4) > 0.5
                return columns[1:2] if whole else columns  # the month may be 200906
    for wanted in ({fold(time_name)} if time_name else set(), DATE_NAMES, TIME_NAMES):
        if found := [k for k in free if names[k] in wanted and not _is_ticker(table.header[k])]:
            return found[:1]
    # AT&T trades as T, so that name counts only in lower case.
    if found := [k for k in free if table.header[k] == "t" or set(names[k].split()) & DATE_NAMES]:
        return found[:1]
    return [0] if 0 in free and not table.header[0] else []


def _evenly_rising(table: Table, free: list[int]) -> list[int]:
    """A first or last column, under some other name, that runs as only times do."""
    for k in [k for k in (0, len(table.header) - 1) if k in free and len(table.header) > 1]:
        cells = list(dict.fromkeys(table.cells[:, k]))
        stamps = all(_STAMP.fullmatch(cell) for cell in cells)
        steps = np.diff(pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float))
        if len(steps) < 2 or not ((steps > 0).all() or (steps < 0).all()):
            continue
        in_order = (np.diff(pd.factorize(table.cells[:, k])[0]) >= 0).all()
        plain = len(cells) == len(table.cells) or (
            in_order and len(set(np.unique(table.cells[:, k], return_counts=True)[1])) == 1
        )
        if stamps or (plain and k == 0 and np.allclose(steps, steps[0], rtol=0.05)):
            table.source.note(
                f"took {quote(table.header[k])} as the times; --time-column names another or none"
            )
            return [k]
    return []


def _times(table: Table, columns: list[int]) -> pd.Index:
    cells, names = table.cells[:, columns[0]], [table.header[k] for k in columns]
    if len(columns) > 1:
        parts = [next((p for p, s in CALENDAR_PARTS.items() if fold(name) in s), "") for name in names]
        rows = table.cells[:, columns]
        if "year" in parts and "" not in parts and {"month", "week", "quarter"} & set(parts):
            cells = np.array([join_parts(dict(zip(parts, row, strict=True))) for row in rows], object)
        else:
            cells = np.array([" ".join(row) for row in rows], object)
        table.source.note(f"joined {listing(names)} into one time")
    codes, distinct = pd.factorize(cells)
    source = table.source
    reader = TimeReader(
        distinct,
        source.options.date_order,
        lambda k, text: table.error(text, int((codes == k).argmax()), columns[0]),
        source.note,
    )
    times = reader.read(names[0])
    if (
        times.dtype.kind == "i"
        and times.max() <= 53
        and times[0] > times[-1]
        and (np.diff(times) < 0).sum() == 1 < len(times) - 1
    ):
        k = int(np.diff(times).argmin()) + 1  # sorting would put January before the December that it follows
        problem = f"{times[k]} follows {times[k - 1]}; add a column 'year', or give --time-column none"
        raise table.error(problem, int((codes == k).argmax()), columns[0])
    if reader.order:
        source.settled["date_order"] = reader.order
    return times[codes].rename(names[0] or None if len(columns) == 1 else "time")


def _turned(table: Table, clock: list[int], skipped: set[int | None]) -> Table | None:
    """The table with its times down the side, if they run along the header."""
    names = [name.removeprefix("X") for name in table.header]
    times = [
        k for k, name in enumerate(names) if k not in skipped and (is_date(name) or _STAMP.fullmatch(name))
    ]
    others = [k for k in range(len(names)) if k not in times and k not in skipped]
    if table.source.options.time_column or not others or not times:
        return None
    if len(times) == 1 and (clock or not is_date(names[times[0]])):
        return None
    if any(is_number(names[k]) for k in others) or (clock and table.share(clock[0], is_date) > 0.5):
        return None
    text = [k for k in others if not table.share(k, is_number) > 0.5]
    if clock and not text and not is_date(names[times[0]]):
        return None  # numbered rows under sites 2001, 2002, ...
    if (site := table.column("site_column")) is not None:
        labels = [site]
    else:
        ids = [k for k in others if k not in (*text, *(position_columns(table, others) or ()))]
        ids.sort(key=lambda k: _is_counter(table, k))
        choices = [*([k] for k in text), *([k] for k in ids), text or others[:1]]
        distinct = (ks for ks in choices if len(set(map(tuple, table.cells[:, ks]))) == len(table.cells))
        labels = next(distinct, choices[-1])
    by = listing(table.header[k] or k + 1 for k in labels)
    table.source.note(f"read the times along the header and the sites by {by}; --site-column names another")
    return table.turned(labels, times)


def _is_counter(table: Table, column: int) -> bool:
    cells = table.cells[:, column]
    if fold(table.header[column]) not in _COUNTER_NAMES or not all(cell.isdecimal() for cell in cells):
        return False
    if not table.header[column]:
        return column == 0 and len(set(cells)) == len(cells)
    rises_by_one = (np.diff([int(cell) for cell in cells]) == 1).all()
    return len(cells) > 2 and int(cells[0]) < 2 and bool(rises_by_one)


def _is_calendar(table: Table, column: int) -> bool:
    return fold(table.header[column]) in TIME_NAMES and not _is_ticker(table.header[column])


def _is_ticker(name: str) -> bool:
    """DIA and WK are traded, so they do not mean day and week."""
    return name.isupper() and len(name) < 4 and name != "DAY"


def _holds_numbers(table: Table, column: int) -> bool:
    """One number is enough, so that a series full of slips is an error, not a column of text."""
    extra = table.source.options.missing
    present = (cell for cell in table.cells[:, column] if not is_missing(cell) and cell not in extra)
    if (first := next(present, None)) is None:
        return True
    if is_date(first):
        return table.share(column, is_date) < 0.5
    looks_numeric = re.compile(r"[<>~=#]|[-+]?(\d|inf)[^a-z]*$|[\d.]+ ", re.IGNORECASE).match
    return any(is_number(cell) or (looks_numeric(cell) and ":" not in cell) for cell in (first, *present))


def _long(
    table: Table, times: pd.Index, rest: list[int], sites: Collection[str], exposure: int | None
) -> Layout | None:
    source = table.source
    site, value = table.column("site_column"), table.column("value_column")
    asked = site is not None or value is not None or exposure is not None
    if not asked and any(table.header[k] in sites for k in rest):
        return None
    rest = [k for k in rest if k not in (site, value, exposure)]
    position = position_columns(table, rest)
    rest = [k for k in rest if k not in (position or ())]
    codes = pd.factorize(times)[0]

    def rows_per_time(*columns: int) -> float:
        """Well above 1 for columns that tell apart the rows that share a time, as sites do."""
        return len(set(zip(codes, *(table.cells[:, k] for k in columns), strict=True))) / (codes.max() + 1)

    is_bare = position is not None and (asked or rows_per_time(*position) >= 1.2)
    if site is None:
        text = [k for k in rest if table.share(k, is_value) < 0.5]
        words = {k: set(fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", table.header[k])).split()) for k in rest}
        labels = [k for k in rest if words[k] & _SITE_WORDS and not any(w.isdecimal() for w in words[k])]
        labels = [k for k in labels if k in text or len(labels) < 3]  # "site A", "site B" are series
        known = [k for k in rest if table.cells[0, k] in sites and k in (*text, *labels)]
        candidates = (
            known or [k for k in text if k in labels] or labels + [k for k in text if k not in labels]
        )
        site = max(candidates, key=rows_per_time, default=None)
        if site is not None and not (asked or known) and rows_per_time(site) < 1.2:
            names_several = site in text and site in labels and len(set(table.cells[:, site])) > 1
            site = site if names_several else None
    if site is None and not is_bare:
        if asked:
            raise source.error(f"give --site-column, one of {listing(table.header, 12)}", table.header_line)
        return None
    if value is None:
        numeric = [k for k in rest if k != site and _holds_numbers(table, k)]
        likely = (
            numeric if len(numeric) == 1 else [k for k in numeric if fold(table.header[k]) in _VALUE_NAMES]
        )
        if len(likely) != 1:
            choices = listing([table.header[k] for k in numeric] or table.header, 12)
            problem = f"has a row for each time and site; give --value-column, one of {choices}"
            raise source.error(problem, table.header_line)
        value = likely[0]
    if source.options.site_column is None or source.options.value_column is None:
        by = "their coordinates" if site is None else quote(table.header[site])
        roles = f"values in {quote(table.header[value])} and sites by {by}"
        source.note(f"read a long table, with {roles}; --value-column and --site-column name others")
    unused = tuple(k for k in rest if k not in (site, value))
    return Layout(table, times, False, [value], True, site, position, exposure, unused)
