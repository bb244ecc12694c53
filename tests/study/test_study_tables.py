"""The CSV files of a study, as people and spreadsheets save them."""

import numpy as np
import pytest

from fwsolve.errors import InputError
from fwsolve.reading.csv_file import read_table
from fwsolve.study import load_study

FROM_FILE = '[[injection]]\nfile = "farms.csv"\nkind = "new"\nmodel = "jacobi"\ngamma = 1\n'
FARMS = "name,bus,mean,capacity,std\nSüd,13,2.5,1250,0.5\nNord,14,4,10,1.125\n"


@pytest.mark.parametrize(
    "variant",
    [
        FARMS.encode("utf-8-sig"),
        FARMS.encode("utf-16"),
        FARMS.encode("cp1252"),
        FARMS.replace("\n", "\r\n"),
        FARMS.replace(",", "\t"),
        FARMS.replace(",", " , "),
        FARMS.replace("\n", ",,\n"),
        "sep=;\n" + FARMS.replace(",", ";").replace(".", ","),
        "Wind farms, by bus\n\n" + FARMS.replace("\n", "\n,,,,\n"),
        "Bus\n" + FARMS + "# West,12,1,10,1\n",
        FARMS.replace("ü", "u\N{COMBINING DIAERESIS}"),
        FARMS.replace("name,bus,mean,capacity", "NAME,Bus,Mean [MW],Capacity_MW"),
        FARMS.replace("2.5,1250", '"2.5","1,250.0"').replace("13", "13.0"),
        "bus;std;name;mean (kW);capacity;Note\n13;0,5;Süd;2 500;1.250,0;a\n14;1,125;Nord;4000;10;",
    ],
)
def test_variants_give_the_same_study(load, variant):
    clean = load(FROM_FILE, files={"farms.csv": FARMS})
    assert clean.state_names == ("Süd", "Nord")
    assert load(FROM_FILE, files={"farms.csv": variant}).fingerprint == clean.fingerprint


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_study_file_may_have_any_encoding(write, encoding):
    path = write(name='"Süd"')
    clean = load_study(path)
    path.write_bytes(f"# °C\n{path.read_text('utf-8')}".replace("\n", "\r\n").encode(encoding))
    assert (load_study(path).fingerprint, load_study(path).name) == (clean.fingerprint, "Süd")


@pytest.mark.parametrize(
    ("row", "decimal", "expected"),
    [
        ("1;1,234", None, None),
        ("1;1.234", None, None),
        ("0,5;1.234", None, None),
        ("0.5;1,234", None, None),
        ('1,"1,234"', None, None),
        ("0,5;1,234", None, "1.234"),
        ("1,1.234", None, "1.234"),
        ("1;0,234", None, "0.234"),
        ("1;-1,234E-03", None, "-1.234E-03"),
        ("1;1,234", ",", "1.234"),
        ("1;1,234", ".", "1234"),
        ("1;1.234", ",", "1234"),
        ("1;7,5 min", None, "7.5 min"),
    ],
)
def test_a_number_is_never_guessed(tmp_path, row, decimal, expected):
    path = tmp_path / "table.csv"
    path.write_text(f"bus{';' if ';' in row else ','}mean\n{row}\n")
    if expected is None:
        with pytest.raises(InputError, match=r"line 2: .* could be 1\.234 or 1234"):
            read_table(path, marked_by=["bus"], decimal=decimal).text(0, 1)
    else:
        assert read_table(path, marked_by=["bus"], decimal=decimal).text(0, 1) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FARMS.replace("capacity", "capcity"), "line 1: unknown column.*Did you mean 'capacity'"),
        (FARMS.replace("2.5", "2,5"), "line 2: the cells .* decimal comma"),
        (FARMS.replace("4,10", "10"), "line 3: the cells .* do not line up"),
        (FARMS.replace("2.5", "NaN"), "line 2: mean uses 'NaN'"),
        (FARMS.replace("14", "99"), "line 3: case14 has no bus 99"),
        (FARMS.replace("std", "Mean"), "line 1: the column 'Mean' appears twice"),
        (FARMS.replace("mean", "mean (pu)"), "line 1: .* cannot be in 'pu'"),
        (FARMS.replace("Süd", '"Süd'), "line 2: .*never closed"),
        (FARMS.replace("Nord", "süd"), "line 3: another injection is also called"),
        (FARMS + "#N/A,#N/A,1,10,1\n", "line 4: bus must be a whole number"),
        (FARMS + "bus,name,mean,capacity,std,start\n", "line 4: the cells"),
        ("name,bus\n", "line 1: there are no rows"),
        (b"PK\x03\x04\x14\x00\x06\x00", "(found no row|is not utf)"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(load, text, message):
    with pytest.raises(InputError, match=rf"farms\.csv.*{message}"):
        load(FROM_FILE, files={"farms.csv": text})


def test_a_mistake_in_a_shared_key_is_laid_at_the_study(load):
    with pytest.raises(InputError, match=r"study\.toml, line 11: gamma must be above 0"):
        load(FROM_FILE.replace("gamma = 1", "gamma = -1"), files={"farms.csv": FARMS})


def test_columns_give_parameters_and_rows_override_the_entry(load):
    shared = '[[injection]]\nkind = "fluctuation"\ndrift = "-x/Lag"\n'
    table = {"f.csv": "bus,lag (min),diffusion\n13,30,\n14,15,3\n"}
    from_file = load(shared + 'diffusion = 2\nfile = "f.csv"', files=table)
    inline = load(shared + "bus = [13, 14]\ndiffusion = [2, 3]\nparameters.Lag = [0.5, 0.25]")
    assert from_file.fingerprint == inline.fingerprint


def test_paths_are_relative_to_the_study_and_may_have_backslashes(write, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    body = FROM_FILE.replace('"farms.csv"', r"'data\farms.csv'")
    write(body, files={"data/farms.csv": FARMS})
    monkeypatch.chdir(tmp_path / "data")
    assert load_study("../study.toml").buses == (13, 14)


@pytest.mark.parametrize(
    "text",
    [
        "Time (min);Bus 13\n0;1\n30;2,5\n60;0\n",
        "time,13\n0,1\n30 min,2.5\n1 h,0\n",
        "bus13,TIME\n1,12:00\n2.5,12:30\n0,13:00:00\n",
        "timestamp,13\n2030-06-01 23:30,1\n2030-06-02 00:00,2.5\n2030-06-02T00:30,0\n",
    ],
)
def test_forecast_times_may_be_written_in_several_ways(load, text):
    clean = load(forecast='"f.csv"', files={"f.csv": "time,13\n0,1\n0.5,2.5\n1,0\n"})
    assert load(forecast='"f.csv"', files={"f.csv": text}).fingerprint == clean.fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,13\n0,1\n0.5,2\n", "line 3: the horizon is 1 h, but the forecast ends at 0.5 h"),
        ("time,13\n1,1\n2,2\n", "line 2: the forecast must start at time 0"),
        ("time,13\n0,1\n2,2\n1,2\n", "line 4: times must rise"),
        ("time,13\n0,1\n1,\n", "line 3: the forecast for 13 must be a power"),
        ("time,14\n0,1\n1,2\n", "line 1: no injection is called '14'"),
        ("time,13\n31/02/2030 10:00,1\n", "line 2: time must be written"),
    ],
)
def test_a_bad_forecast_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(forecast='"f.csv"', files={"f.csv": text})


def parallel(load, rows):
    table = {"l.csv": f"From,To,Circuit,Limit\n{rows}"}
    return load('FARM[[line]]\nfile = "l.csv"', files=table, case='"case118"', limits="")


def test_parallel_lines_are_told_apart_by_circuit(load):
    study = parallel(load, "49,42,2,80\n49,54,,60\n1,2,,0\n")
    assert study.labels == ("42-49#2", "49-54#1", "49-54#2")
    np.testing.assert_array_equal(study.limits, [80, 60, 60])
    assert study.notes == (
        "Left out as unlimited (a rating or limit of 0): 183 of 186 branches.",
        "The limit given for 49-54 applies to each parallel circuit, not to their sum.",
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("42,49,,80\n42,49,,70", "line 3: 42-49#1 already has its limit .*line 2.*circuit"),
        ("42,49,3,80", "line 2: 42-49 has circuits 1 to 2"),
        ("1,4,,80", "line 2: .*no branch between buses 1 and 4. Bus 1 is joined to 2, 3"),
    ],
)
def test_an_unclear_line_is_refused(load, rows, message):
    with pytest.raises(InputError, match=message):
        parallel(load, rows)
