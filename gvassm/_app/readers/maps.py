"""GeoJSON and shapefiles: where the sites lie, their outlines, and which of them share a side."""

import codecs
import io
import json
import logging
import re
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .cells import is_number
from .containers import Content
from .loading import SHAPEFILE, is_text
from .names import Sites
from .positions import Outline, Positions, unique_edges
from .read_options import count, listing, quote
from .source import Source
from .text import decode
from .workbooks import cell_text

_DOTS_ACROSS = 600  # an outline keeps the detail that a picture of this width shows
_AREAS = ("Polygon", "MultiPolygon")


class Map(NamedTuple):
    positions: Positions  # NaN for the sites that the map lacks
    edges: np.ndarray | None  # None for a map of points
    lacking: list[int]


class _Features(NamedTuple):
    geometries: list[dict[str, Any] | None]
    records: list[dict[str, Any]]
    projected: bool


def is_map(content: Content) -> bool:
    start = content.data[:400].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return content.data.startswith(SHAPEFILE) or (
        is_text(content) and re.match(rb'\{\s*"', start) is not None
    )


def read_map(content: Content, sites: Sites) -> Map:
    source = content.source
    shapely = source.library("shapely")
    is_shapefile = content.data.startswith(SHAPEFILE)
    with source.parsed_as("shapefile" if is_shapefile else "GeoJSON file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about rings that are mended below
        features = _shapefile(content) if is_shapefile else _geojson(content)
        members, lacking = _features_by_site(features, sites, content)
        shapes = np.full(len(sites), None, object)
        for site, rows in members.items():
            parts = [shapely.make_valid(shapely.geometry.shape(features.geometries[row])) for row in rows]
            shapes[site] = parts[0] if len(parts) == 1 else shapely.union_all(parts)
        if not np.isfinite(corners := shapely.get_coordinates(shapes)).all():
            raise source.error("has a coordinate that is not a number")
        kinds = {(features.geometries[row] or {})["type"] for rows in members.values() for row in rows}
        has_areas = kinds <= set(_AREAS)
        if not has_areas and kinds != {"Point"}:
            raise source.error(f"holds {listing(sorted(kinds))}; a map needs all polygons or all points")
        points = np.full((len(sites), 2), np.nan)
        outlines: list[Outline] = [[] for _ in range(len(sites))]
        dot = float(np.ptp(corners, axis=0).max()) / _DOTS_ACROSS
        for site in members:
            pieces = sorted(shapely.get_parts(shapely.get_parts(shapes[site])), key=lambda piece: -piece.area)
            # The mainland places a site, whatever it has overseas.
            points[site] = (pieces[0] if has_areas else shapes[site]).centroid.coords[0][:2]
            outlines[site] = _outline(pieces, dot, shapely) if has_areas else []
        edges = _shared_sides(shapes, shapely) if has_areas else None
    geographic = not features.projected and bool((np.abs(corners) <= (360, 90.01)).all())
    return Map(Positions(points, geographic, outlines if has_areas else None), edges, lacking)


def _geojson(content: Content) -> _Features:
    source = content.source
    source.limit(content.data.count(b",") + content.data.count(b"["), what="values")
    try:
        document = json.loads(decode(content.data, source).lstrip("\ufeff"))
    except RecursionError:
        raise source.error("nests its brackets too deeply to be a map") from None
    if "features" not in document:
        kind = "TopoJSON" if document.get("type") == "Topology" else "JSON with no features"
        raise source.error(f"is {kind}; save the map as GeoJSON or a shapefile")
    features = document["features"]
    records = [{"id": feature.get("id"), **(feature.get("properties") or {})} for feature in features]
    return _Features([feature.get("geometry") for feature in features], records, False)


def _shapefile(content: Content) -> _Features:
    source = content.source
    shapefile = source.library("shapefile")
    logging.getLogger("shapefile").setLevel(logging.ERROR)
    if (names := content.beside(".dbf")) is None:
        raise source.error("needs its .dbf file beside it, which names the areas")
    if 2 * int.from_bytes(content.data[24:28], "big") > len(content.data):
        raise source.error("is cut short")
    page = (content.beside(".cpg") or b"").decode("ascii", "ignore").strip()
    # Read byte for byte, and decoded below, since most shapefiles do not say which code page they have.
    table = shapefile.Reader(dbf=io.BytesIO(names), encoding="latin-1")
    source.limit(len(table) * len(table.fields))
    rows = list(table.iterRecords(deleted_as_None=True))
    records: list[dict[str, Any]] = [{} if row is None else row.as_dict() for row in rows]
    foreign = sorted({x for row in records for x in row.values() if isinstance(x, str) and not x.isascii()})
    if foreign:
        raw = "\n".join(x.replace("\n", " ") for x in foreign).encode("latin-1")
        try:
            text = raw.decode(codecs.lookup(re.sub(r"^(?:ANSI )?(?=\d+$)", "cp", page)).name)
        except (LookupError, UnicodeError):
            text = decode(raw, source)
        spelt = dict(zip(foreign, text.split("\n"), strict=True))
        records = [{field: spelt.get(x, x) for field, x in row.items()} for row in records]
    index = content.beside(".shx")
    shapes = shapefile.Reader(shp=io.BytesIO(content.data), shx=index and io.BytesIO(index)).shapes()
    if len(shapes) != len(records):
        raise source.error(f"has {count(len(shapes), 'shape')}, but its .dbf has {count(len(rows), 'row')}")
    geometries = [shape.__geo_interface__ if shape.points else None for shape in shapes]
    return _Features(geometries, records, (content.beside(".prj") or b"").lstrip().startswith(b"PROJ"))


def _features_by_site(
    features: _Features, sites: Sites, content: Content
) -> tuple[dict[int, list[int]], list[int]]:
    """Each site's features, and the sites that have none."""
    source = content.source
    rows = [k for k, geometry in enumerate(features.geometries) if geometry and geometry.get("coordinates")]
    names = dict.fromkeys(name for record in features.records for name in record)
    source.limit(len(names) * len(rows))
    fields = {name: [cell_text(features.records[k].get(name)) for k in rows] for name in names}
    fields = {name: cells for name, cells in fields.items() if any(cells)}
    field = _naming_field(fields, sites, content.part, source)
    found = sites.off_by_one(fields[field], source) or sites.match(fields[field], source)
    lacking = sites.lacking(found, fields[field], source)
    members: dict[int, list[int]] = {}
    for row, name in zip(rows, fields[field], strict=True):
        if name in found:
            members.setdefault(found[name], []).append(row)
    source.note(f"named the areas by {quote(field)}; FILE#FIELD takes another field")
    if extra := [name for name in fields[field] if name not in found]:
        source.note(f"left out {count(len(extra), 'area')} that the data do not have: {listing(extra, 3)}")
    if several := [sites.names[site] for site, parts in members.items() if len(parts) > 1]:
        source.caution(
            f"has several areas each for {listing(several)}, which were merged; if they only share a name, "
            "name the sites by a code"
        )
    return members, lacking


def _naming_field(fields: dict[str, list[str]], sites: Sites, asked: str | None, source: Source) -> str:
    if asked is not None:
        if not (spelt := [name for name in fields if name.casefold() == asked.casefold()]):
            raise source.error(f"has no field {quote(asked)}; its fields are {listing(fields, 12)}")
        fields = {name: fields[name] for name in spelt}
    owners = {}
    for name, cells in fields.items():
        found = sites.match(cells)
        owners[name] = tuple(found.get(cell) for cell in cells)

    def merit(name: str) -> tuple[int, int]:
        areas = Counter(site for site in owners[name] if site is not None)
        return len(areas), -areas.total()

    best = max(fields, key=merit, default=None)
    if best is None or not merit(best)[0]:
        shown = sorted(fields, key=lambda name: is_number(fields[name][0]))[:6]
        has = ", ".join(f"{name} {quote(fields[name][0])}" for name in shown) or "no fields"
        fix = "name the sites by one of these (--site-column picks their column)"
        raise source.error(f"{sites.none_named()}; its first area has {has}; {fix}")
    rivals = [name for name in fields if merit(name) == merit(best)]
    if len({owners[name] for name in rivals}) > 1:
        problem = f"{listing(rivals)} all match the sites, but to different areas"
        raise source.error(f"{problem}; name the right field, as in {source.name}#FIELD")
    return best


def _shared_sides(shapes: np.ndarray, shapely: Any) -> np.ndarray:
    pairs = unique_edges(shapely.STRtree(shapes).query(shapes, predicate="intersects").T)
    # Borders that were drawn twice overlap a little. A corner alone is no side.
    relations = shapely.relate(shapes[pairs[:, 0]], shapes[pairs[:, 1]])
    return pairs[np.array([relation[0] == "2" or relation[4] == "1" for relation in relations], bool)]


def _outline(pieces: list[Any], dot: float, shapely: Any) -> Outline:
    seen = [piece for k, piece in enumerate(pieces) if piece.area > (dot**2 if k else 0)]
    # In normal form a hole runs against its shell, which is how a drawing tells them apart.
    rings = shapely.get_rings(shapely.normalize(shapely.simplify(np.array(seen, object), dot)))
    digits = 1 - int(np.floor(np.log10(dot)))
    return [shapely.get_coordinates(ring).round(digits).tolist() for ring in rings]
