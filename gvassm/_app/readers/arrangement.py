"""Which column is which: times, sites, values and coordinates."""

import functools
import math
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .cells import LATITUDE_NAMES, LONGITUDE_NAMES, TIME_NAMES, fold, is_date, is_missing, is_number, is_value
from .read_options import count, listing, quote
from .table import Table
from .time_columns import STAMP, evenly_rising, is_ticker, read_times, time_columns, without_unknown_times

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
    "geo",
}
_SITE_WORDS |= {"id", "name", "code", "fips", "ticker", "symbol", "asset", "series", "variable", "permno"}
_VALUE_NAMES = {"value", "obs value", "count", "counts", "cases", "return", "returns", "ret"}
_COUNTER_NAMES = {"", "x", "index", "id", "row", "no", "nr", "obs"}


@dataclass(frozen=True)
class Layout:
    table: Table
    times: pd.Index  # (rows,)
    numbered: bool  # the file has no times
    values: list[int]  # a wide table's series, or a long table's one column of values
    long: bool = False
    site: tuple[int, ...] = ()  # the columns that together name a site
    position: tuple[int, int] | None = None  # longitude, latitude
    exposure: int | None = None
    unused: tuple[int, ...] = ()  # a long table's other columns, which can tell two surveys apart
    by_site: Table | None = None  # a turned table as it was; `position` and `exposure` are its columns


def find_layout(
    table: Table, sites: Collection[str] = (), time_name: str | None = None, *, with_exposure: bool = False
) -> Layout:
    """The roles of the columns. `sites` and `time_name` are what an earlier file has shown."""
    options = table.source.options
    table = _check_header(table, sites)
    if len(table.cells) == 0:
        raise table.source.error("has a header but no rows of data", table.header_line)
    skipped = _skipped_columns(table, is_update=bool(sites))
    exposure = table.column("exposure_column") if with_exposure else None
    named = {*table.columns("site_column"), table.column("value_column"), exposure}
    free = [k for k in range(len(table.header)) if k not in skipped and k not in named]
    free = [k for k in free if table.header[k] not in sites]
    clock = time_columns(table, free, time_name)
    # A corner called "Time" may name the header's dates, above a column of sites.
    is_down = clock and table.header[clock[0]] and not table.share(clock[0], _has_no_digit) > 0.5
    if not is_down and (turned := _turned(table, clock, skipped, sites, exposure)):
        return turned
    clock = clock or ([] if options.time_column == "none" else evenly_rising(table, free))
    table = without_unknown_times(table, clock) if clock else table
    # With no times, an empty row may stand for a time with no values, so it counts as a gap.
    times = read_times(table, clock) if clock else pd.Index(table.lines - table.lines[0] + 1)

    spare = [k for k in free if k not in clock and (_is_counter(table, k) or _is_calendar(table, k))]
    rest = sorted(set(range(len(table.header))) - {*skipped, *clock, *spare})
    layout = _long(table, times, rest, sites, exposure) if clock else None
    if layout is None:
        if named != {None}:
            raise table.source.error("has no column of times that can be recognised; give --time-column")
        values = [k for k in rest if _holds_numbers(table, k)]
        if not values:
            problem = f"has no column of numbers among {listing(table.header)}"
            raise table.source.error(f"{problem}; check --header-line and --delimiter", table.header_line)
        if not clock and options.time_column != "none":
            if text := sorted(set(rest) - set(values)):
                problem = f"{quote(table.cells[0, text[0]])} is not a time or a number"
                raise table.error(
                    f"{problem}; give --time-column NAME, or none to number the rows", 0, text[0]
                )
            table.source.note("found no column of times, so numbered the rows; --time-column names one")
        layout = Layout(table, times, not clock, values)
        spare += sorted(set(rest) - set(values))
    if spare:
        names = listing(table.header[k] or f"column {k + 1}" for k in sorted(spare))
        table.source.note(f"left out {names} as text, row numbers or parts of the date")
    return layout


def _skipped_columns(table: Table, is_update: bool) -> set[int]:
    """The columns that --skip-column names. Its other names may be sites, which are left out later."""
    skipped = set()
    for given in table.source.options.skip_column:
        for name in [given] if table.find(given) is not None else given.split(","):
            k = table.find(name.strip())
            if k is None and not is_update and name.isdecimal() and len(name) < 9:
                k = int(name) - 1 if 1 <= int(name) <= len(table.header) else None
            if k is not None:
                skipped.add(k)
                table.source.log.used |= {f"skip {part.strip()}" for part in name.split(",")}
    return skipped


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


def _turned(
    table: Table, clock: list[int], skipped: set[int], sites: Collection[str], exposure: int | None
) -> Layout | None:
    """The layout of a table whose times run along the header."""
    names = [name.removeprefix("X") for name in table.header]
    is_time = [is_date(n) or bool(STAMP.fullmatch(n)) or (table.time_across and n.isdecimal()) for n in names]
    times = [k for k in range(len(names)) if is_time[k] and k not in skipped]
    others = [k for k in range(len(names)) if not is_time[k] and k not in skipped]
    if table.source.options.time_column or not others or not times:
        return None
    if len(times) == 1 and (clock or not is_date(names[times[0]])):
        return None
    if any(is_number(names[k]) for k in others) or (clock and table.share(clock[0], is_date) > 0.5):
        return None
    text = [k for k in others if not table.share(k, is_number) > 0.5]
    if clock and not text and not is_date(names[times[0]]) and not table.time_across:
        return None  # numbered rows under sites 2001, 2002, ...
    position = position_columns(table, others)
    if not (labels := table.columns("site_column")):
        ids = [k for k in others if k not in (*text, *(position or ()), exposure)]
        ids.sort(key=lambda k: _is_counter(table, k))
        varying = [k for k in text if len(set(table.cells[:, k])) > 1]
        choices = [*([k] for k in text), *([k] for k in ids), varying or text or others[:1]]
        known = [ks for ks in (*choices, text) if sites and ks and all(x in sites for x in table.labels(ks))]
        distinct = (ks for ks in known + choices if len(set(table.labels(ks))) == len(table.cells))
        labels = next(distinct, choices[-1])
        _doubt_crossed_key(table, labels)
    by = listing(table.header[k] or k + 1 for k in labels)
    table.source.note(f"read the times along the header and the sites by {by}; --site-column names another")
    if table.source.options.value_column is not None:
        table.source.note("--value-column has no effect, since the times run along the header")
    table = _named_rows(table, labels)
    turned = without_unknown_times(table.turned(labels, times), [0])
    series = list(range(1, len(turned.header)))
    return Layout(
        turned, read_times(turned, [0]), False, series, False, (), position, exposure, by_site=table
    )


def _named_rows(table: Table, labels: list[int]) -> Table:
    """Without the rows that name no site, if --unmatched allows that."""
    nameless = table.labels(labels) == ""
    if not nameless.any():
        return table
    if table.source.use("unmatched") != "drop" or nameless.all():
        fix = f"name it, or give --unmatched drop to leave out the {count(int(nameless.sum()), 'such row')}"
        raise table.error(f"the site has no name; {fix}", int(nameless.argmax()), labels[0])
    table.source.note(f"left out {count(int(nameless.sum()), 'row')} with no site's name")
    return table.take(~nameless)


def _doubt_crossed_key(table: Table, labels: list[int]) -> None:
    """A province lies in one country. A column whose values come with every site is no place."""
    if len(labels) < 2:
        return
    kinds = {k: list(dict.fromkeys(table.cells[:, k])) for k in labels}
    place, keys = max(reversed(labels), key=lambda k: len(kinds[k])), len(set(table.labels(labels)))
    is_crossed = keys >= min(0.75 * math.prod(map(len, kinds.values())), 1.9 * len(kinds[place]))
    if is_crossed and "" not in kinds[place]:
        others = [k for k in labels if k != place]
        has = " and ".join(f"{quote(table.header[k])} ({listing(kinds[k])})" for k in others)
        table.source.caution(
            f"has a series for each {quote(table.header[place])} and each {has}, so totals may be counted "
            f"beside their parts; keep one kind with --where {table.header[others[0]]}=VALUE"
        )


def _has_no_digit(cell: str) -> bool:
    return not any(map(str.isdecimal, cell))


def _is_counter(table: Table, column: int) -> bool:
    cells = table.cells[:, column]
    # The corner of a stacked header names its levels, not the column below.
    is_named_so = fold(table.header[column]) in _COUNTER_NAMES or (table.stacked and column == 0)
    if not is_named_so or not all(cell.isdecimal() for cell in cells):
        return False
    if not table.header[column]:
        return column == 0 and len(set(cells)) == len(cells)
    rises_by_one = (np.diff([float(cell) for cell in cells]) == 1).all()
    return len(cells) > 2 and float(cells[0]) < 2 and bool(rises_by_one)


def _is_calendar(table: Table, column: int) -> bool:
    return fold(table.header[column]) in TIME_NAMES and not is_ticker(table.header[column])


def _holds_numbers(table: Table, column: int) -> bool:
    """One number is enough, so that a series full of slips is an error, not a column of text."""
    extra = table.source.options.missing
    present = (
        cell for cell in dict.fromkeys(table.cells[:, column]) if not (is_missing(cell) or cell in extra)
    )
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
    key, value = table.columns("site_column"), table.column("value_column")
    site = key[0] if key else None
    asked = site is not None or value is not None or exposure is not None
    if not asked and any(table.header[k] in sites for k in rest):
        return None
    rest = [k for k in rest if k not in (*key, value, exposure)]
    position = position_columns(table, rest)
    rest = [k for k in rest if k not in (position or ())]
    codes = pd.factorize(times)[0]

    @functools.cache
    def rows_per_time(*columns: int) -> float:
        """Well above 1 for columns that tell apart the rows that share a time, as sites do."""
        keys = codes
        for k in columns:
            keys = pd.factorize(keys * len(codes) + pd.factorize(table.cells[:, k])[0])[0]
        return (keys.max() + 1) / (codes.max() + 1)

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
        if site is not None and not known and source.options.repeats is None and rows_per_time(site) == 1:
            other = max(text, key=rows_per_time, default=site)  # a name or id can be the data set's own
            site = other if rows_per_time(other) >= 1.2 else site
        if site is not None and not (asked or known) and rows_per_time(site) < 1.2:
            names_several = site in text and site in labels and len(set(table.cells[:, site])) > 1
            site = site if names_several else None
        key = [] if site is None else [site]
        if site is not None and source.options.repeats is None:  # counties of one name lie in several states
            wider = [k for k in labels if k in text and rows_per_time(site, k) > rows_per_time(site)]
            if wider and rows_per_time(site, *wider) > 0.999 * len(codes) / (codes.max() + 1):
                key = sorted([site, *wider])
                source.settled["site_column"] = ",".join(table.header[k] for k in key)
                _doubt_crossed_key(table, key)
    if site is None and not is_bare:
        if asked:
            raise source.error(f"give --site-column, one of {listing(table.header, 12)}", table.header_line)
        return None
    if value is None:
        numeric = [k for k in rest if k not in key and _holds_numbers(table, k)]
        likely = (
            numeric if len(numeric) == 1 else [k for k in numeric if fold(table.header[k]) in _VALUE_NAMES]
        )
        if len(likely) != 1:
            choices = listing([table.header[k] for k in numeric] or table.header, 12)
            problem = f"has a row for each time and site; give --value-column, one of {choices}"
            raise source.error(problem, table.header_line)
        value = likely[0]
    if source.options.site_column is None or source.options.value_column is None:
        by = "their coordinates" if site is None else listing(table.header[k] for k in key)
        roles = f"values in {quote(table.header[value])} and sites by {by}"
        source.note(f"read a long table, with {roles}; --value-column and --site-column name others")
    unused = tuple(k for k in rest if k not in (*key, value))
    if key and len((named := _named_rows(table, key)).cells) < len(table.cells):
        table, times = named, times[table.labels(key) != ""]
    return Layout(table, times, False, [value], True, tuple(key), position, exposure, unused)
