"""Whole runs of the commands, each with an empty cache, on the models that real wind needs."""

import json
import sys
import tempfile
import time
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np

import fwsolve as fw
from benchmarks.scale import COMMAND, write_study
from benchmarks.timing import markdown, process

STUDIES = sorted((Path(__file__).parent / "studies").glob("*.toml"))
_COMMANDS = ("rates", "probability", "limits", "opf")
_FARMS, _SPREAD = 50, 0.12  # of each one's capacity
_LIMITS = 0.72  # times each line's rating, which leaves over 50 lines to be solved


def _timed(*arguments: str) -> tuple[np.ndarray, float, str]:
    """Seconds by the clock and of CPU, the peak memory in GB, and what was printed."""
    start = time.perf_counter()
    seconds, memory, printed = process([*COMMAND, *arguments], "")
    return np.array([time.perf_counter() - start, seconds]), memory, printed


def studies(commands: tuple[str, ...] = _COMMANDS) -> str:
    rows = []
    for command in commands:
        base, *others = (_timed(command, str(study))[0] for study in ("ieee118-wind", *STUDIES))
        cells = ["{:.0f} s, **{:.1f}×** ({:.1f}×)".format(one[0], *one / base) for one in others]
        rows.append([f"`{command}`", "{:.0f} s ({:.0f} s)".format(*base), *cells])
    return markdown(["command", "`ieee118-wind`", *(study.stem for study in STUDIES)], rows)


def write_forecast_study(folder: Path) -> Path:
    """Correlated Jacobi farms on 2,000 buses, each with a forecast that rises or dips."""
    path = write_study(folder, "case_ACTIVSg2000", _FARMS, "jacobi", _SPREAD)
    farms = tomllib.loads(path.read_text())["injection"][0]
    generators = fw.read_grid("case_ACTIVSg2000").generators
    chosen = np.array(farms["generator"]) - 1
    output, capacity = generators.output[chosen], generators.maximum[chosen]
    swing = np.random.default_rng(0).uniform(-0.5, 0.5, _FARMS)
    swing *= np.minimum(output, capacity - output)
    names = [f"farm {index}" for index in range(_FARMS)]
    rows = [[t, *(output + swing * np.sin(3 * t))] for t in np.linspace(0, 1, 5)]
    table = "\n".join(",".join(map(str, row)) for row in [["time", *names], *rows])
    (folder / "forecast.csv").write_text(table)
    keys = 'correlation = 0.3\nforecast = "forecast.csv"\n'
    keys += f"limits = {{ factor = {_LIMITS} }}\n"
    path.write_text(f"{keys}{path.read_text()}name = {json.dumps(names)}\n")
    return path


def large_forecast() -> str:
    with tempfile.TemporaryDirectory() as folder:
        study = write_forecast_study(Path(folder))
        seconds, memory, printed = _timed("rates", str(study), "--json")
    counts = Counter(line["temperature_status"] for line in json.loads(printed)["lines"])
    outcome = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    row = [
        "`case_ACTIVSg2000`",
        _FARMS,
        outcome,
        "{:.0f} ({:.0f})".format(*seconds),
        f"**{memory:.2f}**",
    ]
    return markdown(["case", "farms", "lines", "s (CPU s)", "peak, GB"], [row])


def run() -> str:
    return "\n\n".join([studies(), large_forecast()])


if __name__ == "__main__":
    print(studies(tuple(sys.argv[1:])))
