"""Running totals as new cases, and prices as returns."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gvassm._modeling.labels import steps_between

from .dates import show
from .names import Sites
from .panel import Panel
from .read_options import count, listing, quote
from .source import Source
from .timeline import LONGEST_HOLIDAY, in_window

# Each series' last two totals or prices, from which an update goes on. None is a missing one.
Levels = dict[str, list[float | None]]
_LEAP = 20  # percent: a split of five for four is 22


@dataclass(frozen=True)
class Fitted:
    """What new rows follow."""

    times: pd.Index
    levels: Levels
    new_times: pd.Index  # the panel's times, as the kind that `times` has


def take_differences(panel: Panel, fitted: Fitted | None = None) -> tuple[Panel, Levels]:
    """The panel as --cumulative or --prices has it, within --from and --to, and its last levels."""
    source, options = panel.source, panel.source.options
    if not (options.cumulative or options.prices):
        return panel, {}
    levels = panel.values
    times = levels.index if fitted is None else fitted.new_times
    old = np.zeros(len(times), bool) if fitted is None else np.asarray(times <= fitted.times[-1])
    calendar = times if fitted is None else fitted.times.append(times[~old])
    if options.prices:
        levels = _positive(levels, source, is_update=fitted is not None)
        if len(calendar) > 2 and steps_between(calendar)[1] == "weekday":
            traded = levels.notna().any(axis=1).to_numpy()
            calendar = calendar[~calendar.isin(times[~traded & ~old])]
            levels, times, old = levels[traded], times[traded], old[traded]
    if fitted is None:
        start = np.full((2, levels.shape[1]), 0.0 if options.cumulative else np.nan)
    else:
        start = _start(levels, fitted, times, source)
    series = np.vstack([start, levels[~old]])
    if options.cumulative:
        series = _with_unchanged(series, panel, ~old)
    # A change over several steps belongs to none of them.
    after_gap = _after_gap(calendar, source)[len(calendar) - (len(series) - 2) :]
    steps = np.full(levels.shape, np.nan)
    steps[~old] = np.where(after_gap[:, None], np.nan, _change(series, source)[1:])
    steps[np.flatnonzero(old)[1:]] = _change(levels[old].to_numpy(), source)

    if options.prices and fitted is not None and not old.any():
        _doubt_join(pd.Series(steps[0], levels.columns), fitted.times[-1], source)

    inside = in_window(levels.index, source)
    if options.prices and fitted is None:
        inside[0] = False
        if not inside.any():
            raise source.error("has one row of prices, and a return needs two")
    falls = np.zeros(levels.shape, bool)
    if options.cumulative:
        falls = steps < 0
        rebounds = (series[1:-1] < series[:-2]) & (series[2:] >= series[:-2])
        steps[~old] = np.where(rebounds, np.nan, steps[~old])
    values = pd.DataFrame(np.where(falls, np.nan, steps), levels.index, levels.columns)[inside]
    shown = inside & ~old
    if options.cumulative:
        _note_totals(pd.DataFrame(steps, levels.index, levels.columns)[shown], source)
        _doubt_collapse(levels[inside], source)
        if fitted is None and inside[0]:
            _doubt_first_row(values, source)
    else:
        source.note("took 100 x log(price / previous price) as the returns")
    if lost := int((np.isnan(steps) & levels.notna().to_numpy())[shown].sum()):
        after = "a missing price" if options.prices else "a missing total or a dip"
        source.note(f"took {count(lost, 'value')} after {after} as missing")
    last = pd.DataFrame(series[-2:], columns=levels.columns).astype(object)
    exposure, surveys = (x if x is None else x.loc[values.index] for x in (panel.exposure, panel.surveys))
    if surveys is not None:
        surveys = values.notna() * 1.0
    panel = dataclasses.replace(panel, values=values, exposure=exposure, surveys=surveys)
    saved = {} if fitted is None else {name: [pair[1], None] for name, pair in fitted.levels.items()}
    return panel, saved | last.where(last.notna(), None).to_dict("list")


def _change(levels: np.ndarray, source: Source) -> np.ndarray:
    return 100 * np.diff(np.log(levels), axis=0) if source.options.prices else np.diff(levels, axis=0)


def _positive(prices: pd.DataFrame, source: Source, is_update: bool) -> pd.DataFrame:
    wrong = prices <= 0
    if not wrong.any(axis=None):
        return prices
    if not is_update and (prices < 0).any().all():
        raise source.error("has negative values in every series, so it holds no prices; leave out --prices")
    # A series that often crosses zero is no price, and its positive stretches would mislead.
    hopeless = (wrong.sum() > 0.1 * prices.count()) & (prices < 0).any()
    source.caution(f"took the prices of 0 or less in {listing(prices.columns[wrong.any()], 40)} as missing")
    return prices.mask(wrong | hopeless)


def _start(levels: pd.DataFrame, fitted: Fitted, times: pd.Index, source: Source) -> np.ndarray:
    """The two levels before the new rows. The file's own come first, since it may be revised or rescaled."""
    start = np.full((2, levels.shape[1]), np.nan)
    saved, found = list(fitted.levels.values()), Sites(fitted.levels).match(levels.columns)
    for k, name in enumerate(levels.columns):
        start[:, k] = np.array(saved[found[name]], float) if name in found else np.nan
    own = levels[np.asarray(times == fitted.times[-1])].to_numpy()
    if len(own):
        start[1] = np.where(np.isnan(own[0]), start[1], own[0])
    elif not saved:
        raise source.error(f"needs the row for {show(fitted.times[-1])} too, to take differences from")
    return start


def _doubt_join(first: pd.Series, last: object, source: Source) -> None:
    if len(leaps := first.index[first.abs() > _LEAP]):
        source.caution(
            f"the first new prices of {listing(leaps)} are far from the fit's last, as after a split; if "
            f"they were rescaled, the return is false, and the file needs the row for {show(last)} too"
        )


def _with_unchanged(series: np.ndarray, panel: Panel, rows: np.ndarray) -> np.ndarray:
    """Totals carried on where the file says that nothing happened, or that a site has had no case yet."""
    totals, names = pd.DataFrame(series), panel.values.columns
    latest = totals.ffill().to_numpy()[2:]
    carried = np.zeros(latest.shape, bool)
    if panel.unchanged is not None:
        carried |= panel.unchanged[names].to_numpy()[rows]
    if panel.absent is not None and panel.source.options.absent is None:
        before_first = panel.absent[names].to_numpy()[rows].cumprod(axis=0).astype(bool) & (latest == 0)
        if late := int(before_first.any(axis=0).sum()):
            panel.source.note(f"counted 0 before the first row of {count(late, 'site')} with a late start")
        carried |= before_first
    return np.vstack([series[:2], np.where(carried, latest, series[2:])])


def _after_gap(times: pd.Index, source: Source) -> np.ndarray:
    if len(times) < 3 or source.options.gaps in ("ignore", "zero"):
        return np.zeros(len(times), bool)
    steps, unit = steps_between(times)
    return np.append(False, steps > (1 + LONGEST_HOLIDAY if unit == "weekday" else 1.5))


def _note_totals(steps: pd.DataFrame, source: Source) -> None:
    falls, rises = steps.to_numpy() < 0, steps.to_numpy() > 0
    source.note("took differences of the running totals")
    if not falls.any():
        return
    row, column = np.unravel_index(np.nanargmin(steps.to_numpy()), steps.shape)
    worst = f"{-steps.iat[row, column]:,.0f} for {quote(steps.columns[column])} at {show(steps.index[row])}"
    source.note(f"took {count(int(falls.sum()), 'downward revision')} as missing, the largest by {worst}")
    if falls.sum() > max(0.25 * (falls | rises).sum(), 1):
        source.caution(
            f"falls in {falls.sum():,} of its {(falls | rises).sum():,} changes, unlike running totals; "
            "check that --cumulative suits it"
        )


def _doubt_collapse(totals: pd.DataFrame, source: Source) -> None:
    """A slip of one total looks like a revision, but also makes a rise that never happened."""
    before = totals.shift()
    collapses = (totals < before / 2) & (before > 50)
    if collapses.any(axis=None):
        names, time = listing(totals.columns[collapses.any()]), show(collapses.any(axis=1).idxmax())
        source.caution(
            f"the totals of {names} fall by over half, first at {time}; if that is a slip, a rise before or "
            "after it may be fitted as new cases, so correct the wrong totals or write NA"
        )


def _doubt_first_row(values: pd.DataFrame, source: Source) -> None:
    totals = values.iloc[:8].sum(axis=1)
    if len(totals) > 1 and totals.iloc[0] > max(3 * totals.iloc[1:].max(), 20):
        source.caution(
            f"the first totals, {totals.iloc[0]:,.0f} in all, count as new at {show(totals.index[0])}, but "
            f"seem to have built up before it; --from {show(totals.index[1])} leaves them out"
        )
