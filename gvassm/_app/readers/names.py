"""Matching the names in one file to the sites of another."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable

from .cells import fold
from .graph_files import numbered
from .read_options import count, listing, quote
from .source import Source


def _key(name: str) -> str:
    """Undoes what R and spreadsheets do to names: St..Albans, X8336, 7 for 007, and 7.0 for 7."""
    if re.fullmatch(r"\d\.\d+[eE]\+\d\d?|\de\+\d\d", name):  # R writes 100000 as 1e+05
        name = f"{float(name):.1f}"
    if number := re.fullmatch(r"X?(\d{1,30})(?:\.0+)?", name):
        return str(int(number[1]))
    return re.sub(r"^x(?=\d)", "", fold(name)) or name


def first_number(names: list[str]) -> int | None:
    """0 or 1, if the names are just the numbers from there on."""
    return next((first for first in (0, 1) if set(names) == set(numbered(len(names), first))), None)


class Sites:
    """The sites of a panel. A name matches as spelt, or loosely if only one site can be meant."""

    def __init__(self, names: Iterable[object], *, ordered: bool = True) -> None:
        self.ordered = ordered  # whether the file gives the sites an order that a graph could number
        self.names = [str(name) for name in names]
        self.exact = {name: k for k, name in enumerate(self.names)}
        keys = [_key(name) for name in self.names]
        shared = Counter(keys)
        self.loose = {key: k for k, key in enumerate(keys) if shared[key] == 1}

    def __len__(self) -> int:
        return len(self.names)

    def match(self, names: Iterable[str], source: Source | None = None) -> dict[str, int]:
        """The site's position for each name that has one. Loose matches are noted on `source`."""
        distinct = dict.fromkeys(names)
        found = {name: self.exact[name] for name in distinct if name in self.exact}
        loose = {}
        for name in distinct:
            if name in found:
                continue
            k = self.loose.get(_key(name))
            if k is None and " " not in name:  # the last part of a compound key, such as T,NR,AT
                k = self.exact.get(name.rpartition(",")[2])
            if k is None:
                continue
            if self.names[k] not in found or self.names[k].casefold() == name.casefold():
                loose[name] = k
        if loose and source is not None:
            name, k = next(iter(loose.items()))
            example = f"{quote(name)} to {quote(self.names[k])}"
            source.note(f"matched {count(len(loose), 'name')} despite the spelling, such as {example}")
        return found | loose

    def off_by_one(self, names: list[str], source: Source) -> dict[str, int]:
        """The sites' positions, if one file counts from 0 and the other from 1."""
        if len(names) != len(self) or (first := first_number(names)) is None:
            return {}
        found = self.match(numbered(len(self), 1 - first))
        if len(found) < len(self):
            return {}
        source.caution(f"counts its areas from {first} and the data from {1 - first}, so took them in order")
        return {str(int(name) + 2 * first - 1): k for name, k in found.items()}

    def none_named(self) -> str:
        return f"names none of the data's sites ({listing(self.names, 3)})"

    def lacking(
        self, found: dict[str, int], names: Iterable[str], source: Source, keep: str = ""
    ) -> list[int]:
        """The sites that `found` lacks, if --unmatched allows any. `keep` says what keeping them means."""
        lacking = sorted(set(range(len(self))) - set(found.values()))
        if not lacking:
            return []
        sites, choice = listing(self.names[k] for k in lacking), source.use("unmatched")
        if choice == "drop" or (choice == "keep" and keep):
            source.note(f"lacks {sites}, {'left out of the fit' if choice == 'drop' else 'kept ' + keep}")
            return lacking
        unused = [name for name in dict.fromkeys(names) if name not in found]
        close = difflib.get_close_matches(self.names[lacking[0]], unused, 1)
        hint = f" (it has {quote(close[0])})" if close else ""
        if any("--encoding" in note for note in source.log.notes):
            hint += " (a code page was inferred, so check --encoding too)"
        if 2 * len(lacking) > len(self) and len(unused) > len(found):  # the few matches may be chance
            has = f"has {listing(unused, 3)} in their place"
            raise source.error(f"lacks {sites}{hint}, and {has}; name the sites alike in both files")
        also = f", or --unmatched keep to keep them {keep}" if keep else ""
        fix = f"correct the names, or give --unmatched drop to leave those sites out{also}"
        raise source.error(f"lacks {sites}{hint}; {fix}")
