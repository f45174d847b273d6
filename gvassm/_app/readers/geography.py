"""The sites' graph and positions, from whichever files give them, and whether the graph is believable."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .attributes import read_coordinates
from .containers import open_file
from .maps import is_map, read_map
from .names import Sites
from .neighbours import read_neighbours
from .positions import Positions
from .read_options import ReadOptions, count, listing
from .source import FilePath, Log, Source

_ENOUGH_TO_JUDGE = 12  # sites


class Geography(NamedTuple):
    positions: Positions | None
    edges: np.ndarray | None
    lacking: list[int]  # the sites to leave out
    source: Source | None  # of the edges


def read_geography(
    neighbours: FilePath | None, coordinates: FilePath | None, sites: Sites, options: ReadOptions, log: Log
) -> Geography:
    """A map serves as either file, and stands in for the other if that is not given."""
    positions, edges, source = None, None, None
    lacking: list[int] = []
    if coordinates is not None:
        content = open_file(coordinates, options, log)
        if is_map(content):
            positions, sides, lacking = read_map(content, sites)
            if sides is not None and options.nearest is None and options.cell_size is None:
                edges, source = sides, content.source
        else:
            positions, lacking = read_coordinates(content, sites)
    if neighbours is not None:
        content = open_file(neighbours, options, log)
        source = content.source
        if is_map(content):
            drawn, edges, absent = read_map(content, sites)
            if edges is None:
                raise source.error("holds points, which share no sides; give it as --coordinates")
            if positions is not None:
                drawn = Positions(positions.points, positions.geographic, drawn.outlines)
            positions = drawn
        else:
            edges, absent = read_neighbours(content, sites)
        lacking = lacking + (absent if options.unmatched == "drop" else [])
    return Geography(positions, edges, lacking, source)


def describe_graph(edges: np.ndarray, names: list[str], positions: Positions | None, source: Source) -> None:
    p = len(names)
    components, labels = connected_components(coo_array((np.ones(len(edges)), edges.T), (p, p)), False)
    islands = [names[k] for k in np.flatnonzero(np.bincount(edges.ravel(), minlength=p) == 0)]
    sizes = f"{count(p, 'site')}, {count(len(edges), 'edge')}, {count(len(islands), 'island')}"
    source.note(f"the graph has {sizes} and {count(components, 'component')}")
    if islands:
        source.note(f"no neighbours for {listing(islands)}")
    doubt = None
    if p > 1 and not len(edges):
        doubt = "has no edges, so nothing can spread between the sites"
    elif len(islands) > max(p / 4, 1):
        doubt = f"leaves {len(islands):,} of the {p:,} sites with no neighbour"
    elif components > 2 and np.bincount(labels).max() < p / 2:
        doubt = f"falls into {components:,} pieces, none with half of the sites"
    elif p >= _ENOUGH_TO_JUDGE and len(edges) > max(p * (p - 1) / 4, 3 * p):
        doubt = "joins more than half of all pairs of sites, which no map does"
    elif p >= _ENOUGH_TO_JUDGE and positions is not None and _joins_at_random(edges, positions.points):
        doubt = "joins sites that lie hardly closer together than any others"
    if doubt:
        source.caution(f"the graph {doubt}; check that it is the right one for these sites")


def _joins_at_random(edges: np.ndarray, points: np.ndarray) -> bool:
    strangers = np.random.default_rng(0).integers(len(points), size=(2000, 2))
    near, far = (np.linalg.norm(points[a] - points[b], axis=1) for a, b in (edges.T, strangers.T))
    return bool(np.median(near) > 0.8 * np.median(far[far > 0])) if far.any() else False
