"""Every single outage of a 2,000-bus grid in one run, against a sweep over the outages."""

import json
import tempfile
from pathlib import Path

import numpy as np

import fwsolve as fw
from benchmarks.scale import COMMAND, write_study
from benchmarks.timing import markdown, process

_CASE, _FARMS = "case_ACTIVSg2000", 50
_SAMPLES = (3, 33)  # outages in two sweeps, whose difference is free of the start-up


def _cpu_seconds(arguments: list[str], cache: str) -> tuple[float, float, dict]:
    """CPU seconds of a whole command, its peak memory in GB, and its JSON."""
    seconds, memory, printed = process([*COMMAND, *arguments, "--json"], cache)
    return seconds, memory, json.loads(printed)


def _row(model: str, folder: str) -> list[str]:
    path = str(write_study(Path(folder), _CASE, _FARMS, model))
    study = fw.load_study(path).with_values({"outages": "all"})
    seconds, memory, found = _cpu_seconds(["rates", path, "--outages", "all"], folder)

    # The sweep gets the same cutoff, and keeps only the lines that matter, as this run does.
    sample = np.random.default_rng(0).choice(study.outages + 1, max(_SAMPLES), replace=False)
    sweep = ["sweep", path, "--journal", f"{folder}/journal", "--restart", "--top", "1"]
    sweep += ["--cutoff", str(found["pairs_left_out"]["cutoff"]), "--vary"]
    commands = [[*sweep, f"outage={','.join(map(str, sample[:count]))}"] for count in _SAMPLES]
    _cpu_seconds(commands[0], folder)  # compiles
    few, many = (_cpu_seconds(command, folder)[0] for command in commands)
    swept = few + (many - few) / np.ptp(_SAMPLES) * (len(study.outages) - min(_SAMPLES))

    solved = sum(line["outage_branch"] is not None for line in found["lines"])
    left_out = found["pairs_left_out"]
    pairs = solved + left_out["screened"] + left_out["unaffected"] + left_out["milder"]
    counts = [f"{count:,}" for count in (len(study.outages), pairs, solved)]
    times = [f"{seconds:.1f}", f"{swept:.0f}", f"**{swept / seconds:.0f}×**"]
    return [f"{_FARMS} {model}", *counts, *times, f"**{memory:.2f}**"]


def run() -> str:
    head = ["farms", "outages", "pairs", "solved", "first run, CPU s", "sweep, CPU s", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        return markdown([*head, "peak, GB"], [_row(model, folder) for model in ("ou", "jacobi")])


if __name__ == "__main__":
    print(run())
