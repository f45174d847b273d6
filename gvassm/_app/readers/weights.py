"""A portfolio's weights: a row for each series that it holds, or one row under their names."""

import dataclasses

import numpy as np
import pandas as pd

from .attributes import companion_table, site_column
from .cells import fold, is_number
from .names import Sites
from .numbers import read_numbers
from .read_options import ReadOptions, listing, quote
from .source import FilePath, Log
from .table import TOTAL_NAMES, Table

_WEIGHT_WORDS = {"weight", "weights", "allocation", "gewicht", "poids", "peso"}
ROUNDING_OF_WEIGHTS = 0.02  # in their sum
_MOST_LEVERAGE = 20  # weights whose sizes add up to more are amounts of money


def read_weights(path: FilePath, series: pd.Index, options: ReadOptions, log: Log) -> np.ndarray:
    """(p,), with zero for each series that the file does not name. Raises `FileError`."""
    sites = Sites(series)
    table = companion_table(path, sites, dataclasses.replace(options, decimal=None, where=()), log)
    source, (names, cells, values) = table.source, _entries(table, sites)
    found = sites.match(names, source)
    held = np.array([name in found or (bool(name) and fold(name) not in TOTAL_NAMES) for name in names])
    names, cells, values = np.array(names, object)[held], cells[held], values[held]
    if unknown := [name for name in names if name not in found]:
        raise source.error(f"holds {listing(unknown)}, which the returns lack; they are {listing(series)}")
    places = pd.Index([found[name] for name in names])
    for name in names[places.duplicated()][:1]:
        raise source.error(f"names {quote(name)} twice; add its weights up")
    for name in names[np.isnan(values)][:1]:
        raise source.error(f"has no weight for {quote(name)}; write 0 if it is not held")
    if not values.any():
        raise source.error("has no weight other than 0")

    in_percent = np.array(["%" in cell for cell in cells])
    if not in_percent.any() and abs(values.sum() / 100 - 1) < ROUNDING_OF_WEIGHTS:
        in_percent[:] = True
        source.note("took the weights as percentages, since they add up to 100")
    weights = np.zeros(len(sites))
    weights[places] = np.where(in_percent, values / 100, values)
    if len(places) < len(sites):
        source.note(f"gave no weight to {listing(series.delete(places))}")
    is_money = np.abs(weights).sum() > _MOST_LEVERAGE
    if is_money and options.prices:
        source.note(
            f"took the weights as amounts of money, {weights.sum():,.6g} in all, so the portfolio's "
            "volatility and losses are in money too"
        )
        return weights / 100  # The returns are in percent.
    if abs(weights.sum() - 1) > ROUNDING_OF_WEIGHTS:
        source.note(f"the weights add up to {weights.sum():,.6g}, not 1, and are used as they are")
    if is_money:
        source.note(
            "if the weights are money and the returns are in percent, divide the portfolio's volatility and "
            "losses by 100 to have them in money"
        )
    return weights


def _numbers(table: Table, columns: list[int]) -> np.ndarray:
    """Percent signs are dealt with here, so the note that other files get of them would be untrue."""
    bare = np.char.strip(np.char.replace(table.cells.astype(str), "%", "")).astype(object)
    return read_numbers(dataclasses.replace(table, cells=bare), columns)


def _entries(table: Table, sites: Sites) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, and each one's cell and number."""
    column = site_column(table, sites)
    if column is None:
        raise table.source.error(f"{sites.none_named()}; it begins {listing(table.header, 4)}")
    if not sites.match(table.cells[:, column]) and not any(map(is_number, table.header[column + 1 :][:1])):
        if len(table.cells) != 1:
            raise table.source.error(
                f"has {len(table.cells):,} rows under the series' names; give one of weights"
            )
        named = [
            k for k, name in enumerate(table.header) if sites.match([name]) or is_number(table.cells[0, k])
        ]
        return [table.header[k] for k in named], table.cells[0, named], _numbers(table, named)[0]
    if sites.match([table.header[column]]) or any(map(is_number, table.header)):
        table = table.without_header()
    numeric = [
        k for k, name in enumerate(table.header) if k != column and name and table.share(k, is_number) > 0
    ]
    likely = [k for k in numeric if _WEIGHT_WORDS & set(fold(table.header[k]).split())] or numeric
    if len(likely) != 1:
        raise table.source.error(
            f"needs one column of numbers, or one named 'weight', among {listing(table.header)}"
        )
    return list(table.cells[:, column]), table.cells[:, likely[0]], _numbers(table, likely)[:, 0]
