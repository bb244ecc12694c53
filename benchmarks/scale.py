"""How time and memory grow with the problem, and whole runs of the command."""

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import fwsolve as fw
from benchmarks.timing import in_turn, markdown, process

COMMAND = [sys.executable, "-m", "fwsolve"]


def _synthetic(farms: int, lines: int) -> float:
    """Warm seconds for Jacobi farms and lines that all have to be solved."""
    rng = np.random.default_rng(0)
    sde = fw.jacobi(
        rng.uniform(0.3, 0.7, farms), 1, gamma=rng.uniform(0.5, 2, farms), volatility=0.3
    )
    sensitivity = rng.normal(size=(lines, farms))
    sensitivity *= 2.5 / np.linalg.norm(sensitivity, axis=1, keepdims=True)
    monitored = fw.Lines(
        sensitivity, rng.choice([-1, 1], lines) * rng.uniform(0.5, 0.9, lines), 0.5
    )
    if not fw.temperature_rate(sde, monitored, horizon=1).converged.all():
        raise RuntimeError("a line did not converge")
    return in_turn(lambda: fw.temperature_rate(sde, monitored, horizon=1), rounds=5, burst=1)[0]


def growth() -> str:
    rows, base = [], None
    for farms, lines in ((20, 200), (200, 200), (20, 2000)):
        _, memory, printed = process([sys.executable, "-m", __name__, str(farms), str(lines)], "")
        seconds = float(printed)
        base = base or (seconds, memory)
        times = [f"{seconds:.3f}", f"**{seconds / base[0]:.1f}×**"]
        rows.append([farms, lines, *times, f"{memory:.2f}", f"**{memory / base[1]:.1f}×**"])
    return markdown(
        ["farms", "lines", "warm, s", "ratio", "peak of the process, GB", "ratio"], rows
    )


def start_up() -> str:
    with tempfile.TemporaryDirectory() as cache:
        command = [*COMMAND, "rates", "ieee14-wind"]
        first = process(command, cache)[0]
        commands = command, [sys.executable, "-c", "import jax"], [*COMMAND, "--help"]
        times = [[process(one, cache)[0] for one in commands] for _ in range(5)]
        second, jax, helping = np.median(times, axis=0)
    runs = {
        '`python -c "import jax"`': jax,
        "`fwsolve rates ieee14-wind`, first run": first,
        "the same, later runs": second,
        "`fwsolve --help`": helping,
    }
    rows = ([name, f"{seconds:.2f}", f"**{seconds / jax:.1f}×**"] for name, seconds in runs.items())
    return markdown(["whole process", "CPU s", "ratio"], rows)


def write_study(folder: Path, case: str, farms: int, model: str, spread: float = 0.05) -> Path:
    """The case's largest generators that have room to move, as farms with an error of `spread`."""
    grid = fw.read_grid(case)
    generators, slack = grid.generators, grid.buses[grid._network.slacks]
    share = generators.output / np.where(generators.maximum > 0, generators.maximum, np.inf)
    usable = np.flatnonzero(generators.in_service & (share > 0.2) & (share < 0.95))
    largest = usable[np.argsort(-generators.maximum[usable], kind="stable")]
    chosen = [index for index in largest if generators.bus[index] not in slack][:farms]
    path = folder / f"{case}.toml"
    path.write_text(
        f'format = 1\ncase = "{case}"\nhorizon = 1\ntau = 0.5\nprobability = 1e-7\n[[injection]]\n'
        f"bus = {generators.bus[chosen].tolist()}\ngenerator = {(np.array(chosen) + 1).tolist()}\n"
        f'kind = "generator"\nmodel = "{model}"\ngamma = 1\nstd = "{spread} * capacity"\n'
    )
    return path


def large_grids() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for case, farms, model in (
            ("case_ACTIVSg10k", 200, "jacobi"),
            ("case_ACTIVSg70k", 500, "ou"),
        ):
            command = [*COMMAND, "rates", str(write_study(Path(folder), case, farms, model))]
            (first, memory, _), (second, _, _) = (process(command, folder) for _ in range(2))
            lines = json.loads(process([*command, "--json"], folder)[2])["lines"]
            counts = Counter(line["temperature_status"] for line in lines)
            outcome = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
            rows.append(
                [
                    f"`{case}`",
                    f"{farms} {model}",
                    outcome,
                    f"{first:.1f}",
                    f"{second:.1f}",
                    f"**{memory:.2f}**",
                ]
            )
    return markdown(
        ["case", "farms", "lines", "first run, CPU s", "later runs, CPU s", "peak, GB"], rows
    )


def run() -> str:
    return "\n\n".join([start_up(), growth(), large_grids()])


if __name__ == "__main__":
    print(_synthetic(*map(int, sys.argv[1:])))
