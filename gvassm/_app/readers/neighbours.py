"""A neighbour graph from an edge list, lists of neighbours, an adjacency matrix or a graph file."""

import dataclasses
import re
from collections import Counter

import numpy as np

from .cells import fold, is_missing, is_number
from .containers import Content
from .graph_files import Graph, bugs_graph, counted_graph
from .loading import is_text, load
from .names import Sites, first_number
from .numbers import read_numbers
from .positions import unique_edges
from .read_options import count, listing, quote
from .source import MOST_CELLS, Row, Source
from .table import Table, rectangle
from .text import decode

_ENDS = {"from", "to", "source", "target"}
_FRACTION = re.compile(r"\d*\.0*[1-9]\d*")
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0", "x": "1"}


def read_neighbours(content: Content, sites: Sites) -> tuple[np.ndarray, list[int]]:
    """The edges, (E, 2), and the sites that the file lacks."""
    source = content.source
    may_be_bugs = is_text(content) and b"(" in content.data and len(content.data) < MOST_CELLS
    graph = bugs_graph(decode(content.data, source), source) if may_be_bugs else None
    if graph is None and all(len(row.cells) < 2 for row in load(content).rows):
        _split_single_column(content, sites)
    if graph := graph or counted_graph(source):
        return _from_graph_file(graph, sites, source)
    rows = [row for row in source.rows if any(row.cells) and not row.cells[0].startswith("# ")]
    if len(rows) == len(sites) > 2 and all(set(row.cells) <= {"0", "1", "0.0", "1.0"} for row in rows):
        raise source.error("is a matrix with no names; add a header that names the sites")
    matrix = _find_matrix(rows, sites, source)
    pairs, lines = _matrix_pairs(*matrix) if matrix else _listed_pairs(rows, sites, source)
    found = sites.match(lines, source)
    if len(found) < len(sites) and (by_rank := sites.off_by_one(list(lines), source)):
        found = by_rank
    lacking = sites.lacking(found, lines, source, "with no neighbours")
    if unknown := [name for name in lines if name not in found]:
        if not matrix and source.use("unmatched") is None:  # a slip of the pen here would lose an edge
            problem = f"{quote(unknown[0])} is not a site of the data"
            raise source.error(f"{problem}; correct it, or give --unmatched drop", lines[unknown[0]])
        source.note(f"left out {listing(unknown)}, which the data do not have")
    edges = [(found[a], found[b]) for a, b in pairs if a in found and b in found]
    return unique_edges(np.array(edges)), lacking


def _split_single_column(content: Content, sites: Sites) -> None:
    """Short rows of unequal length hide their separator, but a graph has more than one column."""
    source = content.source
    mark = "," if b"," in content.data else " "
    source.limit(content.data.count(mark.encode()))
    texts = {line: "".join(cells) for line, cells in source.rows}
    whole = sites.match(texts.values())
    source.rows = [
        Row(line, [text] if text in whole and mark == " " else re.split(f" *{mark} *", text))
        for line, text in texts.items()
    ]
    source.delimiter = source.delimiter and mark


def _from_graph_file(graph: Graph, sites: Sites, source: Source) -> tuple[np.ndarray, list[int]]:
    found = sites.match(graph.areas)
    n, p = len(graph.areas), len(sites)
    first = first_number(graph.areas)
    if first is not None and len(found) < min(n, p):
        found = sites.off_by_one(graph.areas, source) or _by_position(first, n, sites, source)
    elif not found:
        has = (
            f"it has {listing(graph.areas, 3)}, so name the sites by those (--site-column picks their column)"
        )
        raise source.error(f"{sites.none_named()}; {has}")
    else:
        found = sites.match(graph.areas, source)
    lacking = sites.lacking(found, graph.areas, source, "with no neighbours")
    if extra := [area for area in graph.areas if area not in found]:
        say = source.note if first is None else source.caution  # positions can pass for codes
        say(f"matched its areas to the sites of the same name, and left out {listing(extra)}")
    if one_way := graph.one_way():
        is_nearest = len(set(Counter(a for a, _ in graph.pairs).values())) == 1
        example = " to ".join(map(quote, one_way[0]))
        say = source.note if is_nearest else source.caution
        say(f"joined {count(len(one_way), 'one-way pair')} both ways, such as {example}")
    edges = [(found[a], found[b]) for a, b in graph.pairs if a in found and b in found]
    return unique_edges(np.array(edges)), lacking


def _by_position(first: int, n: int, sites: Sites, source: Source) -> dict[str, int]:
    numbers = f"numbers its areas from {first} to {first + n - 1}"
    fix = "name the sites by these numbers"
    if n != len(sites):
        has = f"{count(len(sites), 'site')} ({listing(sites.names, 3)})"
        raise source.error(f"{numbers}, but the data have {has}; {fix}, or give one site for each area")
    if not sites.ordered:
        raise source.error(f"{numbers}, but the rows of the data put the sites in no one order; {fix}")
    shown = ", ".join(f"{first + k} is {quote(sites.names[k])}" for k in sorted({0, min(1, n - 1), n - 1}))
    source.caution(f"{numbers}, so took the sites in the data's order ({shown}); if that is wrong, {fix}")
    return {str(first + k): k for k in range(n)}


def _find_matrix(rows: list[Row], sites: Sites, source: Source) -> tuple[Table, int | None] | None:
    """The matrix and its column of row names, if the file is one."""
    first = next((k for k, row in enumerate(rows[:30]) if len(sites.match(row.cells)) > 1), None)
    if first is None:
        return None
    header = rows[first]
    body = [row for row in rows[first + 1 :] if any(row.cells[1:]) or sites.match(row.cells)]
    body = [row for row in body if any(map(is_number, row.cells)) or sites.match(row.cells)]
    body = [row for row in body if fold(row.cells[0]) != "total" or "Total" in sites.exact]
    is_ragged = all(map(is_number, header.cells)) and len({len(row.cells) for row in body}) > 1
    if is_ragged and all(len(set(row.cells[1:])) == len(row.cells) - 1 for row in body):
        return None  # lists of numbered neighbours, which unlike a matrix's rows repeat nothing
    table = rectangle(header, body, source, ragged=True)
    names, corner = table.header, None
    for k in (0, len(names) - 1):
        others = Sites(names[:k] + names[k + 1 :])
        matched = len(others.match(table.cells[:, k]))
        if not (sites.match([names[k]]) or is_number(names[k])) and 2 * matched > max(len(others), len(body)):
            corner = k
    if corner is None and not (len(body) == len(names) and {"0", "0.0"} & set(table.cells[0])):
        return None
    if corner is None and all(map(is_number, names)):  # so that an edge list can be square too
        diagonal = {cell.strip("0.") for cell in table.cells.diagonal()}
        if len(diagonal) > 1 or any(len(row.cells) < len(names) for row in body) or len(names) < 3:
            return None
    return rectangle(header, body, source), corner


def _matrix_pairs(table: Table, corner: int | None) -> tuple[list[tuple[str, str]], dict[str, int]]:
    source = table.source
    columns = [k for k in range(len(table.header)) if k != corner]
    across = Sites(table.header[k] for k in columns)
    down = across.names if corner is None else list(table.cells[:, corner])
    found = across.match(down)
    for row, name in enumerate(down):
        if name not in found or name in down[:row]:
            raise table.error(f"{quote(name)} has {'two rows' if name in found else 'no column'}", row)
    columns = [columns[found[name]] for name in down]
    if extra := [name for k, name in enumerate(across.names) if k not in found.values()]:
        source.note(f"left out {listing(extra)}, which has a column but no row")
    weights = np.nan_to_num(read_numbers(_truth_as_numbers(table, columns), columns, "coordinate"))
    np.fill_diagonal(weights, 0)
    joined = weights != 0
    if len(np.unique(weights[joined])) > 1:
        if joined.sum() == len(down) * (len(down) - 1):
            raise source.error("has no zeros, so it holds distances or weights, not neighbours; write 0 or 1")
        source.note("took every entry that is not 0 as an edge, whatever its size")
    if (one_way := np.argwhere(joined & ~joined.T)).size and np.triu(joined).any() and np.tril(joined).any():
        example = " to ".join(quote(down[k]) for k in one_way[0])
        source.note(f"joined {count(len(one_way), 'one-way pair')} both ways, such as {example}")
    pairs = [(down[a], down[b]) for a, b in np.argwhere(joined)]
    return pairs, dict(zip(down, table.lines.tolist(), strict=True))


def _listed_pairs(
    rows: list[Row], sites: Sites, source: Source
) -> tuple[list[tuple[str, str]], dict[str, int]]:
    """Each row's first site with each of its others, and the line where each name first appears."""
    known = sites.match(cell for row in rows for cell in row.cells)
    if not (naming := [k for k, row in enumerate(rows) if known.keys() & row.cells]):
        has = listing(dict.fromkeys(cell for row in rows[:3] for cell in row.cells if cell), 4)
        raise source.error(f"{sites.none_named()}; it has {has}")
    spelt = [k for k in naming if sites.exact.keys() & rows[k].cells]
    if naming[1:] and spelt == naming[1:] and all(sites.names[k] in known for k in known.values()):
        naming = spelt  # "a,b" above A, B and C is a header
    above, body = rows[: naming[0]], rows[naming[0] : naming[-1] + 1]
    if len(above) > 1 or naming[-1] + 1 < len(rows):
        skipped = listing((", ".join(filter(None, row.cells)) for row in above + rows[naming[-1] + 1 :]), 3)
        source.note(f"skipped lines that name no site, above and below the list: {skipped}")
    header = max(reversed(above), key=lambda row: sum(map(bool, row.cells)), default=Row(0, []))
    table = rectangle(header, body, source, ragged=True)
    ends = _site_columns(table, known)
    absent = _absent_edges(table, ends)
    pairs: list[tuple[str, str]] = []
    lines: dict[str, int] = {}
    owner = ""
    for cells, line, is_absent in zip(table.cells[:, ends], table.lines.tolist(), absent, strict=True):
        if owner and not cells[0] and any(cells):
            source.note("took a row with no first site to go on with the site above")
        owner = cells[0] or owner
        names = [name for cell in (owner, *cells[1:]) for name in _names_in(cell, sites, known)]
        for name in names:
            lines.setdefault(name, line)
        pairs += [] if is_absent else [(names[0], name) for name in names[1:]]
    is_even = len(ends) == 3 and not any(table.header) and (table.cells[:, ends] != "").all()
    if is_even and all(map(is_number, lines)) and Graph([], pairs).one_way():
        source.caution(
            "took the third column for neighbours; if it holds weights, add the header from,to,weight"
        )
    return pairs, lines


def _absent_edges(table: Table, ends: list[int]) -> np.ndarray:
    """The rows whose weight is 0, in a list that has one column of weights."""
    table = _truth_as_numbers(table, [k for k in range(len(table.header)) if k not in ends])
    left = {k: table.header[k] or k + 1 for k in range(len(table.header)) if k not in ends}
    columns = [k for k in left if k > ends[0] and table.share(k, is_number) == 1]
    if len(columns) == 1:
        weights = read_numbers(table, columns, "coordinate")[:, 0]
        pairs = {frozenset(pair) for pair in table.cells[:, ends] if pair[0] != pair[1]}
        n = len(frozenset().union(*pairs))
        apart = weights[table.cells[:, ends[0]] != table.cells[:, ends[1]]]
        if n > 3 and 2 * len(pairs) == n * (n - 1) and apart.all() and len(set(apart)) > 1:
            raise table.source.error("lists every pair, so it holds distances or weights, not neighbours")
        if not weights.all():
            table.source.note(f"took the rows with 0 in column {quote(left[columns[0]])} as no edge")
            return weights == 0
    if left:
        table.source.note(f"took every row as an edge, whatever stands in column {listing(left.values())}")
    return np.zeros(len(table.cells), bool)


def _truth_as_numbers(table: Table, columns: list[int]) -> Table:
    cells = table.cells.copy()
    for k in columns:
        cells[:, k] = [_TRUTH.get(cell.lower(), cell) for cell in cells[:, k]]
    return dataclasses.replace(table, cells=cells)


def _names_in(cell: str, sites: Sites, known: dict[str, int]) -> list[str]:
    if cell in known:
        return [cell]
    parts = re.split(r"\s*[,;|]\s*", cell)
    return [] if is_missing(cell) else parts if len(sites.match(parts)) == len(parts) else [cell]


def _site_columns(table: Table, known: dict[str, int]) -> list[int]:
    if len(ends := table.named(_ENDS)) == 2:
        return ends
    columns = list(range(len(table.header)))
    if len(columns) <= 2:
        return columns
    if any(table.header) and not table.header[0] and all(cell.isdecimal() for cell in table.cells[:, 0]):
        columns = columns[1:]  # row numbers
    ends = [
        k for k in columns if table.share(k, known.__contains__) > 0.3 and k not in table.named({"weight"})
    ]
    ends = [
        k for k in ends if k < 2 or not any(map(_FRACTION.fullmatch, set(table.cells[:, k]) - set(known)))
    ]
    if len(ends) < 2:
        return columns[:2]
    # A column of weights can pass for sites that are numbers. Lists of neighbours have one row a site.
    are_numbers = all(name.isdecimal() for name in known)
    is_lists = (
        len(set(table.cells[:, ends[0]])) == len(table.cells) and len(set(table.cells[:, ends[-1]])) > 1
    )
    return ends[:2] if are_numbers and not is_lists else ends
