"""Graphs as spatial software writes them, and maps."""

import importlib.util
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_counts

shapefile = pytest.importorskip("shapefile")
pytest.importorskip("shapely")

# A triangle with a tail, and the island 4.
EDGES = [[0, 1], [0, 2], [1, 2], [2, 4]]
GAL = "5 / 1 2 / 2 3 / 2 2 / 1 3 / 3 3 / 1 2 5 / 4 0 /  / 5 1 / 3"
INLA = "5 / 1 2 2 3 / 2 2 1 3 / 3 3 1 2 5 / 4 0 / 5 1 3"
BUGS = "list(num = c(2, 2, 3, 0, 1), / adj = c(2, 3, / 1, 3, / 1, 2, 5, /  / 3), sumNumNeigh = 8)"
FILES = {
    "GAL": GAL,
    "GeoDa's GAL": "0 5 my map POLY_ID" + GAL[1:],
    "GAL with no line for the island": GAL.replace(" /  / ", " / "),
    "GAL from 0": "5 / 0 2 / 1 2 / 1 2 / 0 2 / 2 3 / 0 1 4 / 3 0 /  / 4 1 / 2",
    "INLA": INLA,
    "INLA on one line": "5 / " + INLA[4:].replace(" / ", " "),
    "INLA out of order": "5 / 5 1 3 / 4 0 / 1 2 2 3 / 3 3 1 2 5 / 2 2 1 3",
    "INLA with no first line": INLA[4:],
    "counted lists as CSV": "area,n,first / " + INLA[4:].replace(" / ", "\n").replace(" ", ","),
    "BayesX": "5 / 1 / 2 / 1 2 / 2 / 2 / 0 2 / 3 / 3 / 0 1 4 / 4 / 0 /  / 5 / 1 / 2",
    "Stata": "5 / 1 2 3 / 2 1 3 / 3 1 2 5 / 4 / 5 3",
    "GWT": "0 5 map ID / 1 2 .5 / 1 3 0 / 2 1 .5 / 2 3 7 / 3 1 0 / 3 2 7 / 3 5 1 / 5 3 1",
    "Matrix Market": "%%MatrixMarket matrix coordinate pattern symmetric / 5 5 4 / 2 1 / 3 1 / 3 2 / 5 3",
    "BUGS": BUGS,
    "R's dput": "list(adj = c(2L, 3L, 1L, 3L, 1L, 2L, 5L, 3L), w = c(1, 1), num = c(2L, 2L, 3L, 0L, 1L))",
    "R's assignments": "# map / num <- c(2,2,3,0,1) / adj <- c(2,3,1,3,1,2,5,3)",
}


@pytest.fixture
def read(write):
    def read(graph, names="12345", role="neighbours", **options):
        counts = write(f"year,{','.join(names)} / 2020{',1' * len(names)}")
        path = write(graph, "graph.txt") if isinstance(graph, str) and " " in graph else graph
        return read_counts(counts, ReadOptions(**options), **{role: path})

    return read


@pytest.mark.parametrize("form", FILES)
def test_same_graph(read, form):
    numbered, named = read(FILES[form]), read(FILES[form], "ABCDE")
    assert numbered.edges.tolist() == named.edges.tolist() == EDGES
    assert "graph.txt: the graph has 5 sites, 4 edges, 1 island and 2 components." in named.notes
    assert "in the data's order" in named.cautions[0]
    assert bool(numbered.cautions) == (form == "GAL from 0")


def test_numbers_are_names_before_they_are_positions(read):
    assert read(GAL, "54321").edges.tolist() == [[0, 2], [2, 3], [2, 4], [3, 4]]
    assert read(GAL, "43210").edges.tolist() == [[0, 2], [2, 3], [2, 4], [3, 4]]
    assert read("from,to / 0,1 / 1,2", "321").edges.tolist() == [[0, 1], [1, 2]]
    assert read(GAL, "12467").edges.tolist() == EDGES  # codes, of which some are also positions
    assert "left out '1', '4'" in read(GAL, "235").cautions[0]


@pytest.mark.parametrize(
    ("graph", "names", "message"),
    [
        (GAL[:-4], "12345", "line 10: area '5' lacks its count of neighbours, or some"),
        (INLA[:-8], "12345", "promising 5 areas, but lists 4"),
        (INLA.replace("2 2 1 3", "2 3 1 3"), "12345", "promising 5 areas, but lists 4"),
        (INLA.replace("4 0", "2 0"), "12345", "line 5: area '2' comes twice"),
        (INLA.replace("5 1 3", "5 1 9"), "12345", "has the neighbour '9', which is not an area"),
        (BUGS.replace("= 8", "= 9"), "12345", "adds up to 8 neighbours, but sumNumNeigh has 9"),
        (BUGS.replace("2, 5", "2, 4"), "12345", "area 3 has 4 as a neighbour, but 4 does not have 3"),
        (BUGS[:50], "12345", r"not one whole adj = c\(...\)"),
        (BUGS, "ABCD", "numbers its areas from 1 to 5, but the data have 4 sites"),
        (GAL, "1279", "numbers its areas from 1 to 5, but the data have 4 sites"),
        ("2 / 71 1 / 72 / 72 1 / 71", "AB", "names none of the data's sites"),
        ("from,to / A,p / p,q / r,A", "ABCD", "lacks 'B', 'C', 'D', and has 'p', 'q', 'r' in their place"),
    ],
)
def test_refusals_give_no_advice_that_makes_a_false_graph(read, graph, names, message):
    with pytest.raises(FileError, match=message) as caught:
        read(graph, names)
    assert "--unmatched" not in str(caught.value)


@pytest.mark.parametrize(
    ("graph", "edges"),
    [
        ("0 / 1,2,3 / 2,1 / 3,1", [[1, 2], [1, 3]]),
        ("0 2 / 1 / 2 0 1 3 / 3", [[0, 2], [1, 2], [2, 3]]),
        ("0 3 / 1 2 / 2 1 / 3 0", [[0, 3], [1, 2]]),
        ("0,1 / 1,0,3 / 2 / 3,1", [[0, 1], [1, 3]]),
        ("0,1,road / 2,3,rail", [[0, 1], [2, 3]]),
        ("from to / 0 1 / 0 2 / 0 3", [[0, 1], [0, 2], [0, 3]]),
        ("0 1 0.5 / 1 2 3 / 2 3 1", [[0, 1], [1, 2], [2, 3]]),
    ],
)
def test_plain_lists_of_numbers_are_not_taken_for_other_forms(read, graph, edges):
    assert read(graph, "0123").edges.tolist() == edges


def test_a_third_column_that_may_be_weights(read):
    assert "from,to,weight" in read("0 1 2 / 2 3 1", "0123").cautions[0]


def test_positions_need_sites_in_one_order(write):
    counts = write("year,site,n / 2020,B,1 / 2021,A,1 / 2021,B,1")
    with pytest.raises(FileError, match="no one order"):
        read_counts(counts, neighbours=write("2 / 1 1 2 / 2 1 1", "graph"))


def test_implausible_graphs_are_never_silent(read, write):
    names = [f"s{k}" for k in range(16)]

    def doubts(pairs):
        return " ".join(read("from,to / " + " / ".join(f"s{a},s{b}" for a, b in pairs), names).cautions)

    path = [(k, k + 1) for k in range(15)]
    assert doubts(path) == ""
    assert "has no edges" in doubts((k, k) for k in range(16))
    assert "leaves 10 of the 16 sites" in doubts(path[:5] + [(k, k) for k in range(16)])
    assert "falls into 8 pieces" in doubts(path[::2])
    assert "more than half of all pairs" in doubts(np.argwhere(np.ones((16, 16))))
    assert "one-way" in read(INLA.replace("5 1 3", "5 1 2")).cautions[0]
    places = write("site,x,y / " + " / ".join(f"s{k},{7 * k % 16},0" for k in range(16)), "places.csv")
    doubts(path)
    shuffled = read_counts(
        places.with_name("data.csv"), neighbours=places.with_name("graph.txt"), coordinates=places
    )
    assert "hardly closer together" in shuffled.cautions[0]


def square(x, y, side=1):
    return [[x, y], [x, y + side], [x + side, y + side], [x + side, y], [x, y]]


# B has two parts, and meets C at a corner only. D is long, and E lies in its hole. F is an island.
AREAS = {
    "Aé": [[square(0, 0)]],
    "B": [[square(1, 0)], [square(9, 9, 0.5)]],
    "C": [[square(0, 1)]],
    "D": [[square(-3, -1, 3), square(-2, 0)[::-1]]],
    "E": [[square(-2, 0)]],
    "F": [[square(5, 5)]],
}
SIDES = [[0, 1], [0, 2], [0, 3], [2, 3], [3, 4]]


def geojson(areas=AREAS, **more):
    features = [
        {
            "type": "Feature",
            "properties": {"kind": "shire", "name": name, **{field: x[k] for field, x in more.items()}},
            "geometry": {"type": "MultiPolygon", "coordinates": parts},
        }
        for k, (name, parts) in enumerate(areas.items())
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.fixture
def shapes(tmp_path):
    with shapefile.Writer(tmp_path / "map", encoding="cp1252") as writer:
        writer.field("NAME", "C")
        for name, parts in reversed(AREAS.items()):
            writer.poly([ring for part in parts for ring in part])
            writer.record(name)
    return tmp_path / "map.shp"


@pytest.mark.parametrize("role", ["neighbours", "coordinates"])
@pytest.mark.parametrize("form", ["GeoJSON", "shapefile", "zip"])
def test_maps(read, shapes, form, role):
    with zipfile.ZipFile(shapes.with_suffix(".zip"), "w") as archive:
        for suffix in (".dbf", ".shx", ".shp"):
            archive.write(shapes.with_suffix(suffix), "maps/map" + suffix)
    data = read(
        {"GeoJSON": geojson(), "shapefile": shapes, "zip": shapes.with_suffix(".zip")}[form], AREAS, role
    )
    assert (data.edges.tolist(), data.cautions) == (SIDES, [])
    assert data.coordinates[:3].tolist() == [[0.5, 0.5], [1.5, 0.5], [0.5, 1.5]]
    assert [len(rings) for rings in data.outlines] == [1, 2, 1, 2, 1, 1]
    assert sorted(data.outlines[5][0][1:]) == sorted(square(5, 5)[1:])


def test_a_map_and_the_sites(read, write, shapes):
    with pytest.raises(FileError, match=r"lacks 'G'.*--unmatched drop"):
        read(geojson(), [*AREAS, "G"])
    fewer = read(geojson(), ["G", "E", "D"], unmatched="drop")
    assert (fewer.edges.tolist(), [len(rings) for rings in fewer.outlines]) == ([[0, 1]], [1, 2])
    path = write(geojson(one=[1, 2, 3, 4, 5, 6], other=[6, 5, 4, 3, 2, 1]), "map.json")
    with pytest.raises(FileError, match=r"'one', 'other' all match the sites.*map.json#FIELD"):
        read(path, "123456")
    assert read(f"{path}#one", "123456").edges.tolist() == SIDES
    merged = read(geojson(part="NNNSSS"), "NS")
    assert (merged.edges.tolist(), "were merged" in merged.cautions[0]) == ([[0, 1]], True)
    shapes.with_suffix(".dbf").unlink()
    with pytest.raises(FileError, match=r"needs its \.dbf file"):
        read(shapes)


def test_a_map_of_points(read):
    point = '{"properties": {"n": "%s"}, "geometry": {"type": "Point", "coordinates": [%d, 50]}}'
    text = '{"features": [' + ", ".join(point % pair for pair in (("B", 8), ("A", 7))) + "]}"
    assert read(text, "AB", "coordinates").coordinates.tolist() == [[7, 50], [8, 50]]
    with pytest.raises(FileError, match="give it as --coordinates"):
        read(text, "AB")


@pytest.mark.skipif(
    not importlib.util.find_spec("libpysal"), reason="libpysal, which is large, is not installed"
)
def test_libpysals_examples(read):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import libpysal

        folder = Path(libpysal.__file__).parent / "examples"
        files = [
            (path, None) for pattern in ("*/*.gal", "*/*.gwt", "*/*.mtx") for path in folder.glob(pattern)
        ]
        files += [
            (folder / "wmat" / name, "geobugs_text") for name in ("geobugs_scot", "spdep_listw2WB_columbus")
        ]
        files += [(folder / "wmat" / name, "stata_text") for name in ("stata_sparse.txt", "stata_full.txt")]
        graphs = {path: libpysal.io.open(str(path), "r", form).read() for path, form in files}
        for name, field in (
            ("columbus/columbus", "POLYID"),
            ("sids2/sids2", "FIPSNO"),
            ("stl/stl_hom", "FIPS"),
        ):
            path = folder / f"{name}.shp"
            graphs[f"{path}#{field}"] = libpysal.weights.Rook.from_shapefile(str(path), idVariable=field)
    assert len(graphs) > 20
    for path, graph in graphs.items():
        names = [str(name) for name in graph.neighbors][::-1]
        theirs = {
            frozenset(map(str, (a, b))) for a, others in graph.neighbors.items() for b in others if a != b
        }
        assert {frozenset(names[k] for k in edge) for edge in read(Path(path), names).edges} == theirs, path
