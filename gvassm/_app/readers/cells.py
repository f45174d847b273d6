"""What a single cell or column name looks like."""

import re
import unicodedata
from functools import lru_cache

MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "missing", "nd", "n.d."}
MISSING |= {"#n/a", "#na", "#nv", ".", "..", "...", ":", "?", "-", "--", "\u2013", "\u2014"}

_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Portuguese, Dutch
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}

# Column names, as `fold` spells them.
CALENDAR_PARTS = {
    "year": {"year", "yr", "jahr", "annee", "ano", "anno", "iso year", "epi year", "mmwr year"},
    "quarter": {"quarter", "qtr", "quartal"},
    "month": {"month", "monat", "mois", "mes"},
    "week": {
        "week",
        "wk",
        "woche",
        "kw",
        "semaine",
        "semana",
        "iso week",
        "epiweek",
        "epi week",
        "mmwr week",
    },
    "day": {"day", "tag", "jour", "dia"},
}
DATE_NAMES = {"date", "dates", "datum", "fecha", "datetime", "timestamp"}
TIME_NAMES = DATE_NAMES.union(
    {"time", "zeit", "period", "time period", "yearmonth", "yyyymm"}, *CALENDAR_PARTS.values()
)
LATITUDE_NAMES = {"latitude", "lat", "decimallatitude", "breite", "latitud"}
LONGITUDE_NAMES = {"longitude", "lon", "long", "lng", "decimallongitude", "lange", "longitud"}

_NUMBER = re.compile(r"[-+\u2212(]?[$€£]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?\s?[%$€£]?\)?")
# Statistical offices mark a value as provisional, estimated and so on. No k, m or g, which scale it.
_FLAGGED = re.compile(
    r"(.*\d)(?: ([bcdefinprsuz]{1,4}|[a-z]{0,3}@[A-Z])| ?([(\[][a-z]{1,3}[)\]]|[*†‡]{1,3}))"
)
_FLAGGED_MISSING = re.compile(r": ?[a-z]{0,4}(@[a-z])?")
_CLOCK = re.compile(
    r"(?:t|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_FILLER = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|de|[年月日]")
_SHAPES = re.compile(r"Ynn|nnY|nnn|Yn|nY|nMY|MnY|YMn|nMn|Mnn|MY|YM|Mn|Y[qwm]n|[qw]nY|nqY|Ywnn")


def fold(name: object) -> str:
    """A name without its case, accents and punctuation."""
    letters = (c for c in unicodedata.normalize("NFKD", str(name)) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or (cell[0] == ":" and bool(_FLAGGED_MISSING.fullmatch(cell.lower())))


def split_flag(cell: str) -> tuple[str, str]:
    """The number and the flag in "86 p". A cell with no flag comes back whole."""
    if cell[-1:].isdecimal() or not (match := _FLAGGED.fullmatch(cell)) or match[2] in MONTHS:
        return cell, ""
    return match[1], match[2] or match[3]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(split_flag(cell)[0]) is not None


def is_date(cell: str) -> bool:
    """Whether a cell is spelt as a date. Bare numbers such as 200906 and 1944.5 do not count."""
    if is_number(cell) and not re.fullmatch(r"\d{1,4}\. ?\d\d?\. ?(\d\d?|\d{4})\.?", cell):
        return False
    return split_date(cell) is not None


@lru_cache(1 << 16)  # a long table repeats its dates and sites
def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def split_date(cell: str) -> tuple[str, list[int], tuple[str | None, ...] | None] | None:
    """A date's shape, its numbers and its clock fields, or None if the cell is no date.

    The shape has a letter for each part: Y is a four-digit year, n a shorter number, M a month's name, and
    q, w and m are the marks in 2024Q1, 2024-W05 and 2024M01.
    """
    if len(text := cell.lower()) > 100:
        return None
    if clock := _CLOCK.search(text):
        text = text[: clock.start()]
    if len(text) > 40 or re.search(r"[^\w\s,./'-]", text):
        return None
    shape, numbers = "", []
    for part in re.findall(r"\d+|[^\W\d_]+", text if text.isascii() else fold(text)):
        if part.isdecimal():
            shape += {1: "n", 2: "n", 4: "Y"}.get(len(part), "?")
            numbers.append(int(part))
        elif part in MONTHS:
            shape += "M"
            numbers.append(MONTHS[part])
        elif not _FILLER.fullmatch(part):
            shape += {"q": "q", "m": "m", "w": "w", "kw": "w", "week": "w"}.get(part, "?")
    return (shape, numbers, clock.groups() if clock else None) if _SHAPES.fullmatch(shape) else None
