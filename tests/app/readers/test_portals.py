"""Tables as data portals lay them out, with invented names and numbers."""

import numpy as np
import pandas as pd
import pytest

from gvassm._app.readers import FileError, ReadOptions, read_counts, read_new_rows, read_panel

nan = np.nan
WEEKS = list(pd.to_datetime(["2021-01-04", "2021-01-11"]))
KEYED = "freq,sex,geo\\TIME_PERIOD|2021-W01 |2021-W02 |2021-W99 / W,T,AT|15 ep|: c|7 / W,T,BE|0 |86 p|: "
BY_SEX = KEYED + " / W,F,AT|1|2|: / W,F,BE|3|4|:"
STAMPED = "LAST UPDATE,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG / " + " / ".join(
    f"23/01/24 23:00:00,{row}"
    for row in (
        "T,AT,2021-W01,15,p",
        "T,AT,2021-W02,,",
        "T,BE,2021-W01,0,",
        "T,BE,2021-W02,86,",
        "F,AT,2021-W01,7,",
    )
)
# The file, and its options.
TABLES = {
    "flags and a compound key": (KEYED.replace("|", "\t"), {}),
    "a key that needs --where": (BY_SEX.replace("|", "\t"), {"where": ("sex=T",)}),
    "a long table with a stamp": (STAMPED, {"where": ("sex=T",)}),
    "a data set's name beside the sites": (
        STAMPED.replace("sex", "STRUCTURE_NAME").rpartition(" / ")[0],
        {},
    ),
    "totals first": (
        "Week;Land / ;Gesamt;AT;BE / Gesamt;101;15;86 / 2021-KW01;15;15;0 / 2021-KW02;86;;86",
        {},
    ),
    "week 99 in a column": ("year,week,AT,BE / 2021,1,15,0 / 2021,2,X,86* / 2021,99,3,3", {}),
    "flags in columns of their own": (
        "Sex,Total /  / TIME,2021-W01,,2021-W02, / GEO (Labels),,,, / AT,15,p,:, / BE,0,,86,p",
        {},
    ),
    "a quoted key": ('"sex,geo",2021W01,2021W02 / "T,AT",15,: / "T,BE",0,86 @C', {}),
    "codes beside row numbers": (",date,AT,BE / 0,Transform:,5,2 / 1,2021-01-04,15,0 / 2,2021-01-11,,86", {}),
    "rows of codes": ("date,AT,BE / factors,1,0 / Transform:,5,2 / 2021-01-04,15,0 / 2021-01-11,,86", {}),
    "a site left out of a long table": (
        "date,site,n / 2021-01-04,AT,15 / 2021-01-04,BE,0 / 2021-01-04,EU,15 / 2021-01-11,BE,86",
        {"skip_column": ("EU",)},
    ),
}


@pytest.mark.parametrize("form", TABLES)
def test_same_panel(write, form):
    text, options = TABLES[form]
    values = read_panel(write(text), ReadOptions(**options)).values
    assert (list(values.columns), list(values.index)) == (["AT", "BE"], WEEKS)
    np.testing.assert_array_equal(values, [[15, 0], [nan, 86]])


def test_what_is_left_out_or_counted_twice_is_said(write):
    assert "1 number whose time is unknown" in read_panel(write(KEYED)).cautions[0]
    with pytest.raises(FileError, match=r"names none.*Also.*--where sex=VALUE"):
        read_counts(write(BY_SEX), neighbours=write("AT,BE", "graph.csv"))
    with pytest.raises(FileError, match=r"they differ in 'sex'.*--where sex=T"):
        read_panel(write(STAMPED))
    with pytest.raises(FileError, match="no row has 'M' in 'sex'"):
        read_panel(write(STAMPED), ReadOptions(where=("sex=M",)))


def test_decimal_commas_are_no_compound_key(write):
    assert read_panel(write("Rate,%;year / 1,5;2020 / 2,25;2021")).values["Rate,%"].tolist() == [1.5, 2.25]


def test_whole_keys_still_name_the_sites(write):
    assert read_counts(write(KEYED), neighbours=write("W,T,AT;W,T,BE", "graph.csv")).edges.tolist() == [
        [0, 1]
    ]
    previous = pd.DataFrame(1.0, [WEEKS[0] - pd.Timedelta(days=7)], ["W,T,AT", "W,T,BE"])
    assert read_new_rows(write(KEYED), previous).values["W,T,BE"].tolist() == [0, 86]


def test_week_numbers_across_a_sparse_table(write):
    path = write("Kreis;Meldewoche / ;01;02;03;04 / LK A;;;; / LK B;;1;; / LK C;2;;; / LK D;;;;")
    values = read_panel(path, ReadOptions(blank="zero")).values
    assert (list(values.index), values.sum().to_dict()) == (
        [1, 2, 3, 4],
        {"LK A": 0, "LK B": 1, "LK C": 2, "LK D": 0},
    )


def test_counties_of_one_name_in_two_states(write):
    head = "date,county,state,fips,cases,deaths / "
    rows = [
        "2021-01-04,Lee,Ohio,1,5,0",
        "2021-01-04,Lee,Utah,2,6,0",
        "2021-01-04,Ada,Utah,3,7,0",
        "2021-01-04,Unknown,Utah,,1,0",
    ]
    first = read_panel(path := write(head + " / ".join(rows)))
    assert list(first.values.columns) == ["Lee, Ohio", "Lee, Utah", "Ada, Utah", "Unknown, Utah"]
    assert read_panel(path, ReadOptions(site_column="state", repeats="sum")).values.to_numpy().tolist() == [
        [5, 14]
    ]
    assert list(read_panel(path, ReadOptions(site_column="fips", unmatched="drop")).values) == ["1", "2", "3"]
    new = read_new_rows(write(head + "2021-01-11,Lee,Utah,2,9,0"), first.values, first.options)
    np.testing.assert_array_equal(new.values, [[nan, 9, nan, nan]])


PLACED = "State,Country,Lat,Long_,Population,1/22/20,1/23/20 / ,Chad,15,18,50,0,1 / "
PLACED += "East,Mali,17,-4,60,2,3 / West,Mali,16,-9,70,4,4"


def test_coordinates_and_exposure_beside_the_dates(write):
    path = write(PLACED + " / ,Ship,0,0,5,1,1 / Abroad,Mali,,,5,1,1")
    with pytest.raises(FileError, match=r"no coordinates.* 'Ship', 'Abroad, Mali'.*--unmatched drop"):
        read_counts(path)
    read = read_counts(path, ReadOptions(unmatched="drop", exposure_column="Population", cumulative=True))
    assert read.values.to_dict("list") == {"Chad": [0, 1], "East, Mali": [2, 1], "West, Mali": [4, 0]}
    assert (read.coordinates.tolist(), read.geographic) == ([[18, 15], [-4, 17], [-9, 16]], True)
    assert read.exposure.to_numpy().tolist() == [[50, 60, 70]] * 2


def test_adding_up_the_rows_of_one_site(write):
    read = read_panel(write(PLACED), ReadOptions(site_column="Country", repeats="sum"))
    assert read.values.to_dict("list") == {"Chad": [0, 1], "Mali": [6, 7]}


def test_mmwr_weeks(write):
    path = write("YEAR,WEEK,A / 2017,52,1 / 2018,1,2")
    assert any("--weeks mmwr" in note for note in read_panel(path).notes)
    assert read_panel(path, ReadOptions(weeks="mmwr", start="2018-W01")).values.to_dict()["A"] == {
        pd.Timestamp("2017-12-31"): 2
    }
    sundays = read_panel(path, ReadOptions(weeks="mmwr")).values
    assert list(read_new_rows(write("week,A / 201802,3"), sundays).values.index) == [
        pd.Timestamp("2018-01-07")
    ]
    assert "--weeks mmwr" in read_panel(write("YEAR,WEEK,ILITOTAL / 2017,52,1 / 2018,1,2")).cautions[0]


@pytest.mark.parametrize(
    "option",
    [
        {"absent": "zero"},
        {"blank": "zero"},
        {"gaps": "missing"},
        {"repeats": "sum"},
        {"missing": ("-99",)},
        {"decimal": "comma"},
        {"date_order": "day-first"},
        {"encoding": "cp1250"},
        {"weeks": "mmwr"},
        {"unmatched": "drop"},
        {"nearest": 2},
        {"latitude_column": "A"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_with_no_effect_says_so(write, option):
    graph = write("A,B", "graph.csv")
    notes = read_counts(
        write("year,A,B / 2020,1,2 / 2021,3,0"), ReadOptions(**option), neighbours=graph
    ).notes
    assert notes[-1].startswith(ReadOptions.flag(next(iter(option))))
    assert "has no effect" in notes[-1]


def test_options_with_an_effect_do_not(write):
    text = "date;site;n / 01/02/2020;Ä;1.200 / 01/02/2020;B; / 02/02/2020;B;-99 / "
    text += "03/02/2020;B;1 / 03/02/2020;B;2 / 05/02/2020;B;2"
    options = {"absent": "zero", "blank": "zero", "gaps": "missing", "repeats": "sum", "missing": ("-99",)}
    options |= {"decimal": "comma", "date_order": "day-first", "encoding": "cp1252", "delimiter": ";"}
    notes = read_panel(write(text.replace(" / ", "\n").encode("cp1252")), ReadOptions(**options)).notes
    assert not [note for note in notes if "no effect" in note]


@pytest.mark.parametrize(
    ("text", "message", "never"),
    [
        (
            "year,site,count / 2020,A, / 2020,B, / 2021,A, / 2021,B,",
            "only missing values in 'count'",
            "--repeats",
        ),
        (
            "year,area,n / 2020,11, / 2020,12, / 2021,11, / 2021,12,",
            "only missing values in 'n'",
            "--repeats",
        ),
        ("year,A,B / 2020,1,<5 / 2021,5 k,2", "2 such cells in 'A', 'B': '<5', '5 k'", "give --missing"),
    ],
)
def test_no_advice_loses_data(write, text, message, never):
    with pytest.raises(FileError, match=message) as caught:
        read_panel(write(text))
    assert never not in str(caught.value)


STAND_INS = [  # the file, its one option, and its shape, first time and sum
    ("cumulative_long.csv", {"cumulative": True}, (14, 6), "2021-03-01", 341),
    ("cumulative_dates_across.csv", {"cumulative": True}, (14, 6), "2021-03-01", 341),
    ("blank_is_zero_utf16.csv", {"blank": "zero"}, (12, 6), "1", 67),
    ("table_and_leaflet.zip", {"blank": "zero"}, (12, 6), "1", 67),
    ("flags.tsv", {}, (8, 6), "2021-01-04", 4229),
    ("flags_week99.tsv", {}, (8, 6), "2021-01-04", 4229),
    ("three_header_rows.csv", {"prices": True}, (14, 3), "2022-05-03", -6.17383),
    ("prices_newest_first.csv", {"prices": True}, (14, 3), "2022-05-03", -6.17383),
    ("code_row.csv", {}, (14, 3), "2001-01-01", 4179.89),
    ("us_weeks.csv", {"weeks": "mmwr"}, (8, 6), "2017-12-03", 1439),
]


@pytest.mark.parametrize(
    ("name", "option", "shape", "start", "total"), STAND_INS, ids=[x[0] for x in STAND_INS]
)
def test_stand_ins(shared, name, option, shape, start, total):
    def read(**options):
        if shape[1] == 3:
            return read_panel(shared / "files" / name, ReadOptions(**options), returns=True)
        graph = None if "across" in name else shared / "files/edges.csv"
        return read_counts(shared / "files" / name, ReadOptions(**options), neighbours=graph)

    values = read(**option).values
    assert (values.shape, str(values.index[0])[:10]) == (shape, start)
    assert values.sum().sum() == pytest.approx(total, abs=1e-5)
    assert values.isna().sum().sum() == name.startswith("flags")
    try:
        unaided = read()
        said = " ".join(unaided.cautions or unaided.notes)
    except FileError as error:
        said = str(error)
    assert all(ReadOptions.flag(flag) in said for flag in option)


@pytest.mark.parametrize(
    ("graph", "sites"),
    [
        ("numbers.gal", "number"),
        ("codes.gal", "code"),
        ("numbers.graph", "number"),
        ("bugs_adjacency.txt", "name"),
        ("areas.geojson", "name"),
    ],
)
def test_stand_in_graphs(shared, graph, sites):
    edges = read_counts(shared / f"files/counts_by_{sites}.csv", neighbours=shared / "files" / graph).edges
    assert (edges + 1).tolist() == [[1, 2], [1, 4], [2, 3], [2, 5], [3, 6], [4, 5], [5, 6]]
