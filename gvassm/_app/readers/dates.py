"""Cells as times: dates, months, quarters, weeks and plain numbers."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from gvassm._modeling.labels import steps_between

from .cells import DATE_NAMES, MONTHS, fold, is_date, is_missing, split_date
from .numbers import tidy, to_float
from .read_options import FileError, quote

Date = tuple[str, list[int], tuple[str | None, ...] | None]

# Where the year, month and day stand among a date's numbers.
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_FIXED = dict.fromkeys(("Ynn", "YMn"), (0, 1, 2)) | {"nMY": (2, 1, 0), "MnY": (2, 0, 1), "Mnn": (2, 0, 1)}
_PERIODS = dict.fromkeys(("Yn", "nY", "MY", "YM", "Mn", "Ymn"), "month")
_PERIODS |= dict.fromkeys(("Yqn", "qnY", "nqY"), "quarter") | dict.fromkeys(("Ywn", "wnY", "Ywnn"), "week")
_CALENDARS = {"iso": ("ISO weeks, by their Mondays", 0), "mmwr": ("MMWR weeks, by their Sundays", 6)}
_YEAR = r"((?:1[6-9]|2[01])\d\d)"


def show(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")


def join_parts(parts: dict[str, str]) -> str:
    """One cell out of a row's year and its quarter, week, or month and day."""
    parts = {name: re.sub(r"^[QWqw]|\.0$", "", cell) for name, cell in parts.items()}
    if "month" in parts:
        month = MONTHS.get(fold(parts["month"]), parts["month"])
        return f"{parts['year']}-{month}-{parts['day']}" if "day" in parts else f"{parts['year']}M{month}"
    return f"{parts['year']}-W{parts['week']}" if "week" in parts else f"{parts['year']}Q{parts['quarter']}"


class TimeReader:
    """Reads distinct cells as one kind of time. `fail(k, text)` makes the error about cell k."""

    def __init__(
        self,
        cells: Sequence[str],
        order: str | None,
        fail: Callable[[int, str], FileError],
        note: Callable[[str], None],
        calendar: str | None = None,
    ) -> None:
        self.cells, self.order, self.note, self.calendar = list(cells), order, note, calendar
        self.settled: dict[str, str] = {}  # the date order or the calendar of weeks, if one was needed
        self.fail: Callable[[int, str], FileError] = lambda k, text: fail(k, f"{quote(cells[k])} {text}")

    def read(self, name: str = "") -> pd.Index:
        """A DatetimeIndex, a PeriodIndex, or numbers."""
        for k, cell in enumerate(self.cells):
            if is_missing(cell):
                raise self.fail(k, "is not a time; every row of data needs one")
        cells = self.cells
        if 2 * sum(map(is_date, cells)) < len(cells) and (cells := self.dates_in_digits()) is self.cells:
            return self.numbers(name)
        dates = []
        for k, cell in enumerate(cells):
            if (date := split_date(cell)) is None:
                raise self.fail(k, "is not a date like the others")
            dates.append(date)
        kinds = [_PERIODS.get(shape, "day") for shape, _, _ in dates]
        usual = max(dict.fromkeys(kinds), key=kinds.count)
        for k, kind in enumerate(kinds):
            if kind != usual:
                raise self.fail(k, f"is a {kind}, but the other times are {usual}s")
        return self.days(dates) if usual == "day" else self.periods(dates, usual)

    def dates_in_digits(self) -> list[str]:
        """20090630, 200906 and 2009.06 with separators; other cells unchanged."""
        for pattern in (rf"{_YEAR}(\d\d)(\d\d)", rf"{_YEAR}(\d\d)", rf"{_YEAR}\.(0[1-9]|1[0-2])"):
            matches = [re.fullmatch(pattern + r"(?:\.0)?", cell) for cell in self.cells]
            if all(matches) or ("." not in pattern and 2 * sum(map(bool, matches)) > len(matches)):
                return ["-".join(match.groups()) if match else "" for match in matches]
        return self.cells

    def numbers(self, name: str) -> pd.Index:
        cells = self.cells
        if (label := re.match(r"[^\W\d]+ ?(?=\d+$)", cells[0])) and all(
            c.startswith(label[0]) for c in cells
        ):
            cells = [cell.removeprefix(label[0]) for cell in cells]  # "week 1", "t1"
        numbers = [to_float(tidy(cell), "comma" if "," in cell else "point") for cell in cells]
        if None in numbers:
            hint = "is not a date or a number; --time-column names the column of times"
            raise self.fail(numbers.index(None), hint)
        values = np.array(numbers, float)
        if (np.abs(values) > 2**62).any():
            raise self.fail(int(np.abs(values).argmax()), "is too large for a time")
        words = set(fold(name).split())
        for low, high, seconds, origin, what, names in (
            (10_000, 80_000, 86_400, "1899-12-30", "spreadsheet dates", DATE_NAMES),
            (1e8, 4e9, 1, "1970-01-01", "Unix seconds", DATE_NAMES | {"time"}),
            (1e11, 4e12, 1e-3, "1970-01-01", "Unix milliseconds", DATE_NAMES | {"time"}),
        ):
            if words & names and low < values.min() and values.max() < high:
                elapsed = (values * seconds).round().astype("timedelta64[s]")
                dates = pd.DatetimeIndex(np.datetime64(origin) + elapsed).as_unit("us")
                self.note(f"read the times as {what}: {cells[0]} is {show(dates[0])}")
                return dates
        return pd.Index(values.astype(np.int64) if (values % 1 == 0).all() else values)

    def periods(self, dates: list[Date], kind: str) -> pd.Index:
        pairs = [(n[0], n[1]) if shape[0] == "Y" else (_full_year(n[1]), n[0]) for shape, n, _ in dates]
        years, parts = np.array(pairs).T
        if all(shape == "Yn" for shape, _, _ in dates):
            if len(dates) > 1 and (parts == (years + 1) % 100).all():
                self.note(f"read seasons such as {quote(self.cells[0])} as their first year")
                return pd.Index(years)
            if len(set(parts[parts > 12])) > 1 or (parts > 12).all() or self.calendar:
                kind = "week"
        if kind == "week":
            return self.weeks(pairs)
        if dates[0][0] == "Mn":
            self.note(f"read {quote(self.cells[0])} as a month of {years[0]}")
        per_year = 12 if kind == "month" else 4
        if (wrong := (parts < 1) | (parts > per_year)).any():
            raise self.fail(int(wrong.argmax()), f"is not a {kind} of the calendar")
        return pd.PeriodIndex.from_ordinals((years - 1970) * per_year + parts - 1, freq=kind[0].upper())

    def weeks(self, pairs: list[tuple[int, int]]) -> pd.Index:
        """First days of ISO weeks, or of the CDC's MMWR weeks, which have a week 53 in other years."""
        readings, wrong = {}, 0
        for calendar in [self.calendar] if self.calendar else _CALENDARS:
            first_day = _CALENDARS[calendar][1]
            starts: list[datetime.datetime] = []
            for year, week in pairs:
                anchor = datetime.datetime(min(max(year, 2), 9990), 1, 4)  # in week 1 of both calendars
                start = anchor + datetime.timedelta(7 * (week - 1) - (anchor.weekday() - first_day) % 7)
                if (start + datetime.timedelta(3)).year != year:
                    wrong = len(starts)
                    break
                starts.append(start)
            else:
                readings[calendar] = pd.DatetimeIndex(starts).as_unit("us")
        if not readings:
            which = f"{self.calendar.upper()} calendar" if self.calendar else "calendar"
            raise self.fail(wrong, f"is not a week of the {which}")
        calendar = next((name for name, starts in readings.items() if _is_even(starts)), next(iter(readings)))
        example = f"{quote(self.cells[0])} is {show(readings[calendar][0])}"
        if calendar == "iso" and "mmwr" in readings:
            example += "; for the CDC's weeks, which start on Sundays, give --weeks mmwr"
        self.note(f"read the times as {_CALENDARS[calendar][0]}: {example}")
        self.settled["weeks"] = calendar
        return readings[calendar]

    def days(self, dates: list[Date]) -> pd.Index:
        shapes = {shape for shape, _, _ in dates}
        orders = list(_ORDERS) if shapes & {"nnn", "nnY"} else ["day-first", "year-first"]
        attempts = {order: [_moment(date, order) for date in dates] for order in orders}
        if "nnY" in shapes or not shapes & {"nnn", "nMn"}:
            del attempts["year-first"]
        readings = {order: _index(moments) for order, moments in attempts.items() if None not in moments}
        if not readings:
            best = min(attempts, key=lambda order: attempts[order].count(None))
            how = f" when read {best}, as the others are" if len(attempts) > 1 and len(dates) > 1 else ""
            raise self.fail(attempts[best].index(None), f"is not a day of the calendar{how}")
        order = self.choose(readings)
        times = readings[order]
        if len(attempts) > 1:
            self.settled["date_order"] = order
            self.note(f"read the dates {order}, from {show(times.min())} to {show(times.max())}")
        return times

    def choose(self, readings: dict[str, pd.DatetimeIndex]) -> str:
        if self.order in readings:
            return str(self.order)
        # 31/01/05 could be in 2031, but that reading scatters a series over decades.
        spans = {order: times.max() - times.min() for order, times in readings.items()}
        if len(spans) > 1 and "year-first" in spans and spans["year-first"] > min(spans.values()):
            del readings["year-first"]
        first, *others = readings.values()
        if all(first.equals(other) for other in others):
            return next(iter(readings))
        even = [order for order, times in readings.items() if _is_even(times)]
        if len(first) > 12 and len(even) == 1:
            return even[0]
        k = int(np.any([first != other for other in others], axis=0).argmax())
        choices = (f"{show(times[k])} (--date-order {order})" for order, times in readings.items())
        raise self.fail(k, f"could be {' or '.join(choices)}")


def _is_even(times: pd.Index) -> bool:
    steps, unit = steps_between(times.unique().sort_values())
    return bool((steps <= 7).all() if unit == "weekday" else (steps == 1).all())


def _full_year(year: int) -> int:
    """A two-digit year is the latest that does not lie beyond next year."""
    latest = datetime.date.today().year + 1
    return year if year >= 100 else latest - (latest - year) % 100


def _moment(date: Date, order: str) -> datetime.datetime | None:
    shape, numbers, clock = date
    year, month, day = (numbers[k] for k in _FIXED.get(shape, _ORDERS[order]))
    hour, minute, second, half, zone = clock or (None,) * 5
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    try:
        offset = None
        if zone:
            offset = datetime.UTC if zone.isalpha() else datetime.time.fromisoformat("00" + zone).tzinfo
        midnight = datetime.datetime(_full_year(year), month, day, tzinfo=offset)
        return midnight + datetime.timedelta(
            hours=hours, minutes=int(minute or 0), seconds=float(second or 0)
        )
    except (ValueError, OverflowError):
        return None


def _index(moments: Sequence[datetime.datetime | None]) -> pd.DatetimeIndex:
    """Daily data keep their wall clock, whatever the offset; finer data with offsets become UTC."""
    known = [moment for moment in moments if moment is not None]
    is_utc = all(moment.tzinfo for moment in known) and len({moment.time() for moment in known}) > 1
    walls = [(moment.astimezone(datetime.UTC) if is_utc else moment).replace(tzinfo=None) for moment in known]
    return pd.DatetimeIndex(np.array(walls, "datetime64[us]"), tz="UTC" if is_utc else None)
