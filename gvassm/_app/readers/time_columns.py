"""Which columns hold the times, and the times that they give."""

import re

import numpy as np
import pandas as pd

from .cells import CALENDAR_PARTS, DATE_NAMES, TIME_NAMES, fold, is_date, is_number
from .dates import TimeReader, join_parts
from .read_options import count, listing, quote
from .table import Table

STAMP = re.compile(r"(1[89]|20)\d\d([01]\d([0-3]\d)?)?")  # 2009, 200906, 20090630
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_UNKNOWN = re.compile(r"(?i)\d{4}[- ]?k?w99|unknown|unk|unbekannt|inconnue?|desconocid[oa]")


def time_columns(table: Table, free: list[int], time_name: str | None) -> list[int]:
    given = table.source.options.time_column
    if given == "none":
        return []
    if given is not None:
        return table.columns("time_column")
    names = {k: fold(table.header[k]) for k in free}
    dated = [k for k in free if table.share(k, is_date) >= 0.5]
    if any(len(set(table.cells[:, k])) > 1 for k in free if names[k] in TIME_NAMES):
        dated = [k for k in dated if names[k] in TIME_NAMES or len(set(table.cells[:, k])) > 1]  # not a stamp
    if dated:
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
        if found := [k for k in free if names[k] in wanted and not is_ticker(table.header[k])]:
            return found[:1]
    # AT&T trades as T, so that name counts only in lower case.
    if found := [k for k in free if table.header[k] == "t" or set(names[k].split()) & DATE_NAMES]:
        return found[:1]
    return [0] if 0 in free and not table.header[0] else []


def evenly_rising(table: Table, free: list[int]) -> list[int]:
    """A first or last column, under some other name, that runs as only times do."""
    for k in [k for k in (0, len(table.header) - 1) if k in free and len(table.header) > 1]:
        cells = list(dict.fromkeys(table.cells[:, k]))
        stamps = all(STAMP.fullmatch(cell) for cell in cells)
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


def without_unknown_times(table: Table, columns: list[int]) -> Table:
    """Without the rows whose time is given as unknown, as week 99 is."""
    last = columns[-1]
    is_week = len(columns) > 1 and fold(table.header[last]) in CALENDAR_PARTS["week"]
    marks = [
        c for c in dict.fromkeys(table.cells[:, last]) if _UNKNOWN.fullmatch(c) or (is_week and c == "99")
    ]
    if not marks or (unknown := pd.Index(table.cells[:, last]).isin(marks)).all():
        return table
    numbers = sum(is_number(c) and c != "0" for c in np.delete(table.cells[unknown], columns, axis=1).ravel())
    if numbers:
        table.source.caution(
            f"left out {count(numbers, 'number')} whose time is unknown ({listing(marks, 3)})"
        )
    else:
        table.source.note(f"left out {listing(marks, 3)}, which means an unknown time and has no values")
    return table.take(~unknown)


def read_times(table: Table, columns: list[int]) -> pd.Index:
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
        source.options.weeks,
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
    source.settled |= reader.settled
    source.log.used |= {name for name, x in reader.settled.items() if getattr(source.options, name) == x}
    is_american = re.search(r"(?i)mmwr|\bcdc\b|\bili", " ".join([table.titles, *table.header[:30]]))
    if reader.settled.get("weeks") == "iso" and not source.options.weeks and is_american:
        source.caution(
            "seems to be the CDC's, whose weeks start on Sundays; give --weeks mmwr, or --weeks iso"
        )
    return times[codes].rename(names[0] or None if len(columns) == 1 else "time")


def is_ticker(name: str) -> bool:
    """DIA and WK are traded, so they do not mean day and week."""
    return name.isupper() and len(name) < 4 and name != "DAY"
