"""Coordinates, the neighbours that they imply, and square cells."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .cells import LATITUDE_NAMES, LONGITUDE_NAMES, fold
from .numbers import read_numbers
from .read_options import count, quote
from .table import Table

Outline = list[list[list[float]]]  # rings of (x, y)

_COMPASS = re.compile(r"([\d.,]+)\s*°?\s*([NSEW]?)")


@dataclass(frozen=True)
class Positions:
    points: np.ndarray  # (n, 2): longitude and latitude, or x and y
    geographic: bool
    outlines: list[Outline] | None = None

    def take(self, keep: np.ndarray) -> "Positions":
        """The sites where `keep` is true."""
        outlines = self.outlines and list(itertools.compress(self.outlines, keep))
        return Positions(self.points[keep], self.geographic, outlines)

    def by_site(self, codes: np.ndarray, sites: list[str], table: Table) -> "Positions":
        """One point a site, from one a row. `codes` is each row's site; a site with no row gets NaN."""
        points = np.full((len(sites), 2), np.nan)
        present, first = np.unique(codes, return_index=True)
        points[present] = self.points[first]
        if (moved := (points[codes] != self.points).any(axis=1)).any():
            row = int(moved.argmax())
            other = table.place(int((codes == codes[row]).argmax()))
            raise table.error(f"{quote(sites[codes[row]])} has other coordinates at {other}", row)
        return Positions(points, self.geographic)


def read_positions(table: Table, columns: tuple[int, int], *, optional: bool = False) -> Positions:
    """One point for each row of the table. If `optional`, a row with no place gets NaN."""
    table.source.log.used |= {"latitude_column", "longitude_column"}
    table = table.take(np.arange(len(table.cells)))  # a copy, whose "112.5°W" become "-112.5"
    for k in columns:
        signed = {
            cell: ("-" if match[2] in ("S", "W") else "") + match[1] if match else cell.removesuffix("°")
            for cell in set(table.cells[:, k])
            for match in [_COMPASS.fullmatch(cell)]
        }
        table.cells[:, k] = [signed[cell] for cell in table.cells[:, k]]
    points = read_numbers(table, columns, "coordinate")
    for row, k in np.argwhere(np.isnan(points) & (not optional))[:1]:
        raise table.error("the coordinate is missing", row, columns[k])
    x, y = (set(fold(table.header[k]).split()) for k in columns)
    geographic = bool(x & LONGITUDE_NAMES and y & LATITUDE_NAMES)
    for row, k in np.argwhere(geographic & (np.abs(points) > (360, 90)))[:1]:
        problem = f"{points[row, k]:g} is not a {('longitude', 'latitude')[k]}"
        raise table.error(f"{problem}; check --latitude-column and --longitude-column", row, columns[k])
    if optional:
        at_origin = geographic & (points == 0).all(
            axis=1
        )  # in the Gulf of Guinea, where the unplaced are put
        points[np.isnan(points).any(axis=1) | at_origin] = np.nan
    return Positions(points, geographic)


def unique_edges(pairs: np.ndarray) -> np.ndarray:
    """Each pair once, (E, 2), with the lower site first and no site joined to itself."""
    pairs = np.sort(np.asarray(pairs, np.int64).reshape(-1, 2), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def touching(cells: np.ndarray) -> np.ndarray:
    """The edges between integer cells (p, 2) that share a side."""
    return unique_edges(KDTree(cells).query_pairs(1.1, output_type="ndarray"))


def implied_edges(positions: Positions, nearest: int | None, note: Callable[[str], None]) -> np.ndarray:
    """A grid's shared sides, or else each site's nearest sites."""
    points = positions.points
    if len(points) < 2:
        return unique_edges(np.empty(0))
    if nearest is None and (cells := _grid_cells(points)) is not None:
        edges = touching(cells)
        if len(np.unique(edges)) >= 0.8 * len(points):  # rounded coordinates lie on a grid too, far apart
            note("the sites form a grid, so joined those that share a side; --nearest K joins the K nearest")
            return edges
    if positions.geographic:  # chords of a sphere rank as great circles do
        longitude, latitude = np.radians(points).T
        ring = np.cos(latitude)
        points = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    k = min(nearest or 4, len(points) - 1)
    tree = KDTree(points)
    # Sites that tie for the last place all count, so the graph does not depend on their order.
    reach = tree.query(points, k + 1)[0][:, -1] * (1 + 1e-9)
    pairs = [(i, j) for i, near in enumerate(tree.query_ball_point(points, reach)) for j in near]
    note(f"joined each site to its {count(k, 'nearest site')}; --nearest sets the number")
    return unique_edges(np.array(pairs))


def _grid_cells(points: np.ndarray) -> np.ndarray | None:
    cells = np.zeros_like(points)
    for axis, values in enumerate(points.T):
        steps = np.diff(np.unique(values))
        if len(steps := steps[steps > 1e-9 * np.ptp(values)]):
            step = steps[steps < 1.5 * steps.min()].mean()  # thirds and the like are rounded
            cells[:, axis] = (values - values.min()) / step
    on_grid = np.abs(cells - cells.round()).max() < 0.05
    return cells.round() if on_grid and len(np.unique(cells.round(), axis=0)) == len(cells) else None


def bin_into_cells(
    values: pd.DataFrame, effort: pd.DataFrame, positions: Positions, size: float
) -> tuple[pd.DataFrame, pd.DataFrame, Positions, np.ndarray]:
    """Counts and effort added up by cell, the cells' centres, and the edges between them.

    Cells have their corners at multiples of `size`, and run west to east, then south to north.
    """
    corners = np.floor((positions.points / size).round(9))  # 0.3 / 0.1 falls short of 3
    cells, members = np.unique(corners[:, ::-1], axis=0, return_inverse=True)
    centres = ((cells[:, ::-1] + 0.5) * size).round(10)
    names = [
        f"{abs(y):.10g}{'NS'[y < 0]} {abs(x):.10g}{'EW'[x < 0]}"
        if positions.geographic
        else f"x={x:.10g} y={y:.10g}"
        for x, y in centres.tolist()
    ]
    sums, efforts = (
        frame.where(values.notna()).T.groupby(members.ravel()).sum().T.set_axis(names, axis=1)
        for frame in (values, effort)
    )
    return sums.where(efforts > 0), efforts, Positions(centres, positions.geographic), touching(cells)
