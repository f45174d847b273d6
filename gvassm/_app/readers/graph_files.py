"""Graphs as spatial software writes them: GAL, GWT, INLA, BayesX, Stata, Matrix Market and BUGS.

Each states how many areas or neighbours it has, so a damaged one is an error, never a smaller graph.
"""

import re
from typing import NamedTuple

from .cells import is_number
from .read_options import FileError, count, quote
from .source import Row, Source

_R_VECTOR = r"(?i)(?<![\w.])[\"`]?{}(?:[._]\w+)?[\"`]?\s*(?:=|<-)\s*(?:as\.\w+\(\s*)?c\s*\(([^()]*)(\)?)"


class Graph(NamedTuple):
    areas: list[str]
    pairs: list[tuple[str, str]]  # as listed, so most edges are here both ways

    def one_way(self) -> list[tuple[str, str]]:
        listed = set(self.pairs)
        return [(a, b) for a, b in self.pairs if (b, a) not in listed]


def numbered(n: int, first: int = 1) -> list[str]:
    return [str(k) for k in range(first, first + n)]


def _is_whole(word: str) -> bool:
    return word.isascii() and word.isdecimal() and len(word) < 19


def bugs_graph(text: str, source: Source) -> Graph | None:
    """The graph of `num = c(...)` and `adj = c(...)`, as BUGS, NIMBLE and spdep's nb2WB have it."""
    text = re.sub(r"#.*", "", text)
    if not re.search(r"(?:=|<-)\s*c\s*\(|\blist\s*\(\s*\w+\s*=", text):
        return None
    sizes, listed = (_r_vector(name, text, source) for name in ("num", "adj"))
    stated = re.search(r"(?i)sumNumNeigh\s*=\s*(\d{1,18})L?\s*[,)]", text)
    for total, name in ((len(listed), "adj"), (int(stated[1]) if stated else sum(sizes), "sumNumNeigh")):
        if total != sum(sizes):
            raise source.error(f"num adds up to {sum(sizes):,} neighbours, but {name} has {total:,}")
    if outside := [k for k in listed if not 1 <= k <= len(sizes)]:
        raise source.error(f"adj has {outside[0]}, but num has areas 1 to {len(sizes)}")
    areas = numbered(len(sizes))
    owners = (area for area, size in zip(areas, sizes, strict=True) for _ in range(size))
    graph = Graph(areas, list(zip(owners, map(str, listed), strict=True)))
    for a, b in graph.one_way()[:1]:
        raise source.error(f"area {a} has {b} as a neighbour, but {b} does not have {a}")
    return graph


def _r_vector(name: str, text: str, source: Source) -> list[int]:
    found = re.findall(_R_VECTOR.format(name), text)
    if len(found) != 1 or not found[0][1]:
        raise source.error(f"looks like a BUGS adjacency list, but has not one whole {name} = c(...)")
    numbers = []
    for item in found[0][0].split(","):
        if number := re.fullmatch(r"(\d{1,9})(?:L|\.0*)?", item.rpartition("=")[2].strip()):
            numbers.append(int(number[1]))
        elif item.strip():
            raise source.error(f"{name} has {quote(item.strip())}, which is not a whole number")
    return numbers


def counted_graph(source: Source) -> Graph | None:
    """The graph of a file that counts its areas, or each area's neighbours. None for any other file."""
    lines = _words(source)
    if not lines:
        return None
    head, body = lines[0].cells, lines[1:]
    if head[0].lower() == "%%matrixmarket":
        return _matrix_market([line for line in lines if not line.cells[0].startswith("%")], source)
    sizes, share = _counted_lines(body)
    by_suffix = source.name.lower().endswith((".gal", ".graph", ".gra"))
    n = _promised_areas(head, body)
    if n is None:
        if share < 0.75 or len(set(sizes)) < 2 or len(sizes) < 3 or all(len(x.cells) == 2 for x in lines):
            return None
        return _records(lines if head[1:] and _is_whole(head[1]) else body, None, source)
    if len(head) > 2 and all(len(line.cells) == 3 for line in body):
        return _weighted_pairs(body, n, source)
    if len(head) < 3 and not by_suffix and _rows_of_areas(lines, len(lines)) is not None:
        return None  # plain lists, whose first row only looks like a header
    try:
        return _records(body, n, source)
    except FileError:
        if len(head) == 1 and (graph := _rows_of_areas(body, n)) is not None:
            return graph
        # "0 49" may also be the first edge of a list.
        is_counted = share > 0.5 and (len(head) == 1 or (len(set(sizes)) > 2 and n > 2))
        if len(head) > 2 or by_suffix or is_counted:
            raise
        return None


def _promised_areas(head: list[str], body: list[Row]) -> int | None:
    """The 49 in a first line such as "49", "0 49" or GeoDa's "0 49 columbus POLYID"."""
    if len(head) == 1:
        return int(head[0]) if _is_whole(head[0]) else None
    if not (body and head[0] in ("0", "1") and _is_whole(head[1])):
        return None
    if len(head) == 2:
        return int(head[1]) if head[0] == "0" and int(head[1]) > 1 else None
    # In an edge list, every row would go on with words.
    has_words = all(len(cells) > 2 and not is_number(cells[2]) for _, cells in body)
    return None if is_number(head[2]) or has_words else int(head[1])


def _words(source: Source) -> list[Row]:
    lines = []
    for line, cells in source.rows:
        words = " ".join(cells).split() if source.delimiter in (" ", "\t") else list(filter(None, cells))
        if words and not words[0].startswith("#"):
            lines.append(Row(line, words))
    return lines


def _counted_lines(lines: list[Row]) -> tuple[list[int], float]:
    """The counts in "area, count, neighbours" on one line or two, and the share of lines that are so."""
    sizes, fitting, k = [], 0, 0
    while k < len(lines):
        words, step = lines[k].cells, 1
        if len(words) > 1 and _is_whole(words[1]):
            size = int(words[1])
            step += len(words) == 2 and k + 1 < len(lines) and len(lines[k + 1].cells) == size
            if step == 2 or len(words) == size + 2:
                sizes.append(size)
                fitting += step
        k += step
    return sizes, fitting / max(len(lines), 1)


def _records(lines: list[Row], n: int | None, source: Source) -> Graph:
    """GAL, INLA and BayesX differ in where their lines break: each is area, count, neighbours."""
    words = [(word, line) for line, cells in lines for word in cells]
    lists: dict[str, list[str]] = {}
    k = 0
    while k < len(words):
        (area, line), size = words[k], words[k + 1][0] if k + 1 < len(words) else ""
        if not _is_whole(size) or (end := k + 2 + int(size)) > len(words):
            raise source.error(f"area {quote(area)} lacks its count of neighbours, or some of them", line)
        if area in lists:
            raise source.error(f"area {quote(area)} comes twice, or a count above it is wrong", line)
        lists[area], k = [word for word, _ in words[k + 2 : end]], end
    if n not in (None, len(lists)) or not lists:
        raise source.error(f"begins by promising {count(n or 0, 'area')}, but lists {len(lists):,}")
    areas, readings = list(lists), []
    for spelt in (areas, numbered(len(areas), 0), numbered(len(areas))):  # BayesX gives positions
        meant = dict(zip(spelt, areas, strict=True))
        if all(other in meant for others in lists.values() for other in others):
            graph = Graph(areas, [(area, meant[other]) for area in areas for other in lists[area]])
            if not graph.one_way():
                return graph
            readings += [graph] if spelt is areas else []
    if not readings:
        area, other = next((a, b) for a in areas for b in lists[a] if b not in lists)
        raise source.error(f"area {quote(area)} has the neighbour {quote(other)}, which is not an area")
    return readings[0]


def _weighted_pairs(lines: list[Row], n: int, source: Source) -> Graph:
    """GWT, whose third column is a distance or a weight, and which leaves out islands."""
    pairs = [(cells[0], cells[1]) for _, cells in lines]
    areas = list(dict.fromkeys(area for pair in pairs for area in pair))
    source.limit(n, 1_000_000, "areas")
    if len(areas) > n:
        raise source.error(f"begins by promising {count(n, 'area')}, but lists {len(areas):,}")
    return Graph(numbered(n) if set(areas) <= set(numbered(n)) else areas, pairs)


def _matrix_market(lines: list[Row], source: Source) -> Graph:
    with source.parsed_as("Matrix Market file"):
        n, _, entries = map(int, lines[0].cells)
        if entries != len(lines) - 1:
            raise source.error(f"begins by promising {entries:,} entries, but lists {len(lines) - 1:,}")
        joined = [line for line in lines[1:] if len(line.cells) == 2 or float(line.cells[2])]
    areas, pairs = _weighted_pairs(joined, n, source)
    return Graph(areas, pairs + [(b, a) for a, b in pairs])  # a symmetric matrix lists one triangle


def _rows_of_areas(lines: list[Row], n: int) -> Graph | None:
    """Stata's forms: each area with its neighbours, or with its row of weights."""
    lists = {cells[0]: cells[1:] for _, cells in lines}
    if not len(lines) == len(lists) == n:
        return None
    if all(len(row) == n for row in lists.values()):
        lists = {a: [b for b, w in zip(lists, row, strict=True) if w.strip("0.")] for a, row in lists.items()}
    graph = Graph(list(lists), [(a, b) for a, others in lists.items() for b in others])
    return None if graph.one_way() else graph
