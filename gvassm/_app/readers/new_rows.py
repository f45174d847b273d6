"""The rows that an update adds to a fit."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from .arrangement import find_layout
from .containers import open_file
from .datasets import Dataset, for_companions, in_cells, on_calendar, options_to_keep, with_exposure
from .dates import show
from .differences import Fitted, Levels, take_differences
from .doubts import doubt_prices, doubt_running_totals, note_idle_options
from .geography import read_geography
from .names import Sites
from .panel import Panel, build_panel
from .read_options import FileError, ReadOptions, count, listing, quote
from .selection import select_field, select_rows
from .source import FilePath, Log, Source
from .table import Table, read_table
from .timeline import close_gaps

_DEFAULTS = ReadOptions()
_RETURNS_AGREE = 0.01  # percent: adjusted prices are scaled and rounded anew after each dividend


def read_new_rows(
    path: FilePath,
    previous: pd.DataFrame,
    options: ReadOptions = _DEFAULTS,
    *,
    counts: bool = False,
    previous_exposure: pd.DataFrame | np.ndarray | None = None,
    exposure: FilePath | None = None,
    coordinates: FilePath | None = None,
    last_levels: Levels | None = None,
    given: ReadOptions = _DEFAULTS,
) -> Dataset:
    """The rows that follow `previous`, under its columns, in its order. Raises `FileError`.

    The file may repeat old rows, or be the whole series grown longer, as long as the old values agree.

    Args:
        path: The new rows, in any form that `read_panel` takes.
        previous: The `values` fitted so far.
        options: `saved.overridden_by(given)`, where `saved` is the first read's `Dataset.options`.
        counts: Whether the values must be counts. Only counts have exposure and cells.
        previous_exposure: The fit's exposure, (T, p), if it has one. The result then has one too: from
            `exposure`, from the surveys or their exposure column, or carried on if it never changed.
        exposure: A file of exposures for the new rows.
        coordinates: A file that places the sites, for `options.cell_size` when `path` does not.
        last_levels: The `last_levels` of the latest read, from which running totals or prices go on.
        given: The options given with this file, of which any that has no effect is noted.
    """
    log = Log()
    with log.added_to_errors():
        cells = counts and options.cell_size is not None
        panel = _read_rows(path, previous, options, log, counts, exposure is None, cells and not coordinates)
        source = panel.source
        times = _like(panel.values.index, previous.index, source)
        if times[-1] <= (last := previous.index[-1]):
            raise source.error(f"ends at {show(times[-1])}, and the fit already runs to {show(last)}")
        panel, levels = take_differences(panel, Fitted(previous.index, last_levels or {}, times))
        fitted = Sites(previous.columns).match(panel.values.columns)
        extra = [] if cells else [k for k, name in enumerate(panel.values.columns) if name not in fitted]
        values, effort, _ = with_exposure(panel, exposure, for_companions(source), extra)
        if counts:
            doubt_running_totals(values, source)
        elif (previous < 0).any().all() and values.count().sum() >= 20:
            doubt_prices(values, source)
        if cells:
            values, effort = _in_the_fits_cells(panel, values, effort, coordinates)
        values, effort = _follow(previous, previous_exposure, panel, values, effort, counts)
    note_idle_options(given, log)
    kept = options_to_keep(source)
    return Dataset(values, log.notes, kept, effort, cautions=log.cautions, last_levels=levels)


def _read_rows(
    path: FilePath,
    previous: pd.DataFrame,
    options: ReadOptions,
    log: Log,
    counts: bool,
    exposures: bool,
    positions: bool,
) -> Panel:
    sites = Sites(previous.columns)
    options = dataclasses.replace(options, weeks=options.weeks or _calendar_of(previous.index))
    table = select_field(select_rows(read_table(open_file(path, options, log), sites.exact), strict=False))
    known = {*sites.names, *sites.match(table.header)}
    time_name = None if previous.index.name is None else str(previous.index.name)
    per_row = counts and exposures and table.find(options.exposure_column or "") is not None
    _forget_absent_columns(table)
    layout = find_layout(table, known, time_name, with_exposure=per_row)
    if layout.numbered and previous.index.dtype.kind not in "iu":
        raise table.source.error("has no column of times, unlike the fitted data; give --time-column")
    if layout.numbered:
        layout = dataclasses.replace(layout, times=layout.times + previous.index[-1])
    return build_panel(layout, "count" if counts else "real", with_positions=positions)


def _calendar_of(times: pd.Index) -> str | None:
    """A few new weeks seldom show which calendar they follow, but the fit's weekdays do."""
    if not isinstance(times, pd.DatetimeIndex) or times.day_of_week.nunique() > 1:
        return None
    return {0: "iso", 6: "mmwr"}.get(times[0].day_of_week)


def _in_the_fits_cells(
    panel: Panel, values: pd.DataFrame, effort: pd.DataFrame | None, coordinates: FilePath | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    source, size = panel.source, panel.source.options.cell_size
    given = read_geography(None, coordinates, Sites(values.columns), for_companions(source), source.log)
    if (positions := given.positions or panel.positions) is None or size is None:
        raise source.error("has no latitude and longitude to place it in cells; give --coordinates FILE")
    placed = ~np.isnan(positions.points[:, 0])
    return in_cells(panel, values.loc[:, placed], effort, positions.take(placed), size)[:2]


def _follow(
    previous: pd.DataFrame,
    previous_exposure: pd.DataFrame | np.ndarray | None,
    panel: Panel,
    values: pd.DataFrame,
    effort: pd.DataFrame | None,
    counts: bool,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The values and exposure after the fit's last time, under its columns."""
    source, sites = panel.source, Sites(previous.columns)
    cells = counts and source.options.cell_size is not None
    found = _match_series(values.columns, sites, panel, sparse=panel.long or cells)
    times = _like(values.index, previous.index, source)

    def aligned(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame[list(found)].set_axis(previous.columns[list(found.values())], axis=1)
        return frame.reindex(columns=previous.columns).set_axis(times)

    def place(time: object) -> str:
        return panel.place(values.index[times.get_loc(time)])

    new = aligned(values)
    _check_overlap(new, previous, source, place)
    whole = previous.index.append(times[times > previous.index[-1]])
    ahead = close_gaps(whole, source, place, len(previous), counts=counts)[len(previous) :]
    ahead = ahead.rename(previous.index.name)
    if previous_exposure is None and effort is not None:
        raise source.error("comes with exposures, but the fit has none; fit again with them")
    if effort is not None:
        effort = aligned(effort).fillna(0.0)
    elif previous_exposure is not None:
        usual = _constant_exposure(np.asarray(previous_exposure, float), source)
        effort = pd.DataFrame(np.tile(usual, (len(ahead), 1)), ahead, previous.columns)
        if (bare := new.reindex(ahead).notna() & (effort == 0)).any(axis=None):
            site = quote(bare.any().idxmax())
            raise source.error(f"has counts for {site}, which has had no exposure; give --exposure FILE")
    return on_calendar(new, effort, ahead, source)


def _forget_absent_columns(table: Table) -> None:
    """New rows may be laid out otherwise than the file for which the saved options were given."""
    source = table.source
    for option in ("time_column", "site_column", "value_column"):
        name = getattr(source.options, option)
        if name in (None, "none") or name.isdecimal() or table.find(name) is not None:
            continue
        if table.find(name.split(",")[0]) is None:
            source.note(f"has no column {quote(name)}, so {ReadOptions.flag(option)} does not apply")
            source.options = ReadOptions.from_dict(source.options.to_dict() | {option: None})


def _match_series(names: pd.Index, sites: Sites, panel: Panel, sparse: bool) -> dict[str, int]:
    source, choice = panel.source, panel.source.options.unmatched
    found = sites.match(names, source)
    if len(set(found.values())) < len(found):
        found = {name: k for name, k in found.items() if name in sites.exact or sites.names[k] not in found}
    if not found:
        raise source.error(f"has {listing(names, 3)}, and none of the fit's {listing(sites.names, 3)}")
    extra = listing(name for name in names if name not in found)
    absent = listing(sites.names[k] for k in sorted(set(range(len(sites))) - set(found.values())))
    if extra or absent:
        source.use("unmatched")
    if extra and choice is None:
        raise source.error(f"has {extra}, which the fit does not; correct that, or give --unmatched drop")
    if absent and choice != "keep" and not sparse:
        raise source.error(f"lacks {absent}; give --unmatched keep to take their new values as missing")
    if extra:
        source.note(f"left out {extra}, which the fit does not have")
    if absent:
        source.note(f"lacks {absent}, taken as missing")
    return found


def _like(times: pd.Index, previous: pd.Index, source: Source) -> pd.Index:
    """`times` as the kind of time that `previous` has."""
    converted = times
    if isinstance(times, pd.DatetimeIndex) and isinstance(previous, pd.PeriodIndex):
        converted = times.tz_localize(None).to_period(previous.freq)
    elif isinstance(times, pd.DatetimeIndex) and isinstance(previous, pd.DatetimeIndex):
        zoned = times.tz is not None and previous.tz is not None
        converted = (
            times.tz_convert(previous.tz) if zoned else times.tz_localize(None).tz_localize(previous.tz)
        )
        converted = converted.as_unit(previous.unit)
    numbers = converted.dtype.kind in "iuf" and previous.dtype.kind in "iuf"
    if not (converted.is_unique and (numbers or converted.dtype == previous.dtype)):
        raise source.error(f"has times such as {show(times[0])}, but the fit's are like {show(previous[-1])}")
    return converted


def _check_overlap(
    new: pd.DataFrame, previous: pd.DataFrame, source: Source, place: Callable[[object], str]
) -> None:
    last = previous.index[-1]
    if new.index[-1] <= last:
        raise source.error(f"ends at {show(new.index[-1])}, and the fit already runs to {show(last)}")
    old = new[(new.index >= previous.index[0]) & (new.index <= last)]
    fitted = previous.reindex(old.index)
    compared = old.notna()
    if source.options.cumulative or source.options.prices:
        compared &= fitted.notna()  # a difference may have been set aside for what came before it
    agree = np.isclose(old, fitted, rtol=1e-6, atol=_RETURNS_AGREE if source.options.prices else 0)
    for row, column in np.argwhere(~agree & compared.to_numpy())[:1]:
        entry = f"{quote(old.columns[column])} at {show(old.index[row])} is {old.iat[row, column]:g}"
        fix = f"fit again to revise it, or give --from {show(new.index[new.index > last][0])}"
        problem = f"{entry}, but the fit has {fitted.iat[row, column]:g}; {fix}"
        raise FileError(f"{source.name}, {place(old.index[row])}: {problem}")
    if skipped := int((new.index <= last).sum()):
        source.note(f"skipped {count(skipped, 'time')} up to {show(last)}, where the fit ends")


def _constant_exposure(exposure: np.ndarray, source: Source) -> np.ndarray:
    usual = np.nanmax(exposure, axis=0, initial=0.0)
    if not np.allclose(np.where(exposure > 0, exposure, usual), usual, rtol=1e-9, atol=0):
        raise source.error("needs exposures, since the fit's change over time; give --exposure FILE")
    source.note("carried each site's exposure on from the fit")
    return usual
