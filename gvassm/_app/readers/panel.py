"""A wide or long table as one row a time and one column a site."""

import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .arrangement import Layout
from .cells import fold
from .dates import show
from .numbers import Kind, read_numbers
from .positions import Positions, read_positions
from .read_options import count, listing, quote
from .source import Source
from .table import TOTAL_NAMES, Table
from .timeline import in_window, merge_repeats


@dataclass(frozen=True)
class Panel:
    """Values in ascending time order, before any gap is dealt with."""

    table: Table
    row_times: pd.Index  # the time of each row of the table
    values: pd.DataFrame
    long: bool = False
    exposure: pd.DataFrame | None = None
    surveys: pd.DataFrame | None = None  # how many rows were added up in each entry
    positions: Positions | None = None

    @property
    def source(self) -> Source:
        return self.table.source

    def place(self, time: object) -> str:
        return self.table.place(int((self.row_times == time).argmax()))


def build_panel(layout: Layout, kind: Kind, *, with_positions: bool = False) -> Panel:
    keep = in_window(layout.times, layout.table.source)
    layout = dataclasses.replace(layout, table=layout.table.take(keep), times=layout.times[keep])
    panel = _from_long(layout, kind, with_positions) if layout.long else _from_wide(layout, kind)
    values, positions = _without_totals(panel.values, panel.source), panel.positions
    positions = positions and positions.take(panel.values.columns.isin(values.columns))
    return dataclasses.replace(panel, values=values, positions=positions)


def _from_wide(layout: Layout, kind: Kind) -> Panel:
    table, times = layout.table, layout.times
    names = [table.header[k] for k in layout.values]
    if "" in names:
        k = layout.values[names.index("")]
        problem = f"column {k + 1} has numbers but no name; name it, or give --skip-column {k + 1}"
        if table.column_lines is not None:
            raise table.source.error("has numbers but no site's name", table.column_lines[k])
        raise table.source.error(problem, table.header_line)
    if twice := [name for name, n in Counter(names).items() if n > 1]:
        first, second = [k for k in layout.values if table.header[k] == twice[0]][:2]
        if table.column_lines is not None:
            problem = f"{quote(twice[0])} is also at {table.source.line(table.column_lines[first])}"
            raise table.source.error(f"{problem}; check --site-column", table.column_lines[second])
        problem = f"columns {first + 1} and {second + 1} are both named {quote(twice[0])}"
        raise table.source.error(f"{problem}; rename one, or give --skip-column N", table.header_line)
    codes, distinct = times.factorize(sort=True)
    values = read_numbers(table, layout.values, kind)
    hint = ", or --site-column and --value-column if this is a long table"
    frame = merge_repeats(codes, values, table, lambda row: show(times[row]), hint=hint)
    if not times.is_monotonic_increasing:
        table.source.note("sorted the rows by time")
    return Panel(table, times, pd.DataFrame(frame.to_numpy(), distinct.rename(times.name), names))


def _from_long(layout: Layout, kind: Kind, with_positions: bool) -> Panel:
    table, times, source = layout.table, layout.times, layout.table.source
    positions = None
    if layout.position and (with_positions or layout.site is None):
        positions = read_positions(table, layout.position)
    names = np.full(len(times), "", object) if layout.site is None else table.cells[:, layout.site]
    if layout.site is not None and (names == "").any():
        raise table.error("the site has no name", int((names == "").argmax()), layout.site)
    if positions is not None and (source.options.cell_size is not None or layout.site is None):
        # Each survey counts where it took place, even if its site has moved or has no name.
        moved = pd.DataFrame(positions.points).groupby(names).transform("nunique").max(axis=1) > 1
        spots = np.array([f"{y}, {x}" for x, y in positions.points.tolist()], object)
        names = spots if layout.site is None else np.where(moved, names + " at " + spots, names)
    site_codes, sites = pd.factorize(names)
    _note_spellings(list(sites), source)
    time_codes, distinct = times.factorize(sort=True)
    keys = time_codes * len(sites) + site_codes

    columns = [read_numbers(table, layout.values, kind)]
    if layout.exposure is not None:
        columns.append(read_numbers(table, [layout.exposure], "exposure"))
        if source.options.repeats == "sum":  # effort that gave no count is not exposure
            columns[1] = np.where(np.isnan(columns[0]), np.nan, columns[1])
    columns.append(~np.isnan(columns[0]) * 1.0)
    merged = merge_repeats(
        keys,
        np.hstack(columns),
        table,
        lambda row: f"{quote(names[row])} at {show(times[row])}",
        layout.unused,
    )
    grids = np.full((merged.shape[1], len(distinct) * len(sites)), np.nan)
    if absent := grids.shape[1] - len(merged):
        is_zero = source.options.absent == "zero" and kind != "exposure"
        if is_zero:
            grids[0], grids[-1] = 0.0, 1.0
        hint = "; --absent zero counts them as 0" if kind == "count" and not source.options.absent else ""
        pairs = f"{count(absent, 'pair')} of time and site"
        source.note(f"has no row for {pairs}, taken as {'zero' if is_zero else 'missing'}{hint}")
    grids[:, merged.index] = merged.to_numpy().T
    grids[-1] = np.ceil(grids[-1])  # the mean of several surveys is one survey
    index = distinct.rename(times.name)
    frames = [pd.DataFrame(grid.reshape(len(index), -1), index, list(sites)) for grid in grids]
    if positions is not None:
        positions = positions.by_site(site_codes, list(sites), table)
    exposure = frames[1] if layout.exposure is not None else None
    return Panel(table, times, frames[0], True, exposure, frames[-1], positions)


def _note_spellings(sites: list[str], source: Source) -> None:
    seen: dict[str, str] = {}
    for site in sites:
        if (other := seen.setdefault(" ".join(site.casefold().split()), site)) != site:
            source.note(
                f"kept {quote(other)} and {quote(site)} as two sites; spell them alike if they are one"
            )


def _without_totals(values: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A series called "Total" goes only if it is the sum of the others, since it is also a company."""
    for name in [name for name in values.columns if fold(name) in TOTAL_NAMES]:
        others = values.drop(columns=name)
        if others.shape[1] > 1 and np.allclose(others.sum(axis=1), values[name].fillna(0)):
            source.note(f"left out {listing([name])}, which is the sum of the other series")
            return others
        source.note(f"kept {quote(name)} as a series, since it is not the sum of the others")
    return values
