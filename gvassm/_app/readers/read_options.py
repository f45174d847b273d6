"""The choices that settle what a file leaves open, and the error that names them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any


class FileError(ValueError):
    """A file cannot be read as asked. The message is one line: the place, the cause and what settles it."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))


def _option(help: str, *, type: type = str, choices: tuple[str, ...] = (), flag: str | None = None) -> Any:
    metadata = {"help": help, "type": type, "choices": choices, "flag": flag, "multiple": False}
    return dataclasses.field(default=None, metadata=metadata)


def _repeatable(help: str) -> Any:
    metadata = {"help": help, "type": str, "choices": (), "flag": None, "multiple": True}
    return dataclasses.field(default=(), metadata=metadata)


@dataclass(frozen=True)
class ReadOptions:
    """One field for each command-line option; None or () means that it was not given.

    `ReadOptions.flag(name)` is a field's spelling on the command line, which is the one that messages use.
    Each field's `metadata` holds its `help`, `type`, `choices` and `multiple`, so a command can declare them
    all in a loop over `dataclasses.fields(ReadOptions)`. A bad value raises `FileError`.
    """

    start: str | None = _option("First time to keep, such as 2009-06 or 1998.", flag="--from")
    end: str | None = _option("Last time to keep; a month or a year is kept whole.", flag="--to")

    cumulative: bool | None = _option("The file holds running totals: fit their differences.", type=bool)
    prices: bool | None = _option("The file holds prices: fit their log returns, in percent.", type=bool)
    blank: str | None = _option("What an empty cell means.", choices=("missing", "zero"))
    where: tuple[str, ...] = _repeatable("Keep only the rows with COLUMN=VALUE.")

    sheet: str | None = _option("Sheet of the data workbook, by name or number.")
    table: int | None = _option("Which of several tables in the data file, from 1.", type=int)
    header_line: int | None = _option("Line of the data file's column names; 0 if it has none.", type=int)
    delimiter: str | None = _option("Field separator of the data file: one character, 'tab' or 'space'.")
    encoding: str | None = _option("Encoding of files that are not Unicode, such as cp1250.")
    decimal: str | None = _option("Decimal mark, where a file leaves it open.", choices=("point", "comma"))
    date_order: str | None = _option(
        "How to read 01/02/03, where a file leaves it open.",
        choices=("day-first", "month-first", "year-first"),
    )
    weeks: str | None = _option("Calendar of numbered weeks; the CDC's is mmwr.", choices=("iso", "mmwr"))
    missing: tuple[str, ...] = _repeatable("A further text or number that marks a missing value.")

    time_column: str | None = _option("Column of times; 'year,week' joins two; 'none' numbers the rows.")
    site_column: str | None = _option("Column that names the site or series; 'county,state' joins two.")
    value_column: str | None = _option("Column of the counts or returns in a long table.")
    exposure_column: str | None = _option("Column of exposures, in the exposure file or else the counts.")
    latitude_column: str | None = _option("Column of latitudes, or of y.")
    longitude_column: str | None = _option("Column of longitudes, or of x.")
    skip_column: tuple[str, ...] = _repeatable("A column or a series to leave out; 'a,b' names two.")

    repeats: str | None = _option(
        "What to do with rows for the same time and site.", choices=("first", "last", "sum", "mean")
    )
    gaps: str | None = _option(
        "Insert skipped times as missing or as 0, or take the rows as consecutive.",
        choices=("missing", "zero", "ignore"),
    )
    absent: str | None = _option(
        "What a site with no row at some time means in a long table.", choices=("missing", "zero")
    )
    unmatched: str | None = _option(
        "Drop the sites that another file lacks, or keep them where the model can.", choices=("drop", "keep")
    )
    cell_size: float | None = _option("Add up sites in square cells of this side.", type=float)
    nearest: int | None = _option("Join each site to this many nearest sites (4 if not a grid).", type=int)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, flag, choices = getattr(self, field.name), self.flag(field.name), field.metadata["choices"]
            if field.metadata["multiple"]:
                value = (value,) if isinstance(value, str) else tuple(map(str, value or ()))
            elif value is not None:
                try:
                    value = field.metadata["type"](value)
                except (TypeError, ValueError):
                    raise FileError(f"{flag} must be a number, not {value!r}") from None
                if choices and value not in choices:
                    raise FileError(f"{flag} must be one of {', '.join(choices)}, not {value!r}")
            object.__setattr__(self, field.name, None if value is False else value)
        if self.prices and (self.cumulative or "zero" in (self.blank, self.absent, self.gaps)):
            raise FileError(
                "--prices does not go with --cumulative, --blank zero, --absent zero or --gaps zero"
            )
        for condition in self.where:
            if "=" not in condition[1:]:
                raise FileError(f"--where must be COLUMN=VALUE, not {condition!r}")
        for name in ("table", "nearest", "cell_size"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise FileError(f"{self.flag(name)} must be positive, not {value}")
        if self.delimiter not in (None, "tab", "space") and len(self.delimiter or "") != 1:
            raise FileError(f"--delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}")
        try:
            b"text".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, UnicodeError):
            raise FileError(f"--encoding {self.encoding!r} is unknown; try cp1252 or shift_jis") from None

    @classmethod
    def flag(cls, name: str) -> str:
        """The command-line spelling of a field: "--from" for `start`, "--cell-size" for `cell_size`."""
        return cls.__dataclass_fields__[name].metadata["flag"] or "--" + name.replace("_", "-")

    def to_dict(self) -> dict[str, Any]:
        """The options that were given, as JSON data."""
        given = {name: value for name, value in vars(self).items() if value not in (None, ())}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}

    @classmethod
    def from_dict(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """The inverse of `to_dict`."""
        if unknown := given.keys() - cls.__dataclass_fields__.keys():
            raise FileError(f"unknown reading options: {listing(sorted(unknown))}")
        return cls(**given)

    def overridden_by(self, other: "ReadOptions") -> "ReadOptions":
        """These options, with those that `other` gives in their place."""
        return dataclasses.replace(self, **other.to_dict())

    def for_other_files(self) -> "ReadOptions":
        """Without the options that describe the layout of the data file alone."""
        return dataclasses.replace(
            self, start=None, end=None, sheet=None, table=None, header_line=None, delimiter=None
        )


def quote(text: object) -> str:
    """A cell or a name as messages show it: quoted, on one line, and short."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Iterable[object], most: int = 6) -> str:
    names = list(names)
    shown = ", ".join(map(quote, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
