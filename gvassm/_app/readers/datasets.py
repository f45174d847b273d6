"""What a command reads: a panel alone, counts with their geography, or new rows for a fit."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .arrangement import find_layout
from .attributes import read_coordinates, read_exposure
from .dates import show
from .names import Sites
from .neighbours import read_neighbours
from .numbers import Kind
from .panel import Panel, build_panel
from .positions import Positions, bin_into_cells, implied_edges
from .read_options import FileError, ReadOptions, count, listing, quote
from .source import FilePath, Source
from .table import Table, read_table
from .timeline import close_gaps

_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class Dataset:
    """What was read, for T times and p sites or series.

    Attributes:
        values: (T, p) floats, NaN where missing. The index ascends, and is a DatetimeIndex, a PeriodIndex
            (months, quarters) or numbers. The columns are the user's names, as text.
        notes: A sentence, beginning with the file's name, for each thing that was inferred or left out.
            Show them all. Like names, they may hold any text, so escape them in HTML.
        options: The options to save with the fit and to give to `read_new_rows`: those given, plus the date
            order and decimal mark that the file proved, less the window and the file's own layout.
        exposure: Labelled like `values`, finite and not negative. Where it is 0, `values` is NaN.
        edges: (E, 2) int64 positions in `values.columns`; each pair once, the lower first.
        coordinates: (p, 2) floats, longitude then latitude, or x then y.
        geographic: Whether `coordinates` are degrees.
    """

    values: pd.DataFrame
    notes: list[str]
    options: ReadOptions
    exposure: pd.DataFrame | None = None
    edges: np.ndarray | None = None
    coordinates: np.ndarray | None = None
    geographic: bool = False


def read_panel(path: FilePath, options: ReadOptions = _DEFAULTS) -> Dataset:
    """Returns, or any other real numbers, from a wide or long table. Raises `FileError`."""
    notes: list[str] = []
    if options.cell_size is not None:
        raise FileError("--cell-size adds up counts, so it serves the diffusion model only")
    panel = build_panel(find_layout(read_table(path, options, notes)), "real")
    _check_observed(panel.values, panel.source)
    times = close_gaps(panel.values.index, panel.source, panel.place)
    return Dataset(panel.values.reindex(times), notes, _to_keep(panel.source))


def read_counts(
    path: FilePath,
    options: ReadOptions = _DEFAULTS,
    *,
    neighbours: FilePath | None = None,
    coordinates: FilePath | None = None,
    exposure: FilePath | None = None,
) -> Dataset:
    """Counts at sites, with their graph and, if there are any, their coordinates and exposure.

    The edges come from `neighbours` if it is given, and otherwise from coordinates: those in `coordinates`,
    or those in a long table of counts, which then needs neither file. With `options.cell_size` the sites
    are added up in cells, and the exposure is the number of surveys (or the sum of their exposures).
    Raises `FileError`.
    """
    notes: list[str] = []
    if neighbours is not None and options.cell_size is not None:
        raise FileError("--cell-size joins the cells that touch, so leave out --neighbours")
    layout = find_layout(read_table(path, options, notes), with_exposure=exposure is None)
    panel = build_panel(layout, "count", with_positions=coordinates is None and neighbours is None)
    source, sites = panel.source, Sites(panel.values.columns)
    others = _for_companions(source)
    values, effort, lacking = _with_exposure(panel, exposure, others)
    positions, edges = panel.positions, None
    if coordinates is not None:
        positions, unplaced = read_coordinates(coordinates, sites, others, notes)
        lacking += unplaced
    if neighbours is not None:
        edges, alone = read_neighbours(neighbours, sites, others, notes)
        lacking += alone if options.unmatched == "drop" else []

    keep = ~np.isin(np.arange(len(sites)), lacking)
    if not keep.any():
        raise source.error("has no site that the other files have too")
    values, effort = values.loc[:, keep], None if effort is None else effort.loc[:, keep]
    positions = positions and positions.take(keep)
    if edges is not None:
        edges = (np.cumsum(keep) - 1)[edges[keep[edges].all(axis=1)]]
    elif positions is None:
        raise source.error("has no latitude and longitude; give --neighbours FILE or --coordinates FILE")
    elif options.cell_size is not None:
        values, effort, positions, edges = _in_cells(panel, values, effort, positions, options.cell_size)
    else:
        edges = implied_edges(positions, options.nearest, source.note)
    if alone_names := list(values.columns[~np.isin(np.arange(values.shape[1]), edges)]):
        source.note(f"no neighbours for {listing(alone_names)}")

    _check_observed(values, source)
    times = close_gaps(values.index, source, panel.place)
    effort = None if effort is None else effort.reindex(times, fill_value=0.0)
    points, geographic = (None, False) if positions is None else (positions.points, positions.geographic)
    return Dataset(values.reindex(times), notes, _to_keep(source), effort, edges, points, geographic)


def read_new_rows(
    path: FilePath,
    previous: pd.DataFrame,
    options: ReadOptions = _DEFAULTS,
    *,
    counts: bool = False,
    previous_exposure: pd.DataFrame | np.ndarray | None = None,
    exposure: FilePath | None = None,
    coordinates: FilePath | None = None,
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
    """
    notes: list[str] = []
    sites = Sites(previous.columns)
    table = read_table(path, options, notes)
    known = {*sites.names, *sites.match(table.header)}
    time_name = None if previous.index.name is None else str(previous.index.name)
    per_row = counts and exposure is None and table.find(options.exposure_column or "") is not None
    _forget_absent_columns(table)
    layout = find_layout(table, known, time_name, with_exposure=per_row)
    if layout.numbered and previous.index.dtype.kind not in "iu":
        raise table.source.error("has no column of times, unlike the fitted data; give --time-column")
    if layout.numbered:
        layout = dataclasses.replace(layout, times=layout.times + previous.index[-1])
    kind: Kind = "count" if counts else "real"
    size = options.cell_size if counts else None
    panel = build_panel(layout, kind, with_positions=size is not None and coordinates is None)
    source, others = panel.source, _for_companions(panel.source)
    values, effort, _ = _with_exposure(panel, exposure, others)
    if size is not None:
        positions = panel.positions
        if coordinates is not None:
            positions, _ = read_coordinates(coordinates, Sites(values.columns), others, notes)
        if positions is None:
            raise source.error("has no latitude and longitude to place it in cells; give --coordinates FILE")
        placed = ~np.isnan(positions.points[:, 0])
        values, effort, _, _ = _in_cells(panel, values.loc[:, placed], effort, positions.take(placed), size)

    found = _match_series(values.columns, sites, panel, sparse=panel.long or size is not None)
    times = _like(values.index, previous.index, source)

    def aligned(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame[list(found)].set_axis(previous.columns[list(found.values())], axis=1)
        return frame.reindex(columns=previous.columns).set_axis(times)

    def place(time: object) -> str:
        return panel.place(values.index[times.get_loc(time)])

    new = aligned(values)
    _check_overlap(new, previous, source, place)
    whole = previous.index.append(times[times > previous.index[-1]])
    ahead = close_gaps(whole, source, place, known=len(previous))[len(previous) :].rename(previous.index.name)
    if previous_exposure is None and effort is not None:
        raise source.error("comes with exposures, but the fit has none; fit again with them")
    if effort is not None:
        effort = aligned(effort).reindex(ahead).fillna(0.0)
    elif previous_exposure is not None:
        usual = _constant_exposure(np.asarray(previous_exposure, float), source)
        effort = pd.DataFrame(np.tile(usual, (len(ahead), 1)), ahead, previous.columns)
        if (bare := new.reindex(ahead).notna() & (effort == 0)).any(axis=None):
            site = quote(bare.any().idxmax())
            raise source.error(f"has counts for {site}, which has had no exposure; give --exposure FILE")
    return Dataset(new.reindex(ahead), notes, _to_keep(source), effort)


def read_future_exposure(
    path: FilePath, times: pd.Index, series: pd.Index, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """The exposure of every site at each of the `times` to be forecast. Raises `FileError`."""
    options = dataclasses.replace(options, decimal=None, unmatched=None)
    effort, _, source = read_exposure(path, Sites(series), times, options, notes)
    for row, column in np.argwhere(effort.isna().to_numpy())[:1]:
        raise source.error(f"has no exposure for {quote(series[column])} at {show(times[row])}")
    return effort.set_axis(series, axis=1)


def _forget_absent_columns(table: Table) -> None:
    """New rows may be laid out otherwise than the file for which the saved options were given."""
    source = table.source
    for option in ("time_column", "site_column", "value_column"):
        name = getattr(source.options, option)
        if name not in (None, "none") and not name.isdecimal() and table.find(name.split(",")[0]) is None:
            source.note(f"has no column {quote(name)}, so {ReadOptions.flag(option)} does not apply")
            source.options = ReadOptions.from_dict(source.options.to_dict() | {option: None})


def _to_keep(source: Source) -> ReadOptions:
    return dataclasses.replace(source.options.for_other_files(), **source.settled)


def _for_companions(source: Source) -> ReadOptions:
    """Files from other hands may have another decimal mark. A wrong date order would show as a mismatch."""
    return dataclasses.replace(_to_keep(source), decimal=source.options.decimal)


def _check_observed(values: pd.DataFrame, source: Source) -> None:
    empty = values.isna().all()
    if empty.all():
        raise source.error(
            f"has only missing values from {show(values.index[0])} to {show(values.index[-1])}"
        )
    if empty.any():
        source.note(f"no values for {listing(values.columns[empty])}")


def _with_exposure(
    panel: Panel, path: FilePath | None, options: ReadOptions
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[int]]:
    """The counts, their exposure, and the sites that the exposure file lacks."""
    values, effort, source = panel.values, panel.exposure, panel.source
    lacking: list[int] = []
    if path is not None:
        effort, lacking, source = read_exposure(
            path, Sites(values.columns), values.index, options, source.notes
        )
    if effort is None:
        return values, None, []
    effort = effort[values.columns]
    observed = values.notna().to_numpy() & ~np.isin(np.arange(values.shape[1]), lacking)
    for wrong, problem in ((effort.isna(), "no exposure"), ((effort == 0) & (values > 0), "exposure 0")):
        for row, column in np.argwhere(wrong.to_numpy() & observed)[:1]:
            entry = f"{quote(values.columns[column])} at {show(values.index[row])}"
            raise source.error(f"has {problem} for {entry}, where the count is {values.iat[row, column]:g}")
    return values.where(effort > 0), effort.fillna(0.0), lacking


def _in_cells(
    panel: Panel, values: pd.DataFrame, effort: pd.DataFrame | None, positions: Positions, size: float
) -> tuple[pd.DataFrame, pd.DataFrame, Positions, np.ndarray]:
    what = "the number of surveys" if effort is None else "the sum of their exposures"
    if effort is None:
        effort = values.notna() * 1.0 if panel.surveys is None else panel.surveys
    binned = bin_into_cells(values, effort[values.columns], positions, size)
    sites, cells = count(values.shape[1], "site"), count(binned[0].shape[1], "cell")
    panel.source.note(f"added up {sites} in {cells} of side {size:g}, with {what} as exposure")
    return binned


def _match_series(names: pd.Index, sites: Sites, panel: Panel, sparse: bool) -> dict[str, int]:
    source, choice = panel.source, panel.source.options.unmatched
    found = sites.match(names, source)
    if len(set(found.values())) < len(found):
        found = {name: k for name, k in found.items() if name in sites.exact or sites.names[k] not in found}
    if not found:
        raise source.error(f"has {listing(names, 3)}, and none of the fit's {listing(sites.names, 3)}")
    extra = listing(name for name in names if name not in found)
    absent = listing(name for k, name in enumerate(sites.names) if k not in set(found.values()))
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
    for row, column in np.argwhere(~np.isclose(old, fitted, rtol=1e-6, atol=0) & old.notna().to_numpy())[:1]:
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
