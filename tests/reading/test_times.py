"""Times in CSV files, against hours worked out by hand and against Python's own dates."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fwsolve.errors import InputError
from fwsolve.reading.csv_file import CsvOptions
from fwsolve.reading.quantities import POWER_UNITS
from fwsolve.reading.time_columns import read_timed_table
from fwsolve.reading.time_options import TimeOptions
from fwsolve.reading.times import read_times


@pytest.fixture
def read(tmp_path):
    """The times of a file with these headings and rows, which | separates, and a farm's column."""

    def read(rows, series=None, **options):
        head, *body = rows.split("|")
        path = tmp_path / "times.csv"
        path.write_text(f"{head},North\n" + "".join(f"{row},1\n" for row in body))
        table = read_timed_table(path, CsvOptions())
        return read_times(table, TimeOptions(**options), series=series)

    return read


@pytest.mark.parametrize(
    ("rows", "hours"),
    [
        ("time|0|0.25|30 min", [0, 0.25, 0.5]),
        ("minutes|0000|0030|0100", [0, 0.5, 100 / 60]),
        ("time|0.00|0.50|1.00", [0, 0.5, 1]),
        ("time|0.00|0.25|0.50", [0, 0.25, 0.5]),
        ("time|0|30|100|200", [0, 30, 100, 200]),
        ("hour|-1|0|2", [-1, 0, 2]),
        ("time|0000|0030|0100", [0, 0.5, 1]),
        ("time|00.00|00.30|01.00", [0, 0.5, 1]),
        ("time|930|1000|1030", [0, 0.5, 1]),
        ("time|23.30|0.00|0.30", [0, 0.5, 1]),
        ("time|2330|0000|0030", [0, 0.5, 1]),
        ("time|9:30|10:00|25:00", [0, 0.5, 15.5]),
        ("time|23:00|0:00|1:00", [0, 1, 2]),
        ("time|23:00|24:00|1:00", [0, 1, 2]),
        ("time|12:00|13:00|12:30", [0, 1, 0.5]),
        ("time|11:30 AM|12:00 PM|1 pm", [0, 0.5, 1.5]),
        ("Hour|1|2|3", [0, 1, 2]),
        ("Hour Ending|HE23|HE24|HE01", [0, 1, 2]),
        ("Hour,Minute|23,30|0,0", [0, 0.5]),
        ("Date,Time|2030-06-01,23:00|2030-06-02,0:30", [0, 1.5]),
        ("Date,Time|20300601,2330|20300602,0|20300602,30", [0, 0.5, 1]),
        ("Date,Hour|6/25/2030,24|6/26/2030,1", [0, 1]),
        ("Datum,Uhrzeit|01.02.2030,23:00|02.02.2030,00:00", [0, 1]),
        ("time|01/02/2030 12:00|01/02/2030 13:00", [0, 1]),
        ("time|12/06/2030 23:00|13/06/2030|13/06/2030 1:00", [0, 1, 2]),
        ("|2030-06-01 12:00:00|2030-06-01 13:00:00", [0, 1]),
        (",time|0,12:00|1,12:15", [0, 0.25]),
        ("Year,Month,Day,Period|2020,1,1,1|2020,1,1,2", [0, 1]),
        ("Year,Month,Day,Period|2020,2,29,287|2020,2,29,288|2020,3,1,1", [0, 1 / 12, 1 / 6]),
        ("Year,Month,Day,Hour,Minute|2020,12,31,23,50|2021,1,1,0,0", [0, 1 / 6]),
        ("time|2030-10-27T02:30+02:00|2030-10-27T02:00+01:00", [0, 0.5]),
        ("timestamp|1700000000|1700001800", [0, 0.5]),
        ("time|47635.5|47635.520833", [0, 0.5]),
        ("Date,Time|47635,23:30|47636,0:00", [0, 0.5]),
        ("time|12:00|noon|13:00", [0, np.nan, 1]),
    ],
)
def test_hours(read, rows, hours):
    assert_allclose(read(rows).hours, hours)


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M", "%Y%m%d%H%M", "%d/%m/%Y %H%M"),
        *("%m/%d/%y %I:%M:%S %p", "%d.%m.%Y %H.%M", "%d-%b-%Y %H:%M", '"%a, %B %d, %Y %H:%M"'),
    ],
)
def test_dates_come_back_as_python_wrote_them(read, layout):
    moments = [datetime(2027, 12, 20) + timedelta(minutes=617 * step) for step in range(200)]
    times = read("|".join(["time", *(moment.strftime(layout) for moment in moments)]))
    assert times.stamps().tolist() == moments


@pytest.mark.parametrize(
    ("rows", "key", "value", "hours"),
    [
        ("time|01/02/2030 23:00|02/02/2030 0:00", "date_order", "day_first", [0, 1]),
        ("time|01/02/2030|01/03/2030", "date_order", "month_first", [0, 24]),
        ("time|0|30|100|130", "time_format", "clock", [0, 0.5, 1, 1.5]),
        ("time|0.00|0.30|1.00", "time_format", "duration", [0, 0.3, 1]),
        ("Date,Period|2030-06-01,40|2030-06-01,41", "period", 0.5, [0, 0.5]),
        ("time|2030-06-01 12:00Z|2030-06-01 15:00", "timezone", "Europe/Berlin", [0, 1]),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(read, rows, key, value, hours):
    with pytest.raises(InputError, match=f'times.csv, line .*{key} = "'):
        read(rows)
    assert_allclose(read(rows, **{key: value}).hours, hours)


@pytest.mark.parametrize("start", [datetime(2030, 3, 30, 20), datetime(2030, 10, 26, 20)])
def test_a_time_zone_undoes_the_clock_change_for_each_series(read, start):
    moments = [start + timedelta(minutes=30 * (row // 2)) for row in range(40)]
    local = (m.replace(tzinfo=UTC).astimezone(ZoneInfo("Europe/Berlin")) for m in moments)
    rows = "|".join(["time", *(f"{moment:%Y-%m-%d %H:%M}" for moment in local)])
    times = read(rows, series=np.arange(40) % 2, timezone="Europe/Berlin")
    assert times.stamps().tolist() == moments


@pytest.mark.parametrize(
    ("rows", "moment", "hours"),
    [
        ("time|0|2", "30 min", 0.5),
        ("time|23:00|0:00|1:00", "0:30", 1.5),
        ("time|01/02/2030 12:00|01/02/2030 14:00", "2030-02-01 13:00", 1),
        ("time|01/02/2030 12:00|01/02/2030 14:00", "01/02/2030 13:00", 1),
        ("time|2030-06-25 12:00|2030-06-25 14:00", "25/06/2030 13:00", 1),
        ("time|2030-06-01 12:00+02:00|2030-06-01 14:00+02:00", "13:00", 1),
        ("time|2030-06-01 12:00+02:00|2030-06-01 14:00+02:00", "2030-06-01 11:00Z", 1),
    ],
)
def test_a_moment_is_located(read, rows, moment, hours):
    assert read(rows).locate(moment) == hours


def test_a_moment_that_comes_twice_or_never_is_refused(read):
    times = read("time|2030-06-01 12:00|2030-06-02 14:00")
    with pytest.raises(InputError, match="more than once"):
        times.locate("13:00")
    with pytest.raises(InputError, match="not among the times"):
        times.locate("2030-06-03 13:00")


def test_numbers_have_gaps_and_short_rows_may_be_skipped(tmp_path):
    path = tmp_path / "series.csv"
    path.write_text(
        "Date;2030-06-01\ntime;North (kW)\n0;-1,5\n1;\n2;N/A\n3;1.250,5\n4;2 MW\n5;1,234\n6\n"
    )
    table = read_timed_table(path, CsvOptions(skip_short_rows=True))
    assert_array_equal(
        table.numbers(1, POWER_UNITS), [-0.0015, np.nan, np.nan, 1.2505, 2, 0.001234]
    )
    assert table.skipped == [9]
