"""The time axis of a panel: the window, repeated rows and gaps."""

import re
import shlex
from collections.abc import Callable

import numpy as np
import pandas as pd

from gvassm._modeling.labels import extend, steps_between

from .cells import is_value
from .dates import TimeReader, show
from .read_options import FileError, count, listing, quote
from .source import Source
from .table import Table

LONGEST_HOLIDAY = 6  # weekdays on end, as at Chinese New Year


def in_window(times: pd.Index, source: Source) -> np.ndarray:
    """Which times lie between --from and --to."""
    keep = np.ones(len(times), bool)
    start, end = source.options.start, source.options.end
    if start is not None:
        keep &= _compare(times, start, "--from", source) >= 0
    if end is not None:
        keep &= _compare(times, end, "--to", source) <= 0
    if not keep.any():
        window = " ".join(f"{flag} {text}" for flag, text in (("--from", start), ("--to", end)) if text)
        raise source.error(
            f"runs from {show(times.min())} to {show(times.max())}, so {window} leaves no rows"
        )
    return keep


def rows_to_read(times: pd.Index, source: Source) -> np.ndarray:
    """The window, and the earlier rows that its first differences need."""
    keep = in_window(times, source)
    earlier = np.asarray(times < times[keep].min())
    if source.options.cumulative:  # all of them, since they tell a late start from a gap
        return keep | earlier
    if source.options.prices:  # the last few may be holidays
        return keep | times.isin(times[earlier].unique().sort_values()[-1 - LONGEST_HOLIDAY :])
    return keep


def _compare(times: pd.Index, text: str, flag: str, source: Source) -> np.ndarray:
    """-1, 0 or 1 for each time before, within or after the day, month or year that `text` names."""
    order = source.settled.get("date_order", source.options.date_order)
    unlike = f"{flag} {quote(text)} is not a time like this file's {show(times[0])}"

    def fail(_: int, problem: str) -> FileError:
        return source.error(f"{flag} {problem}" if "--date-order" in problem else unlike)

    calendar = source.settled.get("weeks") if "w" in text.lower() else None
    bound = TimeReader([text.strip()], order, fail, lambda _: None, calendar).read()[0]
    is_year = re.fullmatch(r"\d{4}", text.strip()) is not None
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        if (number := pd.to_numeric(text, errors="coerce")) != number:
            raise source.error(unlike)
        return np.sign((np.floor(times) if is_year else times).to_numpy() - number)
    if is_year:
        return np.sign(times.year.to_numpy() - bound)
    if isinstance(bound, pd.Timestamp):
        bound = bound.tz_localize(None).to_period("s" if ":" in text else "D")
    if not isinstance(bound, pd.Period):
        raise source.error(unlike)
    spans = times if isinstance(times, pd.PeriodIndex) else times.tz_localize(None).to_period("s")
    first, last = (spans.asfreq("s", how).asi8 for how in ("start", "end"))
    return (first > bound.asfreq("s", "end").ordinal) * 1 - (last < bound.asfreq("s", "start").ordinal)


def merge_repeats(
    keys: np.ndarray,
    values: np.ndarray,
    table: Table,
    describe: Callable[[int], str],
    unused: tuple[int, ...] = (),
    fix: str = "give --repeats first, last, sum or mean",
) -> pd.DataFrame:
    """One row of `values` (rows, columns) for each distinct key, indexed by key in ascending order.

    A repeat is exact only if the table's `unused` columns agree too.
    """
    frame, how = pd.DataFrame(values, index=keys), table.source.options.repeats
    repeats = np.flatnonzero(frame.index.duplicated())
    if len(repeats) == 0:
        return frame.sort_index()
    table.source.use("repeats")
    where = f"{'at' if len(repeats) == 1 else 'the first at'} {table.place(repeats[0])}"
    if how is None:
        _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
        originals = firsts[groups[repeats]]
        same = np.isclose(values[repeats], values[originals], rtol=0, atol=0, equal_nan=True).all(axis=1)
        for k in unused:
            same &= table.cells[repeats, k] == table.cells[originals, k]
        if not same.all():
            row, original = repeats[same.argmin()], originals[same.argmin()]
            problem = f"{describe(row)} is also at {table.place(original)}, with other values"
            if apart := [k for k in unused if _is_category(table, k, row, original)]:
                name, value = table.header[apart[0]], table.cells[original, apart[0]]
                fix = (
                    f"they differ in {listing(table.header[k] for k in apart)}, so keep one kind, as with "
                    f"--where {shlex.quote(f'{name}={value}')}, or give --repeats sum if no row is a total; "
                    "if that column names the sites, give it as --site-column"
                )
            raise table.error(f"{problem}; {fix}", row)
        table.source.note(f"dropped {count(len(repeats), 'exact repeat')}, {where}; --repeats sum keeps them")
    else:
        table.source.note(f"merged {count(len(repeats), 'repeated row')} by --repeats {how}, {where}")
    if how in ("sum", "mean"):
        return frame.groupby(level=0).sum(min_count=1) if how == "sum" else frame.groupby(level=0).mean()
    return frame[~frame.index.duplicated(how or "first")].sort_index()


def _is_category(table: Table, column: int, row: int, other: int) -> bool:
    cells = table.cells[[row, other], column]
    return cells[0] != cells[1] and all(cells) and table.share(column, is_value) < 0.5


def close_gaps(
    times: pd.Index, source: Source, place: Callable[[object], str], known: int = 1, *, counts: bool = False
) -> pd.Index:
    """Ascending `times` with any skipped ones inserted, as --gaps says. The first `known` are not checked."""
    if len(times) < 3:
        return times
    steps, unit = steps_between(times)
    if known > 1 and np.median(steps[: known - 1]) > 1.5 and source.options.gaps != "ignore":
        raise source.error("has times that are closer together than those of the fit")
    steps[: known - 1] = 1
    if unit == "weekday" and (holidays := (steps > 1) & (steps <= 1 + LONGEST_HOLIDAY)).any():
        skipped = count(int((steps[holidays] - 1).sum()), "weekday")
        first = show(times[holidays.argmax()])
        source.note(f"took the rows as trading days, with {skipped} as holidays (the first after {first})")
        steps[holidays] = 1
    whole = steps.round().astype(int)
    uneven = (whole == 0) | (np.abs(steps - whole) > 0.3)
    if not (breaks := uneven | (whole > 1)).any():
        return times
    k = int((uneven if uneven.any() else breaks).argmax())
    jump = f"{show(times[k + 1])} follows {show(times[k])}"
    if source.use("gaps") == "ignore":
        source.note(f"took the rows as consecutive across {count(int(breaks.sum()), 'gap')}, as where {jump}")
        return times
    where, ignore = f"{source.name}, {place(times[k + 1])}", "--gaps ignore takes the rows as consecutive"
    if uneven.any():
        raise FileError(
            f"{where}: {jump}, which is {steps[k]:.2g} of the usual step; correct it, or {ignore}"
        )
    skipped = count(int(whole.sum()) - len(whole), "time")
    zero = ", --gaps zero as times with no cases" if counts else ""
    if source.options.gaps is None:
        gaps = f"{count(int(breaks.sum()), 'gap')} of {skipped} in all"
        raise FileError(f"{where}: {jump} ({gaps}); --gaps missing inserts them as missing{zero}, {ignore}")
    if whole.sum() > 100 * len(times):
        k = int(whole.argmax())
        where = f"{source.name}, {place(times[k + 1])}"
        raise FileError(f"{where}: the gap from {show(times[k])} to {show(times[k + 1])} is too long to fill")
    source.note(f"inserted {skipped} as {source.options.gaps}, the first after {show(times[k])}")
    inserted = [extend(times, whole[k] - 1, after=k) for k in np.flatnonzero(breaks).tolist()]
    return times.append(inserted).sort_values()
