"""One small panel, saved in many ways, must always read the same."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_panel

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("charset_normalizer")

HEADER = "date,Zürich,Saint Gallen"
ROWS = ["2021-01-04,1.5,1200", "2021-01-11,,-3", "2021-01-18,0.25,7"]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
EXPECTED = pd.DataFrame(
    {"Zürich": [1.5, np.nan, 0.25], "Saint Gallen": [1200.0, -3.0, 7.0]},
    pd.date_range("2021-01-04", periods=3, freq="7D"),
)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SHEET = [
    HEADER.split(","),
    [datetime.date(2021, 1, 4), 1.5, 1200],
    [datetime.date(2021, 1, 11), "#N/A", -3],
    [datetime.date(2021, 1, 18), 0.25, "7"],
]
LONG = " / ".join(
    f"{name},{row.split(',')[0]},{row.split(',')[k]}"
    for k, name in ((1, "Zürich"), (2, "Saint Gallen"))
    for row in ROWS
)

# The file, and a phrase of the note that it must give.
FORMS = {
    "bom": (CLEAN.encode("utf-8-sig"), None),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), None),
    "utf-16 with no mark": (CLEAN.encode("utf-16-le"), None),
    "utf-32": (CLEAN.encode("utf-32"), None),
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252, which gives 'Zürich'"),
    "decomposed accents": (CLEAN.replace("ü", "u\u0308"), None),
    "crlf": (CLEAN.replace("\n", "\r\n"), None),
    "cr": (CLEAN.replace("\n", "\r"), None),
    "gzip": (gzip.compress(CLEAN.encode()), None),
    "bzip2": (bz2.compress(CLEAN.encode()), None),
    "xz": (lzma.compress(CLEAN.encode()), None),
    "zip": (zipped(a=CLEAN), None),
    "xlsx": (workbook(a=SHEET), "'#N/A' as missing"),
    "xlsx with a cover": (workbook(about=[["Weekly data"]], b=SHEET), "took sheet 'b'"),
    "xlsx off the corner": (workbook(a=[["Title"], [], *([None, *row] for row in SHEET)]), "title line"),
    "semicolons": (CLEAN.replace(",", ";").replace(".", ","), "decimal commas"),
    "quoted decimal commas": (CLEAN.replace("1.5", '"1,5"').replace("0.25", '"0,25"'), "decimal commas"),
    "sep line": ("sep=|\n" + CLEAN.replace(",", "|"), None),
    "padding": (CLEAN.replace(",", " ,  "), None),
    "trailing separators": (CLEAN.replace("\n", ",,\n") + ",,,,\n", None),
    "trailing separators below the header": ("\n".join([HEADER, *(row + "," for row in ROWS)]), None),
    "thousands": (CLEAN.replace("1200", '"1,200"'), None),
    "thousands with spaces": (CLEAN.replace("1200", "1\u202f200"), None),
    "accountants' minus": (CLEAN.replace("-3", "(3)"), None),
    "typographers' minus": (CLEAN.replace("-3", "\u22123"), None),
    "dash": (CLEAN.replace(",,", ",-,"), "'-' as missing"),
    "customary sentinel": (CLEAN.replace(",,", ",-99.99,"), "'-99.99' as missing"),
    "declared sentinel": ("Missing data are -99.\n" + CLEAN.replace(",,", ",-99.0,"), "'-99.0' as missing"),
    "titles": ("Cases, by week, in two towns\nExported,2024-01-05\n\n" + CLEAN, "2 title lines"),
    "titles with no blank": ("Source,Health office\n" + CLEAN, "1 title line"),
    "comments": ("# a, b, c\n" + CLEAN.replace("\n2021-01-11", "\n# revised\n2021-01-11"), "'# revised'"),
    "group names": (",North,North\n" + CLEAN, "1 title line"),
    "units": (CLEAN.replace("Gallen\n", "Gallen\n(day),(mm),(cm)\n"), "'(day), (mm), (cm)'"),
    "dashes for units": (CLEAN.replace("Gallen\n", "Gallen\n,-,-\n"), "line 2"),
    "empty rows": (CLEAN.replace("\n", "\n\n,,\n"), None),
    "total row and footnote": (CLEAN + "Total,1.75,1204\n\nSource: here\n", "'Total, 1.75, 1204'"),
    "two files end to end": ("\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]), "line 3"),
    "two tables": (CLEAN + "\nOthers\ndate,a,b\n2021-01-04,1,2\n", "first of 2 tables"),
    "descending": ("\n".join([HEADER, *ROWS[::-1]]), "sorted"),
    "exact repeat": (CLEAN + ROWS[1], "1 exact repeat, at line 5"),
    "date last": ("Zürich,Saint Gallen,when / 1.5,1200,2021-01-04 / ,-3,2021-01-11 / .25,7,2021-01-18", None),
    "row numbers": ("\n".join(["," + HEADER, *(f"{k},{row}" for k, row in enumerate(ROWS))]), "'column 1'"),
    "remarks": (
        "\n".join([HEADER + ",remark", *(row + ",ok; checked" for row in ROWS)]),
        "left out 'remark'",
    ),
    "total column": (
        "\n".join([HEADER + ",Total", *map(",".join, zip(ROWS, ("1201.5", "-3", "7.25"), strict=True))]),
        "left out 'Total'",
    ),
    "R table": (
        '"Zürich" "Saint Gallen" / "2021-01-04" 1.5 1200 / "2021-01-11" NA -3 / "2021-01-18" 0.25 7',
        "'NA' as missing",
    ),
    "year and week": ("year,week,Zürich,Saint Gallen / 2021,1,1.5,1200 / 2021,2,,-3 / 2021,3,.25,7", "ISO"),
    "year, month and day": (
        "Year,Month,Day,Zürich,Saint Gallen / 2021,Jan,4,1.5,1200 / 2021,Jan,11,,-3 / 2021,Jan,18,.25,7",
        "joined",
    ),
    "long": ("town,date,rain / " + LONG, "long table"),
    "long with a row absent": ("town,date,rain / " + LONG.replace("Zürich,2021-01-11, / ", ""), "1 pair"),
    "times along the header": (
        "town,2021-01-04,2021-01-11,2021-01-18 / Zürich,1.5,,0.25 / Saint Gallen,1200,-3,7",
        "along the header",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_panel(write, form):
    content, phrase = FORMS[form]
    read = read_panel(write(content))
    assert list(read.values.columns) == list(EXPECTED.columns)
    assert list(read.values.index) == list(EXPECTED.index)
    np.testing.assert_array_equal(read.values, EXPECTED)
    if phrase:
        assert any(phrase in note for note in read.notes), read.notes
    else:
        assert read.notes == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "line 1: has a header but no rows"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged or cut short"),
        (workbook(a=SHEET)[:900], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "archive of 'a', 'b'"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "damaged or password-protected Excel"),
        ("<!DOCTYPE html><p>Not found", "holds HTML"),
        (("éèà" + CLEAN).encode() + b"\xff", "line 5 is not valid utf-8"),
        (CLEAN.replace("1.5", '"1.5'), "line 2: .*quote is never closed"),
        (CLEAN.replace("0.25", "0,25"), "line 4: has 4 fields .* header has 3; is a comma"),
        (CLEAN[:-3], "line 4: has 2 fields"),
        (CLEAN.replace("1.5", "about 2"), "line 2, column 'Zürich': 'about 2' is not a number.*--missing"),
        (CLEAN.replace("1.5", "1e999"), "'1e999' is not a number"),
        (CLEAN.replace("1.5", "<5").replace("0.25", "<5"), "'<5' is not a number"),
        (CLEAN.replace("0.25", '"0,25"'), "'0,25' has another decimal mark than '1.5' at line 2"),
        (CLEAN.replace("1.5", "1.5%"), "'1200' has no percent sign"),
        (CLEAN.replace("Saint Gallen", "Zürich"), "columns 2 and 3 are both named 'Zürich'"),
        (CLEAN.replace("Zürich", ""), "column 2 has numbers but no name"),
        (CLEAN.replace("2021-01-11", ""), "line 3, column 'date': '' is not a time"),
        (CLEAN.replace("2021-01-11", "2021-02-30"), "line 3, column 'date': '2021-02-30' is not a day"),
        (CLEAN.replace("2021-01-04", "first week"), "line 2, column 'date': 'first week' is not a date"),
        (workbook(a=[*SHEET[:3], ["2021-01-18", "=B2*2", 7]]), r"row 4, column 'Zürich': '=B2\*2' is not"),
        ("date,a,b / 2020,5 birds,1 / 2021,6 birds,2", "line 2, column 'a': '5 birds' is not a number"),
        ("week,a / 3,1 / 4,1 / 1,1 / 2,1", "line 4, column 'week': 1 follows 4; add a column 'year'"),
        ("town,2020,2021 / a,1,2 / b,3,x", "line 3, column '2021': 'x' is not a number"),
        ("date,site,low,high / 2020,a,1,2 / 2020,b,3,4", "give --value-column, one of 'low', 'high'"),
    ],
    # Archives hold the time they were made, and parallel workers must agree on the tests' names.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_refusals_name_the_place_and_cause(write, content, message):
    with pytest.raises(FileError, match=f"^data.csv.*{message}") as caught:
        read_panel(write(content))
    assert "\n" not in str(caught.value)


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(FileError, match=r"absent\.csv: cannot be opened"):
        read_panel(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "Genève,Île-de-France,São Tomé"),
        ("cp1250", "Łódź,Wrocław,Białystok,Gdańsk"),
        ("cp1251", "Москва,Казань,Новосибирск"),
        ("cp932", "東京都,大阪府,さいたま市"),
        ("gbk", "北京市,上海市,广东省"),
    ],
)
def test_code_pages(write, encoding, names):
    path = write(f"year,{names}\n2020{',1' * len(names.split(','))}\n".encode(encoding))
    assert ",".join(read_panel(path).values.columns) == names


def test_encoding_option_serves_where_detection_cannot(write):
    path = write("year,Győr\n2020,1\n".encode("cp1250"))
    assert "--encoding" in read_panel(path).notes[0]
    assert list(read_panel(path, ReadOptions(encoding="cp1250")).values.columns) == ["Győr"]


@pytest.mark.parametrize("form", ["wide", "long", "turned", "xlsx"])
def test_names_stay_text(write, form):
    names = ["<script>", "=1+1", "NA", "007", "7", "1e3", "T", "null"]
    content = {
        "wide": " / ".join(["year," + ",".join(names), "2020" + ",1" * 8, "2021" + ",2" * 8]),
        "long": " / ".join(["year,site,n", *(f"{2019 + k},{name},{k}" for k in (1, 2) for name in names)]),
        "turned": " / ".join(["site,2020,2021", *(f"{name},1,2" for name in names)]),
        "xlsx": workbook(a=[["year", *names], [2020, *[1] * 8], [2021, *[2] * 8]]),
    }[form]
    values = read_panel(write(content)).values
    assert values.to_dict("list") == {name: [1.0, 2.0] for name in names}


def test_three_digits_after_a_mark(write):
    path = write("year;a / 2020;1.200 / 2021;980")
    with pytest.raises(FileError, match=r"line 2.* 1\.2 \(--decimal point\) or 1200 \(--decimal comma\)"):
        read_panel(path)
    assert read_panel(path, ReadOptions(decimal="comma")).values["a"].tolist() == [1200, 980]
    assert read_panel(write(workbook(a=[["year", "a"], [2020, 1.234]]))).values["a"].tolist() == [1.234]


def test_a_sentinel_among_like_values_is_a_value(write):
    path = write("year,a / 2020,-99.99 / 2021,-140.5")
    assert read_panel(path).values["a"].tolist() == [-99.99, -140.5]
    assert read_panel(path, ReadOptions(missing=("-99.99",))).values["a"].isna().tolist() == [True, False]


def test_a_first_row_of_numbers(write):
    path = write("8336,8337 / 5,1 / 2,7")
    with pytest.raises(FileError, match=r"--header-line 1 if they are names, or --header-line 0"):
        read_panel(path)
    assert read_panel(path, ReadOptions(header_line=1)).values["8336"].tolist() == [5, 2]
    assert read_panel(path, ReadOptions(header_line=0)).values["1"].tolist() == [8336, 5, 2]
    assert read_panel(write("0.5 1.5 / 2.5 -1")).values.to_numpy().tolist() == [[0.5, 1.5], [2.5, -1]]
    assert read_panel(write("2021-01-04,3 / 2021-01-11,4")).values.to_numpy().tolist() == [[3], [4]]


def test_choosing_sheets_tables_and_columns(write):
    book = write(workbook(a=SHEET, b=[["year", "x", "y"], [2020, 1, 2]]), "book.xlsx")
    assert list(read_panel(f"{book}#b").values.columns) == ["x", "y"]
    assert list(read_panel(book, ReadOptions(sheet="2", skip_column=("X",))).values.columns) == ["y"]
    with pytest.raises(FileError, match="has no sheet 'c'; its sheets are 'a', 'b'"):
        read_panel(book, ReadOptions(sheet="c"))
    with pytest.raises(FileError, match="--time-column 'day' is not one of the columns 'date', 'Zürich'"):
        read_panel(book, ReadOptions(time_column="day"))
    tables = write(FORMS["two tables"][0])
    assert list(read_panel(tables, ReadOptions(table=2)).values.columns) == ["a", "b"]
    with pytest.raises(FileError, match="has 2 tables, so --table 3"):
        read_panel(tables, ReadOptions(table=3))


def test_an_error_in_a_guessed_sheet_names_the_others(write):
    with pytest.raises(FileError, match=r"#about.*took sheet 'about' of 'about', 'b'.*--sheet"):
        read_panel(write(workbook(about=[["Title", "Deaths"], ["Source", "Here"]], b=SHEET)))


def test_sites_with_no_values_do_not_end_the_table(write):
    read = read_panel(write("site,2020,2021 / a,1,2 / b,NA,NA / c,NA,NA / d,3,4 / e,NA,NA"))
    assert list(read.values.columns) == list("abcde")


def test_sites_named_by_two_columns(write):
    rows = ",Chad,15,18,0,1 / ,Mali,17,-4,0,0 / Ontario,Canada,51,-85,2,3 / Quebec,Canada,52,-73,1,1"
    read = read_panel(write("State,Country,Lat,Long,1/22/20,1/23/20 / " + rows))
    assert list(read.values.columns) == ["Chad", "Mali", "Ontario, Canada", "Quebec, Canada"]


def test_tickers_are_not_times_but_clocks_are(write):
    assert read_panel(write("T,DIA / 0.1,0.2 / -0.1,0.5")).values.shape == (2, 2)
    hours = read_panel(write("date,time,a / 2021-01-04,10:00,1 / 2021-01-04,11:00,2")).values.index.hour
    assert list(hours) == [10, 11]


def test_one_column_with_decimal_commas(write):
    assert read_panel(write("r / 1,5 / 2,5 / -1,25")).values["r"].tolist() == [1.5, 2.5, -1.25]
