import datetime
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gvassm._modeling.labels import decode, encode, extend, steps_between

CALENDARS = ["D", "2D", "W-MON", "4W", "B", "MS", "ME", "BME", "BMS", "QE", "QS", "YE", "YS", "h", "15min"]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("freq", CALENDARS)
def test_dates_continue_their_calendar(freq, zone):
    whole = pd.date_range("2019-03-15", periods=40, freq=freq, tz=zone, name="when")
    bare = pd.DatetimeIndex(whole, freq=None)
    for known in (whole[:14], bare[:14], bare[:14].delete(5)):
        ahead = extend(known, 26)
        assert (list(ahead), ahead.dtype, ahead.name) == (list(whole[14:]), whole.dtype, "when")


@pytest.mark.parametrize(
    ("known", "expected"),
    [
        (pd.RangeIndex(3), [3, 4]),
        (pd.RangeIndex(0), [0, 1]),
        (pd.Index([1990, 1995, 2000, 2010]), [2015, 2020]),
        (pd.Index([7]), [8, 9]),
        (pd.Index([5, 4, 3], dtype="uint8"), [2, 1]),
        (pd.Index([201710, 201711]), [201712, 201801]),
        (pd.Index([0.1, 0.2, 0.3]), [0.4, 0.5]),
        (pd.Index((1994 + np.arange(52) / 52).round(4)), [1995.0, 1995.0193]),
        (pd.Index(["2020-01-31", "2020-02-29", "2020-03-31"]), ["2020-04-30", "2020-05-31"]),
        (pd.Index(["spring", "summer"]), ["summer+1", "summer+2"]),
        (pd.Index([3, 1, 2]), ["2+1", "2+2"]),
        (pd.period_range("2017-10", periods=2, freq="M"), pd.period_range("2017-12", periods=2, freq="M")),
        (pd.to_timedelta([0, 6], unit="h"), pd.to_timedelta([12, 18], unit="h")),
        (
            pd.to_datetime(["2021-01-30", "2021-02-28", "2021-03-30"]),
            pd.to_datetime(["20210430", "20210530"]),
        ),
        (
            pd.Index([datetime.date(2020, 1, d) for d in (1, 8)]),
            [datetime.date(2020, 1, d) for d in (15, 22)],
        ),
    ],
)
def test_other_labels(known, expected):
    assert list(extend(known, 2)) == list(expected)


def test_steps_between_shows_a_gap():
    steps, unit = steps_between(pd.to_datetime(["2020-01-31", "2020-02-29", "2020-05-31", "2020-06-30"]))
    assert (steps.tolist(), unit) == ([1, 3, 1], "month")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 20, 3, name="t"),
        pd.Index([1, 2**62], name=7),
        pd.Index([0.1, np.nan, np.inf]),
        pd.Index([0.1], dtype="float32"),
        pd.Index([1, None], dtype="Int64"),
        pd.Index(["007", "NA", "<script>"], name=("a", 1)),
        pd.Index([1, "1", 1.5, None, (1, "a"), datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02")]),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.Index([]),
        pd.date_range("2020-01-31", periods=3, freq="ME", unit="s"),
        pd.date_range("2020-10-25", periods=5, freq="h", tz="Europe/Berlin"),
        pd.date_range("2020-10-25", periods=2, tz="UTC"),
        pd.DatetimeIndex(["2020-01-01 00:00:00.000000001+05:30", "NaT"]),
        pd.bdate_range("2020-12-23", periods=4, freq="C", holidays=["2020-12-25"]),
        pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.period_range("2020-01-06", periods=3, freq="W"),
        pd.to_timedelta([1, 2], unit="D"),
        pd.CategoricalIndex(["b", "a"], categories=["b", "c", "a"], ordered=True),
        pd.interval_range(0, 3),
        pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=2)], names=["site", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_json_round_trip(index):
    back = decode(json.loads(json.dumps(encode(index), allow_nan=False)))
    assert back.equals(index)
    assert (type(back), back.dtype, back.names) == (type(index), index.dtype, index.names)
    assert [type(label) for label in back] == [type(label) for label in index]


@pytest.mark.parametrize("damaged", [{}, {"kind": "pickle"}, {"kind": "range", "start": 0}, None])
def test_damaged_labels_are_a_value_error(damaged):
    with pytest.raises(ValueError, match="saved labels"):
        decode(damaged)


def test_import_leaves_pandas_alone():
    module = sys.modules["gvassm._modeling.labels"].__file__
    code = f"import runpy, sys; runpy.run_path({module!r}); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
