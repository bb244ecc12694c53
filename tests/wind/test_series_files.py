"""Series as they really come."""

import numpy as np
import pytest

import fwsolve as fw
from fwsolve.wind.series import align
from fwsolve.wind.series.read import SeriesOptions

NAN = np.nan


@pytest.fixture
def write(tmp_path):
    def written(text, name="series.csv"):
        path = tmp_path / name
        path.write_text("\n".join(map(str.strip, text.strip().splitlines())), encoding="utf-8")
        return path

    return written


def test_unsorted_repeated_missing_and_broken_rows(write):
    path = write("""
        time,north,south,status
        2030-01-01 00:20,3,30,ok
        2030-01-01 00:00,1,10,ok
        2030-01-01 00:10:02,2,n/a,ok
        2030-01-01 00:20,3,31,ok
        2030-01-01 00:34,9,90,ok
        oops,9,90,ok
        2030-01-01 00:50,5,50,ok
        2030-01-01 01:00,6,60,ok
        2030-01-01 01:10,7
    """)
    series = fw.read_series(path)
    assert (series.names, series.step) == (("north", "south"), 1 / 6)
    assert series.start == np.datetime64("2030-01-01T00:00")
    expected = [[1, 2, 3, NAN, NAN, 5, 6], [10, NAN, NAN, NAN, NAN, 50, 60]]
    np.testing.assert_equal(series.outputs.T, expected)
    notes = " ".join(series.notes)
    for said in ("columns: status", "line 10", "line 7", "line 6", "numbers: 1", "another: 1"):
        assert said in notes
    assert "disagree: 1" in notes


def test_a_turbine_among_other_columns(write):
    path = write("""
        Date/Time,LV ActivePower (kW),Wind Speed (m/s),Theoretical_Power_Curve (KWh),Gearbox
        13.01.2030 00:00,380.5,5.3,416,70
        13.01.2030 00:10,-2,2.6,0,71
    """)
    series = fw.read_series(path)
    assert series.names == ("LV ActivePower",)
    np.testing.assert_allclose(series.outputs[:, 0], [0.3805, -0.002])


@pytest.mark.parametrize(
    ("heading", "value", "options"),
    [
        ("hill", "1500", {"unit": "kW"}),
        ("hill_kw", "1500", {}),
        ("hill [kWh]", "250", {}),
        ("hill,unit", "1500,kW", {}),
        ("hill (W)", "1.5e6", {}),
    ],
)
def test_units(write, heading, value, options):
    path = write(f"time,{heading}\n00:00,{value}\n00:10,{value}")
    np.testing.assert_allclose(fw.read_series(path, **options).outputs, [[1.5], [1.5]])


@pytest.mark.parametrize("by_farm", [False, True])
@pytest.mark.parametrize(("heading", "names"), [("where", "AB"), ("turbine_id", "78")])
def test_a_row_for_each_farm(write, heading, names, by_farm):
    rows = [(time, farm) for time in range(6) for farm in range(2)]
    rows.sort(key=lambda row: row[by_farm])
    text = "\n".join(f"2030-01-01 00:{t}0,{names[f]},{10 * f + t},7.5,ok" for t, f in rows)
    series = fw.read_series(write(f"time,{heading},P_avg,Ws_avg,state\n{text}"))
    assert series.names == tuple(names)
    np.testing.assert_equal(series.outputs, np.arange(6)[:, None] + [0, 10])


def test_slips_in_the_names_of_farms(write):
    rows = [f"{minute},{farm},{minute}" for minute in range(200) for farm in ("North", "South")]
    rows[2], rows[5], rows[6] = "1,NORTH,1", "2,Sotuh,2", "3,,3"
    series = fw.read_series(write("minutes,farm,power\n" + "\n".join(rows)))
    assert series.names == ("North", "South")
    np.testing.assert_equal(series.outputs[:4].T, [[0, 1, 2, NAN], [0, 1, NAN, 3]])
    assert "Sotuh" in " ".join(series.notes)


def test_clock_changes(write):
    clock = ["01:00", "01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    path = write("time,hill\n" + "\n".join(f"2030-10-27 {t},{i}" for i, t in enumerate(clock)))
    np.testing.assert_equal(fw.read_series(path, timezone="Europe/Berlin").outputs[:, 0], range(7))
    naive = fw.read_series(path)
    np.testing.assert_equal(naive.outputs[:, 0], [0, 1, NAN, NAN, 6])
    assert "timezone" in naive.notes[-1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,a\n00:00,1", {}, "too little data"),
        ("time,speed\n00:00,1\n00:10,2", {}, "no column seems"),
        ("time,north\n00:00,1\n00:10,2", {"columns": ["nort"]}, "Did you mean 'north'"),
        ("time,a (kW)\n00:00,1\n00:10,2", {"unit": "MW"}, "headed kw"),
        ("time,a (m/s)\n00:00,1\n00:10,2", {"columns": ["a"]}, "no unit of power"),
        ("time,farm,a,b\n00:00,x,1,1\n00:10,y,2,2", {}, "any of a, b"),
        ("time,a\n00:00,1\n00:10,2", {"timezone": "Mars"}, "time zone"),
        (
            "time,a\n2030-01-01 00:00:00,1\n2030-01-01 00:00:01,1\n2040-01-01 00:00:00,1",
            {},
            "limit",
        ),
    ],
)
def test_mistakes_are_named(write, text, options, message):
    with pytest.raises(fw.InputError, match=message):
        fw.read_series(write(text), **options)


def test_a_forecast_is_interpolated_but_not_across_its_gaps(write):
    rows = (f"2030-01-01 {half // 2:02}:{half % 2 * 30:02},1,1" for half in range(1, 10))
    series = fw.read_series(write("time,a,b\n" + "\n".join(rows)))
    rows = (f"2030-01-01 {hour:02}:00,5,{10 * hour}" for hour in (0, 1, 2, 4))
    path = write("time,b,a\n" + "\n".join(rows), "forecast.csv")
    forecast = align.read_forecast(path, series, SeriesOptions())
    np.testing.assert_equal(forecast.outputs[:, 0], [5, 10, 15, 20, NAN, NAN, NAN, 40, NAN])


def test_recent_output_takes_the_order_and_step_of_the_fit(write, gusty_fit):
    rows = "\n".join(f"10:{minute:02},{minute},-0.1,9" for minute in range(13))
    recent = align.read_recent(write(f"time,South,North,east\n{rows}"), gusty_fit, SeriesOptions())
    np.testing.assert_equal(recent.outputs, [[0, 2], [0, 7], [0, 12]])
    with pytest.raises(fw.InputError, match="no output of 'south'"):
        align.read_recent(write("time,north,east\n10:00,1,2"), gusty_fit, SeriesOptions())
    with pytest.raises(fw.InputError, match="a row every 10 min"):
        coarse = write("time,north,south\n10:00,1,2\n10:10,1,2")
        align.read_recent(coarse, gusty_fit, SeriesOptions())
