"""Journals of other releases. The one in released/ was written by fwsolve 0.1.0."""

import json
import shutil
import zlib
from pathlib import Path

import pytest

import fwsolve as fw
from fwsolve.cli import main
from fwsolve.sweeps import journal as journals
from fwsolve.sweeps.point import Outcome, PointSolver

RELEASED = Path(__file__).parent / "released"


def backdate(path, change=lambda columns: None, **identity):
    """Rewrite a journal as 0.1.0 would have written it."""
    first, _, *lines = Path(path).read_text().splitlines()
    header = json.loads(first)
    del header["revision"]
    header["identity"] |= {"version of fwsolve": "0.1.0", **identity}
    text = json.dumps(header)
    records = [json.loads(line.partition(" ")[2]) for line in lines]
    for record in records:
        del record[5:]  # it had no notes
        change(record[4])
    seed = zlib.crc32(text.encode())
    lines = [f"{zlib.crc32(r.encode(), seed):08x} {r}" for r in map(json.dumps, records)]
    Path(path).write_text("\n".join([text, *lines]))


@pytest.fixture
def released():
    shutil.copytree(RELEASED, ".", dirs_exist_ok=True)
    return Path("ou.journal").read_bytes()


def test_a_released_journal_keeps_what_no_correction_changes(released, solved, capsys):
    command = ["sweep", "ou.toml", "--top", "2", "--journal", "ou.journal", "--json"]
    assert main(command) == 0
    printed = capsys.readouterr()
    document = json.loads(printed.out)
    assert solved == [{"injection.start": 0.5, "outage": name} for name in ("none", "9-14")]
    assert document["resumed"] == 4
    assert "0.1.0" in printed.err and "2 of its 6 points" in " ".join(document["notes"])
    (copy,) = Path().glob("ou.journal.*.old")
    assert copy.read_bytes() == released

    again = fw.sweep("ou.toml", top=2, journal="ou.journal")
    assert again.resumed == 6 and "0.1.0" not in "".join(again.notes)
    fresh = fw.sweep("ou.toml", top=2).to_pandas()
    for name in ("flow_mw", "current", "temperature"):
        assert list(again.to_pandas()[name]) == pytest.approx(list(fresh[name]), nan_ok=True)


def test_a_released_journal_of_another_study_is_still_refused(released):
    Path("ou.toml").write_text(Path("ou.toml").read_text().replace("gamma = 1", "gamma = 2"))
    with pytest.raises(fw.InputError, match="the study changed"):
        fw.sweep("ou.toml", top=2, journal="ou.journal")
    assert Path("ou.journal").read_bytes() == released


def test_plain_points_are_kept_unless_their_flows_have_changed(write, solved):
    study = write("tau = [0.1, 0.2]")
    fw.sweep(study, journal="points")
    backdate("points")
    kept = fw.sweep(study, journal="points")
    assert kept.resumed == 2 and "all are kept" in kept.notes[-1] and not list(Path().glob("*.old"))

    def misread(columns):
        columns["flow_mw"][-1] += 0.01 * (columns["line_tau"][0] == 0.2)

    backdate("points", misread)
    with pytest.warns(UserWarning, match="1 of its 2 points"):
        fw.sweep(study, journal="points")
    assert solved[2:] == [{"tau": 0.2}]


@pytest.mark.parametrize(
    ("old", "new", "identity"),
    [
        ('kind = "fluctuation"\nmodel = "ou"', 'kind = "new"\nmodel = "cir"\nmean = 5', {}),
        ("[sweep]", "[[line]]\nbranch = 3\ninitial_temperature = 0.9\n[sweep]", {}),
        ("tau = 0.5", "tau = 0.5\ncorrelation = 0.5", {}),
        ("tau = 0.5", 'tau = 0.5\nforecast = "wind.csv"', {"study": "as it was misread"}),
        ('"case14"', '"triangle.raw"', {}),
    ],
)
def test_points_that_a_correction_could_change_are_solved_again(
    write, monkeypatch, old, new, identity
):
    study = Path(write("tau = 1"))
    text = study.read_text().replace(old, new)
    study.write_text(text.replace("bus = 13", "bus = 35") if "triangle" in new else text)
    Path("wind.csv").write_text("time,13\n0,0\n1,1\n")
    shutil.copy(RELEASED.parents[1] / "grid" / "triangle.raw", ".")

    def flows_alone(solver, study):
        """Whether a point is kept does not depend on its rates, so they are not solved for."""
        columns = {"branch": study.branches + 1, "flow_mw": study.grid.flows[study.branches]}
        columns["limit_mw"] = study.limits
        return Outcome("solved", "", "safe", {k: v.tolist() for k, v in columns.items()})

    monkeypatch.setattr(PointSolver, "_solve", flows_alone)
    assert fw.sweep(study, journal="points").converged
    backdate("points", **identity)
    with pytest.warns(UserWarning, match="1 of its 1 points"):
        assert fw.sweep(study, journal="points").resumed == 0


def test_a_release_that_corrects_nothing_resumes_and_an_earlier_one_refuses(write, monkeypatch):
    study = write("tau = [0.1, 0.2]")
    fw.sweep(study, journal="points")
    Path("points").write_bytes(Path("points").read_bytes()[:-10])
    monkeypatch.setattr(journals, "version", lambda name: "9.9.9")
    assert [fw.sweep(study, journal="points").resumed for _ in range(2)] == [1, 2]
    monkeypatch.setattr(journals, "REVISION", journals.REVISION - 1)
    with pytest.raises(fw.InputError, match="a later fwsolve wrote it"):
        fw.sweep(study, journal="points")
