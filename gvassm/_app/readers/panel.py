"""A wide or long table as one row a time and one column a site."""

import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .arrangement import Layout
from .cells import fold
from .dates import show
from .doubts import doubt_sums
from .numbers import Kind, read_numbers
from .positions import Positions, read_positions
from .read_options import count, listing, quote
from .source import Source
from .table import TOTAL_NAMES, Table
from .timeline import merge_repeats, rows_to_read

_MANY_BLANKS = 0.02  # of the cells


@dataclass(frozen=True)
class Panel:
    """Values in ascending time order, before any gap is dealt with."""

    table: Table
    row_times: pd.Index  # the time of each row of the table
    values: pd.DataFrame
    long: bool = False
    exposure: pd.DataFrame | None = None
    surveys: pd.DataFrame | None = None  # how many rows were added up in each entry
    positions: Positions | None = None  # NaN for a site that the table does not place
    ordered: bool = True  # whether the sites come in one order
    absent: pd.DataFrame | None = None  # where a long table has no row
    unchanged: pd.DataFrame | None = None  # where a running total is not given because nothing happened

    @property
    def source(self) -> Source:
        return self.table.source

    def place(self, time: object) -> str:
        return self.table.place(int((self.row_times == time).argmax()))


def build_panel(layout: Layout, kind: Kind, *, with_positions: bool = False) -> Panel:
    source = layout.table.source
    keep = rows_to_read(layout.times, source)
    layout = dataclasses.replace(layout, table=layout.table.take(keep), times=layout.times[keep])
    panel = _from_long(layout, kind, with_positions) if layout.long else _from_wide(layout, kind)
    if layout.by_site is not None and len(layout.by_site.cells) == panel.values.shape[1]:
        panel = _with_site_columns(panel, layout, layout.by_site, with_positions)
    elif layout.by_site is not None and layout.position and with_positions:
        raise source.error(
            "has sites of several rows, and so of no one place; give --neighbours or --coordinates"
        )
    values, positions = _without_totals(_without_skipped(panel.values, source), source), panel.positions
    positions = positions and positions.take(panel.values.columns.isin(values.columns))
    return dataclasses.replace(panel, values=values, positions=positions)


def _with_site_columns(panel: Panel, layout: Layout, table: Table, with_positions: bool) -> Panel:
    """The coordinates and exposure of a table that has one row a site."""
    if layout.position and with_positions:
        panel = dataclasses.replace(panel, positions=read_positions(table, layout.position, optional=True))
    if layout.exposure is not None:
        table.source.use("exposure_column")
        usual = np.tile(read_numbers(table, [layout.exposure], "exposure").T, (len(panel.values), 1))
        exposure = pd.DataFrame(usual, panel.values.index, panel.values.columns)
        panel = dataclasses.replace(panel, exposure=exposure)
    return panel


def _read_values(table: Table, columns: list[int], kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which of them are blanks that say that a running total has not changed."""
    source, values = table.source, read_numbers(table, columns, kind)
    blank = table.cells[:, columns] == ""
    unchanged = np.zeros_like(blank)
    if kind == "exposure" or not blank.any():
        return values, unchanged
    cells, meaning = count(int(blank.sum()), "empty cell"), source.use("blank")
    if meaning == "zero" and source.options.cumulative:
        source.note(f"took {cells} as no change in the total")
        return values, blank
    if meaning == "zero":
        source.note(f"took {cells} as 0")
        return np.where(blank, 0.0, values), unchanged
    is_many = blank.sum() > 2 and blank.mean() >= _MANY_BLANKS
    if kind == "count" and meaning is None and is_many and not (values == 0).any():
        source.caution(
            f"has {cells} and no 0 at all, so a blank may mean no cases; they count as missing unless you "
            "give --blank zero (--blank missing confirms it)"
        )
    return values, unchanged


def _from_wide(layout: Layout, kind: Kind) -> Panel:
    table, times = layout.table, layout.times
    names = [table.header[k] for k in layout.values]
    if "" in names:
        k = layout.values[names.index("")]
        problem = f"column {k + 1} has numbers but no name; name it, or give --skip-column {k + 1}"
        raise table.source.error(problem, table.header_line)
    twice = [name for name, n in Counter(names).items() if n > 1]
    adds_up = bool(twice) and layout.by_site is not None and table.source.use("repeats") == "sum"
    if twice and not adds_up:
        first, second = [k for k in layout.values if table.header[k] == twice[0]][:2]
        if table.column_lines is not None:
            problem = f"{quote(twice[0])} is also at {table.source.line(table.column_lines[first])}"
            fix = "check --site-column, keep one kind with --where, or give --repeats sum if none is a total"
            raise table.source.error(f"{problem}; {fix}", table.column_lines[second])
        problem = f"columns {first + 1} and {second + 1} are both named {quote(twice[0])}"
        raise table.source.error(f"{problem}; rename one, or give --skip-column N", table.header_line)
    codes, distinct = times.factorize(sort=True)
    values, unchanged = _read_values(table, layout.values, kind)
    if np.isnan(values).all():
        raise table.source.error(f"has only missing values in {listing(names)}")
    fix = "give --site-column and --value-column if this is a long table"
    if len(distinct) > len(codes) / 2:
        fix = f"give --repeats first, last, sum or mean, or {fix.removeprefix('give ')}"
    elif empty := [name for name, column in zip(names, values.T, strict=True) if np.isnan(column).all()]:
        fix = f"this seems to be a long table, but it has only missing values in {listing(empty)}"
    else:  # merging the rows of a long table would blend its sites
        fix += ", or else --repeats first, last, sum or mean"
    frame = merge_repeats(codes, values, table, lambda row: show(times[row]), fix=fix)
    if not times.is_monotonic_increasing:
        table.source.note("sorted the rows by time")
    frame = pd.DataFrame(frame.to_numpy(), distinct.rename(times.name), names)
    if adds_up:
        if unchanged.any() or layout.exposure is not None:
            raise table.source.error("cannot add up rows with exposures, or with blanks in running totals")
        table.source.note(f"added up the rows of {listing(twice)}")
        doubt_sums(frame.to_numpy().T, np.array(names), table.source)
        parts = frame.T.groupby(level=0, sort=False)
        return Panel(table, times, parts.sum().mask(parts.count().ne(parts.size(), axis=0)).T)
    if not unchanged.any():
        return Panel(table, times, frame)
    steady = pd.DataFrame(unchanged).groupby(codes).any().set_axis(frame.index).set_axis(names, axis=1)
    return Panel(table, times, frame, unchanged=steady)


def _from_long(layout: Layout, kind: Kind, with_positions: bool) -> Panel:
    table, times, source = layout.table, layout.times, layout.table.source
    positions = None
    if layout.position and (with_positions or not layout.site):
        positions = read_positions(table, layout.position)
    names = table.labels(layout.site) if layout.site else np.full(len(times), "", object)
    if positions is not None and (source.options.cell_size is not None or not layout.site):
        # Each survey counts where it took place, even if its site has moved or has no name.
        moved = pd.DataFrame(positions.points).groupby(names).transform("nunique").max(axis=1) > 1
        spots = np.array([f"{y}, {x}" for x, y in positions.points.tolist()], object)
        names = spots if not layout.site else np.where(moved, names + " at " + spots, names)
    site_codes, sites = pd.factorize(names)
    if layout.site and source.options.cell_size is None:
        _note_spellings(list(sites), source)
    time_codes, distinct = times.factorize(sort=True)
    keys = time_codes * len(sites) + site_codes
    source.limit(len(distinct) * len(sites))

    values, blank = _read_values(table, layout.values, kind)
    if np.isnan(values).all():
        name = quote(table.header[layout.values[0]])
        raise source.error(f"has only missing values in {name}; fill it in, or give another --value-column")
    if source.options.repeats == "sum":
        doubt_sums(values, keys, source)
        lacks = np.isnan(values[:, 0])
        has_effort = layout.exposure is not None or source.options.cell_size is not None
        if not has_effort and (short := np.intersect1d(keys[lacks], keys[~lacks])).size:
            source.caution(
                f"--repeats sum passed over missing values, so {count(short.size, 'sum')} may be short"
            )
    columns = [values]
    if layout.exposure is not None:
        source.use("exposure_column")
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
    absent, unchanged = np.ones(grids.shape[1], bool), np.zeros(grids.shape[1], bool)
    absent[keys], unchanged[keys[blank[:, 0]]] = False, True
    if absent.any():
        is_zero = kind != "exposure" and source.use("absent") == "zero"
        if is_zero and source.options.cumulative:
            unchanged |= absent
        elif is_zero:
            grids[0], grids[-1] = 0.0, 1.0
        nothing = "no change" if source.options.cumulative else "0"
        hint = (
            f"; --absent zero counts them as {nothing}"
            if kind == "count" and not source.options.absent
            else ""
        )
        pairs, meaning = (
            f"{count(int(absent.sum()), 'pair')} of time and site",
            "zero" if is_zero else "missing",
        )
        if source.options.cumulative and not source.options.absent:
            meaning += " once a site has started"
        source.note(f"has no row for {pairs}, taken as {meaning}{hint}")
    grids[:, merged.index] = merged.to_numpy().T
    grids[-1] = np.ceil(grids[-1])  # the mean of several surveys is one survey
    index = distinct.rename(times.name)
    frames = [pd.DataFrame(grid.reshape(len(index), -1), index, list(sites)) for grid in grids]
    if positions is not None:
        positions = positions.by_site(site_codes, list(sites), table)
    exposure = frames[1] if layout.exposure is not None else None
    ordered = not absent[: len(sites)].any() or bool((np.diff(site_codes) >= 0).all())
    masks = (pd.DataFrame(mask.reshape(len(index), -1), index, list(sites)) for mask in (absent, unchanged))
    return Panel(table, times, frames[0], True, exposure, frames[-1], positions, ordered, *masks)


def _note_spellings(sites: list[str], source: Source) -> None:
    seen: dict[str, str] = {}
    # A second spelling of a running total would count its cases again.
    say = source.caution if source.options.cumulative else source.note
    for site in sites:
        if (other := seen.setdefault(fold(site) or site, site)) != site:
            say(f"kept {quote(other)} and {quote(site)} as two sites; spell them alike if they are one")


def _without_skipped(values: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Without the sites that --skip-column names, in a table where they are not columns."""
    given = source.options.skip_column
    names = [x.strip() for text in given for x in ([text] if text in values.columns else text.split(","))]
    names = [name for name in names if name in values.columns and f"skip {name}" not in source.log.used]
    source.log.used |= {f"skip {part.strip()}" for name in names for part in name.split(",")}
    if len(set(names)) == values.shape[1]:
        raise source.error("has no series that --skip-column does not name")
    return values.drop(columns=names)


def _without_totals(values: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A series called "Total" goes only if it is the sum of the others, since it is also a company."""
    for name in [name for name in values.columns if fold(name) in TOTAL_NAMES]:
        others = values.drop(columns=name)
        if others.shape[1] > 1 and np.allclose(others.sum(axis=1), values[name].fillna(0)):
            source.note(f"left out {listing([name])}, which is the sum of the other series")
            return others
        source.note(f"kept {quote(name)} as a series, since it is not the sum of the others")
    return values
