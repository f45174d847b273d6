"""Random panels and graphs, written in every layout and container, read back whole, damaged and too large."""

import bz2
import contextlib
import csv
import datetime
import gzip
import io
import json
import lzma
import sys
import tracemalloc
import zipfile
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import FileError, ReadOptions, containers, read_counts, read_panel

openpyxl, xlwt, shapefile = (pytest.importorskip(name) for name in ("openpyxl", "xlwt", "shapefile"))

SEED = 0
NAMES = [
    "=1+1",
    "<b>x</b>",
    "Zürich",
    "St. Albans",
    "007",
    "O'Neil",
    "Łódź",
    "東京",
    "a;b",
    "Lee, Ohio",
    "@x",
]


def random_panel(rng):
    names = list(map(str, rng.choice(NAMES, rng.integers(2, 6), replace=False)))
    times = pd.date_range("2019-12-02", periods=rng.integers(4, 9), freq="7D") + rng.integers(
        99
    ) * pd.Timedelta(days=7)
    return pd.DataFrame(
        rng.poisson(rng.choice([1, 40, 5000]), (len(times), len(names))) + np.eye(len(times), len(names)),
        times,
        names,
    )


def wide(panel):
    return [
        ["date", *panel],
        *([time.date(), *row] for time, row in zip(panel.index, panel.to_numpy().tolist(), strict=True)),
    ]


def long(panel):
    return [["date", "site", "cases"], *([time.date(), name, x] for (time, name), x in panel.stack().items())]


def across(panel):
    return [
        ["site", *panel.index.strftime("%G-W%V")],
        *([name, *(f"{x:.0f} p" for x in panel[name])] for name in panel),
    ]


def stacked(panel):
    p = panel.shape[1]
    head = [["Price", *["Close"] * p, *["Volume"] * p], ["Ticker", *panel, *panel], ["Date", *[""] * 2 * p]]
    return head + [[*row, *[9] * p] for row in wide(panel)[1:]]


LAYOUTS = {
    "wide": (wide, {}),
    "long": (long, {}),
    "across": (across, {}),
    "stacked": (stacked, {}),
    "blanks": (lambda panel: [[x or "" for x in row] for row in wide(panel)], {"blank": "zero"}),
    "totals": (lambda panel: [row for row in long(panel.cumsum()) if row[2]], {"cumulative": True}),
}


def text(rows, delimiter=",", encoding="utf-8"):
    csv.writer(buffer := io.StringIO(), delimiter=delimiter).writerows(rows)
    return buffer.getvalue().encode(encoding)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def xls(rows):
    sheet, day = (book := xlwt.Workbook()).add_sheet("data"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for i, row in enumerate(rows):
        for j, x in enumerate(row):
            sheet.write(i, j, x, *[day] * isinstance(x, datetime.date))
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def ods_of(body):
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text")
    )
    table = f'<table:table table:name="a">{body}</table:table>'
    return zipped({"content.xml": f"<office:document-content {spaces}>{table}</office:document-content>"})


def ods(rows):
    def cell(x):
        kind = "date-value" if isinstance(x, datetime.date) else "value"
        value, shown = ("", escape(x)) if isinstance(x, str) else (f'office:{kind}="{x}"', "###")
        return f"<table:table-cell {value}><text:p>{shown}</text:p></table:table-cell>"

    padding = '<table:table-cell table:number-columns-repeated="16000"/>'
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}{padding}</table:table-row>" for row in rows)
    return ods_of(f'{body}<table:table-row table:number-rows-repeated="1048000">{padding}</table:table-row>')


def parquet(rows):
    pytest.importorskip("pyarrow")
    if rows[0][0] == "Price":
        columns = pd.MultiIndex.from_arrays([rows[0][1:], rows[1][1:]])
        return pd.DataFrame([row[1:] for row in rows[3:]], [row[0] for row in rows[3:]], columns).to_parquet()
    return pd.DataFrame(
        [[None if x == "" else x for x in row] for row in rows[1:]], columns=rows[0]
    ).to_parquet()


CONTAINERS = {
    "csv": text,
    "utf-16": lambda rows: text(rows, "\t", "utf-16"),
    "gzip": lambda rows: gzip.compress(text(rows), mtime=0),
    "bzip2": lambda rows: bz2.compress(text(rows), 1),
    "xz": lambda rows: lzma.compress(text(rows), preset=0),
    "zip": lambda rows: zipped({"Info.pdf": "%PDF", "readme.txt": "Hello", "Data.csv": text(rows)}),
    "xlsx": xlsx,
    "xls": xls,
    "ods": ods,
    "parquet": parquet,
}
CHECKSUMMED = ("gzip", "bzip2", "xz", "zip", "xlsx", "ods")


def same(read, panel):
    return list(read.index) == list(panel.index) and read.to_dict("list") == panel.to_dict("list")


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_panels_come_back(write, layout, container):
    arrange, options = LAYOUTS[layout]
    for seed in range(3):
        panel = random_panel(np.random.default_rng([seed, len(layout), len(container)]))
        path = write(CONTAINERS[container](arrange(panel)))
        assert same(read_panel(path, ReadOptions(**options)).values, panel), seed


def damaged(data, rng, n):
    """The file cut short, and with a byte changed, lost or added."""
    for _ in range(n):
        k, byte = rng.integers(len(data)), bytes([rng.choice([*b'019 ,\n"', rng.integers(256)])])
        yield from (
            data[:k],
            data[:k] + byte + data[k + 1 :],
            data[:k] + data[k + 1 :],
            data[:k] + byte + data[k:],
        )


@contextlib.contextmanager
def perhaps_refused():
    try:
        yield
    except FileError as error:
        if len(str(error).splitlines()) != 1:
            raise


@pytest.mark.parametrize("container", CONTAINERS)
def test_damaged_panels(write, container):
    rng = np.random.default_rng([SEED, len(container)])
    for arrange, options in LAYOUTS.values():
        panel = random_panel(rng)
        for data in damaged(CONTAINERS[container](arrange(panel)), rng, 2):
            with perhaps_refused():
                read = read_panel(write(data), ReadOptions(**options)).values
                if container in CHECKSUMMED:
                    assert same(read, panel)
                else:  # one byte may spell another name or number, but must not shift the rest
                    kept = (
                        read.reindex(index=panel.index, columns=panel.columns)
                        if read.index.dtype.kind == "M"
                        else panel
                    )
                    assert ((kept != panel) & kept.notna()).sum().sum() <= max(panel.shape)


def random_map(rng):
    """Squares of a grid, with gaps that leave islands, and each one's neighbours from 1."""
    cells = rng.permutation(np.argwhere(np.ones((4, 4))))[: rng.integers(9, 14)]
    return cells.tolist(), [(np.flatnonzero(np.abs(cells - cell).sum(1) == 1) + 1).tolist() for cell in cells]


def words(*items):
    return " ".join(map(str, items))


def ring(x, y):
    return [[x, y], [x, y + 1], [x + 1, y + 1], [x + 1, y], [x, y]]


def geojson(cells, _):
    areas = [
        {"id": k, "geometry": {"type": "Polygon", "coordinates": [ring(*cell)]}}
        for k, cell in enumerate(cells, 1)
    ]
    return json.dumps({"features": areas})


def shapes(cells, _):
    files = {suffix: io.BytesIO() for suffix in ("shp", "shx", "dbf")}
    with shapefile.Writer(**files) as writer:
        writer.field("ID", "N")
        for k, cell in enumerate(cells, 1):
            writer.poly([ring(*cell)])
            writer.record(k)
    return zipped({f"map.{suffix}": file.getvalue() for suffix, file in files.items()})


GRAPHS = {
    "GAL": lambda _, lists: (
        f"0 {len(lists)} map ID\n" + "".join(f"{k} {len(x)}\n{words(*x)}\n" for k, x in enumerate(lists, 1))
    ),
    "old GAL": lambda _, lists: (
        f"{len(lists)}\n" + "".join(f"{k} {len(x)}\n{words(*x)}\n" for k, x in enumerate(lists, 1))
    ),
    "INLA": lambda _, lists: (
        f"{len(lists)}\n" + "".join(words(k, len(x), *x) + "\n" for k, x in enumerate(lists, 1))
    ),
    "BUGS": lambda _, lists: (
        f"list(num = c{tuple(map(len, lists))},\nadj = c{tuple(k for x in lists for k in x)})"
    ),
    "lists": lambda _, lists: text([k, *x] for k, x in enumerate(lists, 1)),
    "edges": lambda _, lists: text(
        [["from", "to"], *([k, j] for k, x in enumerate(lists, 1) for j in x or [""])]
    ),
    "matrix": lambda _, lists: text(
        [
            ["", *range(1, len(lists) + 1)],
            *([k, *(int(j + 1 in x) for j in range(len(lists)))] for k, x in enumerate(lists, 1)),
        ]
    ),
    "GeoJSON": geojson,
    "shapefile": shapes,
}


@pytest.mark.parametrize("form", GRAPHS)
def test_graphs_come_back_or_are_refused_if_damaged(write, form):
    for seed in range(4 * SEED, 4 * SEED + 4):
        cells, lists = random_map(rng := np.random.default_rng(seed))
        order = rng.permutation(len(cells)) + 1
        counts = write(text([["year", *order], [2020, *order]]), "counts.csv")
        truth = {(k, j) for k, x in enumerate(lists, 1) for j in x if k < j}
        whole = write(GRAPHS[form](cells, lists)).read_bytes()

        def edges(read, order=order):
            return {tuple(sorted(edge)) for edge in order[read.edges].tolist()}

        assert edges(read_counts(counts, neighbours=write(whole))) == truth
        for data in damaged(whole, rng, 2):
            with perhaps_refused():
                read = read_counts(counts, neighbours=write(data))
                # These forms say everything twice. In the others a changed digit is just another graph.
                if form in ("GAL", "old GAL", "INLA", "BUGS", "shapefile"):
                    assert edges(read) == truth or "one-way" in " ".join(read.cautions), data


def test_cells_in_error_are_not_blanks(write):
    broken = '<table:table-cell office:value="0" kind="error"><text:p>#DIV/0!</text:p></table:table-cell>'
    content = zipfile.ZipFile(io.BytesIO(ods([["year", "A"], [2020, "?"]]))).read("content.xml").decode()
    content = content.replace("<table:table-cell ><text:p>?</text:p></table:table-cell>", broken)
    with pytest.raises(FileError, match="row 2, column 'A': '#DIV/0!' is not a number"):
        read_panel(write(zipped({"content.xml": content})), ReadOptions(blank="zero"))


@pytest.mark.parametrize(
    ("container", "module", "extra"), [("parquet", "pyarrow.parquet", "parquet"), ("xls", "xlrd", "cli")]
)
def test_a_missing_library_names_its_extra(write, monkeypatch, container, module, extra):
    path = write(CONTAINERS[container]([["year", "A"], [2020, 1]]))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=rf"pip install 'gvassm\[{extra}\]'"):
        read_panel(path)


def test_choosing_from_an_archive(write):
    path = write(zipped({"a.csv": "year,A\n2020,1", "in/b.csv": "year,B\n2020,2"}), "both.zip")
    with pytest.raises(FileError, match=r"as in both\.zip#a\.csv"):
        read_panel(path)
    assert list(read_panel(f"{path}#b.csv").values) == ["B"]


HUGE_CELL = '<table:table-cell office:value="1" table:number-columns-repeated="{}"/>'
TOO_LARGE = {
    "gzip": (lambda: gzip.compress(bytes(1 << 20)) * 1000, "bytes"),
    "zip": (lambda: zipped({"a.csv": bytes(9_000_000)}), "bytes"),
    "xlsx": (lambda: zipped({"xl/workbook.xml": bytes(9_000_000)}), "bytes"),
    "layers": (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"a,b")))), "layers deep"),
    "lines": (lambda: b"\n" * 5_000_001, "lines"),
    "ods columns": (
        lambda: ods_of(f"<table:table-row>{HUGE_CELL.format(10**12)}</table:table-row>"),
        "cells",
    ),
    "ods rows": (
        lambda: ods_of(
            f'<table:table-row table:number-rows-repeated="999999">{HUGE_CELL.format(999)}</table:table-row>'
        ),
        "cells",
    ),
    "a diagonal": (lambda: text([["year", "site", "n"], *([k, f"s{k}", 1] for k in range(4500))]), "cells"),
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_limits_hold_before_the_memory_is_taken(write, monkeypatch, kind):
    monkeypatch.setattr(containers, "MOST_BYTES", 8_000_000)
    make, what = TOO_LARGE[kind]
    path = write(make())
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=what):
            read_panel(path)
        assert tracemalloc.get_traced_memory()[1] < 30_000_000
    finally:
        tracemalloc.stop()


def test_deeply_nested_json(write):
    with pytest.raises(FileError, match="too deeply"):
        read_counts(write("year,A / 2020,1"), neighbours=write('{"a":' + "[" * 200_000, "map.json"))
