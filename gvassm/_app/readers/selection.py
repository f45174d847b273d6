"""The part of a table that is wanted: the rows that --where names, and one field of several."""

import dataclasses
import re

import numpy as np

from .read_options import count, listing, quote
from .table import Table


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(?<![^\W_])(?:{pattern})(?![^\W_])")


_CLOSING = (_word(r"adj(?:usted)?[ ._]*close|adjusted"), _word(r"close(?:/last)?|closing(?: price)?"))
_LATEST = _word("price|last")
_DAY_RANGE = _word("open|high|low")
_OTHER_FIELDS = _word(
    "open|high|low|close|adjusted|volume|vol|change|dividends?|splits|capital gains|vwap|turnover|repaired"
)


def select_rows(table: Table, *, strict: bool = True) -> Table:
    """The rows that --where names. Unless `strict`, a column that the table lacks is passed over."""
    source = table.source
    wanted: dict[int, list[str]] = {}
    for condition in source.options.where:
        name, _, value = (text.strip() for text in condition.partition("="))
        if (strict or table.find(name) is not None) and (k := table.column("where", name)) is not None:
            wanted.setdefault(k, []).append(value)
    for k, values in wanted.items():
        present = dict.fromkeys(table.cells[:, k])
        if absent := [value for value in values if value not in present]:
            problem = f"no row has {quote(absent[0])} in {quote(table.header[k])}"
            raise source.error(f"{problem}, which --where asks for; it has {listing(present, 12)}")
        keep = np.array([cell in values for cell in table.cells[:, k]])
        rows = f"{keep.sum():,} of {count(len(keep), 'row')}"
        source.note(f"kept {rows}, where {quote(table.header[k])} is {listing(values)}")
        table = table.take(keep)
    return table


def select_field(table: Table) -> Table:
    """Of columns such as "Close, IBM" and "Volume, IBM", those of one field, under their series' names."""
    source, header = table.source, table.header
    asked = source.options.value_column
    if asked is not None and table.find(asked) is None and (table.stacked or source.options.prices):
        field = re.compile(rf"(?:^|(?<=, )){re.escape(asked)}(?=, |$)")  # a whole level of the header
        if not _columns(field, header):
            field = _word(re.escape(asked))
        if not (chosen := _columns(field, header)):
            return table
        others = [k for k, name in enumerate(header) if k and (table.stacked or _OTHER_FIELDS.search(name))]
        source.options = dataclasses.replace(source.options, value_column=None)
        source.settled["value_column"] = asked
    elif asked is None and (table.stacked or source.options.prices):
        adjusted, closing = (_columns(pattern, header) for pattern in _CLOSING)
        closing = sorted(set(closing) - set(adjusted))
        # A download that failed leaves an adjusted column for that series alone.
        field, chosen = (_CLOSING[0], adjusted) if len(adjusted) >= len(closing) else (_CLOSING[1], closing)
        if not chosen and len(_columns(_DAY_RANGE, header)) > 2:
            field, chosen = _LATEST, _columns(_LATEST, header)
        others = _columns(_OTHER_FIELDS, header)
        if 2 * len({*others, *chosen}) < len(header) - 1 and not any(field.fullmatch(x) for x in header):
            return table  # a company with such a word in its name
    else:
        return table
    if not chosen:
        return table
    names = list(header)
    for k in chosen:
        names[k] = field.sub("", header[k], 1).strip(" ,._'()") or header[k]
    left_out = set(others) - set(chosen)
    if left_out:
        taken = listing((header[k] for k in chosen), 3)
        rest = count(len(left_out), "other column")
        source.note(f"took {taken}, and left out {rest}; --value-column names another field")
    keep = [k for k in range(len(header)) if k not in left_out]
    return dataclasses.replace(table, header=[names[k] for k in keep], cells=table.cells[:, keep])


def _columns(pattern: re.Pattern[str], header: list[str]) -> list[int]:
    return [k for k, name in enumerate(header) if pattern.search(name)]
