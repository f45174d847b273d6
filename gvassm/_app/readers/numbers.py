"""Cells as numbers: decimal marks, thousands separators and missing values."""

import re
import shlex
import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from .cells import is_missing, split_flag
from .read_options import FileError, count, listing, quote
from .table import Table

Kind = Literal["real", "count", "exposure", "coordinate"]

_SENTINELS = (-99.99, -999.0, -999.9, -999.99, -9999.0)
_WITHHELD = "X"  # as the CDC and the US Census mark a value that they do not give
_PLAIN = re.compile(r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?")
_SPELLINGS = {
    name: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"} | dict.fromkeys("%$€£"))


def tidy(cell: str) -> str:
    """A number without its units, with a plain minus sign, plain digits and plain spaces."""
    if _PLAIN.fullmatch(cell):
        return cell
    text = unicodedata.normalize("NFKC", cell).translate(_TIDY).strip()
    return re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)  # as accountants write a loss


def to_float(text: str, decimal: str) -> float | None:
    """The value of a tidy number under one decimal mark, or None if it has none."""
    if not _SPELLINGS[decimal].fullmatch(text):
        return None
    text = text.replace(",", "") if decimal == "point" else text.replace(".", "").replace(",", ".")
    return float(text.replace(" ", "").replace("'", ""))


def read_numbers(table: Table, columns: Sequence[int], kind: Kind = "real") -> np.ndarray:
    """The columns as floats, (rows, columns), with NaN where a value is missing."""
    return _Numbers(table, columns, kind).read()


class _Numbers:
    """Works on each distinct spelling once."""

    def __init__(self, table: Table, columns: Sequence[int], kind: Kind) -> None:
        self.table, self.columns, self.kind, self.source = table, list(columns), kind, table.source
        codes, self.cells = pd.factorize(table.cells[:, self.columns].ravel())
        self.codes = codes.reshape(len(table.cells), len(self.columns))

    def error(self, k: int, text: str) -> FileError:
        row, column = np.argwhere(self.codes == k)[0]
        return self.table.error(f"{quote(self.cells[k])} {text}", row, self.columns[column])

    def place(self, k: int) -> str:
        return self.table.place(np.argwhere(self.codes == k)[0, 0])

    def read(self) -> np.ndarray:
        extra = {marker.strip().lower() for marker in self.source.options.missing}
        present = [k for k, cell in enumerate(self.cells) if not (is_missing(cell) or cell.lower() in extra)]
        parts = {k: split_flag(self.cells[k]) for k in present if self.cells[k] != _WITHHELD}
        texts = {k: tidy(number) for k, (number, _) in parts.items()}
        decimal = self.decimal_mark(texts)
        values = np.full(len(self.cells), np.nan)
        for k, text in texts.items():
            values[k] = np.inf if (value := to_float(text, decimal)) is None else value
        self.check_spelling(np.flatnonzero(np.isinf(values)))
        self.mark_used(values, decimal)
        values[np.isin(values, self.sentinels(values, decimal))] = np.nan
        if flagged := [k for k, (_, flag) in parts.items() if flag]:
            flags = listing(dict.fromkeys(parts[k][1] for k in flagged))
            example = f"{quote(self.cells[flagged[0]])} is {values[flagged[0]]:g}"
            cells = count(int(np.isin(self.codes, flagged).sum()), "value")
            self.source.note(f"kept {cells} with the flags {flags}: {example}")
        self.check_percent(values)
        self.check_range(values)
        if markers := [k for k in np.flatnonzero(np.isnan(values)) if self.cells[k]]:
            cells = count(int(np.isin(self.codes, markers).sum()), "cell")
            self.source.note(f"read {listing(self.cells[markers])} as missing, in {cells}")
        return values[self.codes]

    def elsewhere(self, wrong: np.ndarray) -> str:
        """The other cells and columns that have the same fault as the first."""
        cells = np.isin(self.codes, wrong)
        if cells.sum() == 1:
            return ""
        names = (self.table.header[self.columns[k]] for k in np.flatnonzero(cells.any(axis=0)))
        return (
            f" ({count(int(cells.sum()), 'such cell')} in {listing(names, 20)}: {listing(self.cells[wrong])})"
        )

    def check_spelling(self, wrong: np.ndarray) -> None:
        if len(wrong):
            cell = self.cells[wrong[0]]
            if any(map(str.isdecimal, cell)) and not cell.startswith("#"):
                fix = "write it as one, since --missing would discard what it says"
            else:
                fix = f"correct it, or give --missing {quote(cell)} if it stands for no value"
            raise self.error(wrong[0], f"is not a number{self.elsewhere(wrong)}; {fix}")

    def mark_used(self, values: np.ndarray, decimal: str) -> None:
        for marker in self.source.options.missing:
            number = to_float(marker, "point" if "." in marker else decimal)
            if marker.strip().lower() in map(str.lower, self.cells) or (values == number).any():
                self.source.log.used.add(f"missing {marker}")

    def decimal_mark(self, texts: dict[int, str]) -> str:
        """The mark that the cells prove; failing that, the option; an error if it matters and is open."""
        proof: dict[str, int] = {}
        doubt = None
        for k, text in texts.items():
            if "." in text or "," in text:
                fits = [name for name, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
                if len(fits) == 1:
                    proof.setdefault(fits[0], k)
                elif fits and doubt is None:
                    doubt = k
        if len(proof) == 2:
            first, second = sorted(proof.values())
            other = f"{quote(self.cells[first])} at {self.place(first)}"
            raise self.error(second, f"has another decimal mark than {other}; write them alike")
        given = self.source.options.decimal
        if proof:
            ((decimal, k),) = proof.items()
            self.source.settled["decimal"] = decimal
            if decimal != (given or "point"):
                self.source.note(f"read decimal {decimal}s, as in {quote(self.cells[k])} at {self.place(k)}")
            return decimal
        if doubt is None:
            return "point"
        mark = "point" if "." in texts[doubt] else "comma"
        if self.kind == "coordinate":
            return mark
        if given := self.source.use("decimal"):
            self.source.note(f"read {quote(self.cells[doubt])} as {to_float(texts[doubt], given):g}")
            return given
        if self.source.delimiter in (",", " ") and self.kind != ("real" if mark == "comma" else "count"):
            if mark == "comma":
                self.source.note(f"read the comma in {quote(self.cells[doubt])} as a thousands separator")
            return "point"
        readings = (f"{to_float(texts[doubt], name):g} (--decimal {name})" for name in _SPELLINGS)
        raise self.error(doubt, f"could be {' or '.join(readings)}")

    def sentinels(self, values: np.ndarray, decimal: str) -> list[float]:
        """Numbers that stand for missing: by option, by the title lines, or by custom if far out."""
        declared = " ".join(re.findall(r"(?i)missing.*", self.table.titles))
        texts = [*self.source.options.missing, *re.findall(r"(?<!\w)-9[9.]*9", declared)]
        found = [to_float(text, "point" if "." in text else decimal) for text in texts]
        if self.kind != "coordinate":
            lowest = np.nanmin(values[~np.isin(values, _SENTINELS)], initial=0.0)
            found += [sentinel for sentinel in _SENTINELS if sentinel < 1.5 * lowest]
        return [value for value in found if value is not None]

    def check_percent(self, values: np.ndarray) -> None:
        percent = np.array(["%" in cell for cell in self.cells], bool)
        if not percent.any():
            return
        first = int(percent.argmax())
        if self.kind == "count":
            raise self.error(first, "is a percentage, not a count")
        if (bare := ~percent & (np.abs(values) > 0)).any():
            other = f"{quote(self.cells[first])} at {self.place(first)}"
            raise self.error(int(bare.argmax()), f"has no percent sign, unlike {other}; write them alike")
        self.source.note(f"read percentages as they stand: {quote(self.cells[first])} is {values[first]:g}")

    def check_range(self, values: np.ndarray) -> None:
        if self.kind in ("count", "exposure") and (values < 0).any():
            wrong = np.flatnonzero(values < 0)
            markers = " ".join(f"--missing={shlex.quote(cell)}" for cell in self.cells[wrong[:200]])
            fix = f"if it corrects an earlier count or marks a missing value, give {markers}"
            raise self.error(wrong[0], f"is negative{self.elsewhere(wrong)}; {fix}")
        if self.kind == "count" and len(wrong := np.flatnonzero(values % 1 > 0)):
            raise self.error(wrong[0], f"is not a whole number{self.elsewhere(wrong)}, so it is not a count")
