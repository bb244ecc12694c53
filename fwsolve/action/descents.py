"""Running the fast solver from NumPy, and reading what it found."""

from typing import Any, NamedTuple

import numpy as np

from fwsolve.action import spectral
from fwsolve.action.frame import Frames
from fwsolve.action.goal import Candidate
from fwsolve.action.window import Window
from fwsolve.arrays import Floats
from fwsolve.compiled import launch_each
from fwsolve.status import Status


class Effort(NamedTuple):
    tolerance: float  # on the rate
    accuracy: float  # of the gradient in whitened coordinates; the rate's error is its square
    margin: float  # the least curvature that counts as a minimum
    most_steps: int

    @classmethod
    def for_rate(cls, tolerance: float, *, near_linear: bool, accuracy: float = np.inf) -> "Effort":
        margin, most_steps = (0.05, 60) if near_linear else (0.01, 200)
        return cls(tolerance, min(accuracy, (0.5 * tolerance * margin) ** 0.5), margin, most_steps)


class Descents:
    """Where each start ended, as views of the solver's table."""

    def __init__(self, table: Floats) -> None:
        self.table = table
        self.rate = table[:, 0]  # NaN or ∞ where the action is undefined
        self.error = table[:, 1]
        self.certified = table[:, 2]  # the rate at a minimum that passed every check, or NaN
        self.floor = table[:, 3]  # a finer mesh would not go below this; −∞ if it cannot be judged
        self.slopes = table[:, 4:6]  # ∂S/∂ log(size of the path), and ∂S/∂ log(duration)
        self.paths = table[:, 6:]  # each (N, m) as x − x0, flattened

    def verdict(self, tolerance: float) -> tuple[int | None, list[int]]:
        """Of lanes for one problem: the cheapest certified, and those that may yet beat it."""
        rows = self.table[:, :4].tolist()  # so few numbers are quicker without NumPy
        passed = [(rate, lane) for lane, (rate, _, sure, _) in enumerate(rows) if sure == rate]
        least, best = min(passed, default=(np.inf, None))
        return best, [lane for lane, row in enumerate(rows) if row[3] < least * (1 - tolerance)]

    def candidate(self, lane: int, frames: Frames) -> Candidate:
        rate, error, certified = self.table[lane, :3].tolist()
        status = Status.CONVERGED if certified == rate else Status.INACCURATE
        path = self.paths[lane].reshape(frames.mesh.degree, -1)
        return Candidate(frames.mesh, path, rate, error, status)


def descend_from(
    window: Window,
    frames: Frames,
    surface: spectral.Surface,
    starts: Floats,
    data: Floats,
    effort: Effort,
    *,
    width: int,
    problems: Any = 0,
    bars: Any = np.inf,
    judged: Any = True,
) -> Descents:
    """Descend from whitened `starts` (lanes, m, N), `width` lanes to a launch.

    A lane stops early once it cannot beat its bar, or a lane of the same problem in its launch.
    Lanes that are not `judged` are run, but have no floor and are never certified.
    """
    count, first = len(starts), spectral.SETTINGS
    middle = first + starts.size // count
    lanes = np.empty((count + -count % width, middle + data.shape[-1]))
    used = lanes[:count]
    used[:, :4], used[:, 4], used[:, 5] = tuple(effort), bars, problems
    used[:, 6] = frames.resolves_time and judged
    used[:, first:middle], used[:, middle:] = starts.reshape(count, -1), data
    if count % width:
        lanes[count:] = used[-1]
    fixed = (window.form, surface, frames.shapes), (window.dynamics.numbers, frames.packed)
    # With more unknowns, a single kernel is slow to compile and hardly faster.
    tiny = window.size <= 2 and width * (middle - first) <= 200
    fused = tiny and window.form.program.plain and surface.plain
    batches = [lanes[row : row + width] for row in range(0, count, width)]
    tables = launch_each(spectral.solve, *fixed, batches, fused=fused)
    return Descents((np.concatenate(tables) if count > width else tables[0])[:count])
