"""Forecast files as their owners write them."""

import pytest
from numpy.testing import assert_allclose

from fwsolve.errors import InputError

FARMS = """
[[injection]]
name = ["North", "South"]
bus = [13, 14]
kind = "fluctuation"
model = "ou"
gamma = 2
std = 0.5
"""
TWO_DAYS = "Year,Month,Day,Period,North\n" + "".join(
    f"2020,1,{1 + hour // 24},{1 + hour % 24},{'' if hour in (3, 40) else hour}\n"
    for hour in range(48)
)


@pytest.fixture
def forecast(load):
    return lambda text, **top: load(FARMS, forecast="'f.csv'", files={"f.csv": text}, **top)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,North,South\n2030-06-01,12:00,3,4\n2030-06-01,13:00,5,6",
        "time,North,South\n25/06/2030 12:00,3,4\n25/06/2030 13:00,5,6",
        "time,North,South\n6/25/2030 12:00,3,4\n6/25/2030 13:00,5,6",
        "time,North,West,South\n0,3,9,4\n1,5,9,6",
        "time,North,South\n0000,3,4\n0100,5,6",
        "Hour,North,South\n1,3,4\n2,5,6",
        ",North,South\n2030-06-01 12:00:00,3,4\n2030-06-01 13:00:00,5,6",
        ",time,North,South\n0,0,3,4\n1,1,5,6",
        "Year,Month,Day,Period,North,South\n2020,1,1,1,3,4\n2020,1,1,2,5,6",
    ],
)
def test_each_layout_gives_the_same_study(forecast, text):
    assert forecast(text).fingerprint == forecast("time,North,South\n0,3,4\n1,5,6").fingerprint


def test_what_was_ignored_or_assumed_is_noted(forecast):
    *_, assumed, ignored = forecast("Period,North,West,North2\n1,3,9,1\n2,5,9,1").notes
    assert "taken to be an hour" in assumed and "period = " in assumed
    assert ignored == "Ignored in f.csv, as no injection has that name: West, North2."


@pytest.mark.parametrize("heading", ["Suoth", "Sout", "South MW"])
def test_a_near_miss_of_a_name_is_refused(forecast, heading):
    with pytest.raises(InputError, match="Did you mean 'South'"):
        forecast(f"time,North,{heading}\n0,3,4\n1,5,6")


@pytest.mark.parametrize("start", ["2020-01-01 23:30:00", "'01.01.2020 23:30'"])
def test_the_window_may_start_anywhere_in_a_file_with_gaps_elsewhere(forecast, start):
    sde = forecast(TWO_DAYS, window_start=start).sde
    assert_allclose(sde.x0, [23.5, 0])
    assert_allclose(sde.drift(1.0, sde.x0, sde.args), [2 * (24.5 - 23.5), 0])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("'2020-01-02 14:30'", "ends at 0.5 h.*line 42: the forecast for North must be a power"),
        ("'2020-01-05 00:00'", "line 7: window_start .* runs from 2020 1 1 1 to 2020 1 2 24"),
        ("'12:00'", "more than once"),
        ("'soon'", "window_start must be a time such as"),
    ],
)
def test_a_window_that_the_file_does_not_cover_is_refused(forecast, start, message):
    with pytest.raises(InputError, match=message):
        forecast(TWO_DAYS, window_start=start)


def test_a_repeated_hour_needs_its_time_zone(forecast):
    text = "time,North\n2030-10-27 02:00,1\n2030-10-27 02:00,3"
    with pytest.raises(InputError, match=r"line 3: times must rise.*timezone = "):
        forecast(text)
    in_berlin = forecast(text, timezone="'Europe/Berlin'")
    assert in_berlin.fingerprint == forecast("time,North\n0,1\n1,3").fingerprint
