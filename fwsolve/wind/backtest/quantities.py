"""What a backtest watches: each farm's ramps, and the flows of the lines that are most exposed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from fwsolve.arrays import Bools, Floats
from fwsolve.errors import InputError
from fwsolve.wind.windows import LEAST_HORIZONS, Windows, largest_moves

if TYPE_CHECKING:
    from fwsolve.overload.lines import Lines

MOST_LINES = 10
_NEGLIGIBLE = 1e-6  # of the largest effect on a line; a gap at a farm with less does not matter
_UNMOVED = 1e-9  # of a line's limit; if all the farms together move it less, that is rounding
_LEAST_ROOM = 0.01  # of the limit; lines with less are ranked as if they had this much


class Quantity(NamedTuple):
    """A weighted sum of the farms' outputs.

    A farm's move is its change over the horizon. A line's is the furthest that its flow, lagged by
    τ, gets from its start within the horizon.
    """

    kind: Literal["farm", "line"]
    name: str
    weights: Floats  # (m,)
    tau: float = 0.0

    def moves(self, paths: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Up and down, from paths (points, starts) of the weighted sum."""
        if self.kind == "line":
            return largest_moves(paths, times, self.tau)
        return paths[-1] - paths[0], paths[0] - paths[-1]

    def usable(self, windows: Windows) -> Bools:
        effects = abs(self.weights) * windows.capacity
        matters = effects > _NEGLIGIBLE * effects.max()
        return np.logical_and.reduce(windows.usable[:, matters], axis=1)


def watched(
    windows: Windows, names: Sequence[str], lines: "Lines | None", most_lines: int
) -> tuple[list[Quantity], list[str]]:
    """Every farm and the most exposed lines, and notes on the lines that were left out."""
    farms = [Quantity("farm", *pair) for pair in zip(names, np.eye(len(names)), strict=True)]
    if lines is None:
        return farms, []
    weights = _farm_sensitivities(lines, len(names))
    if not isinstance(most_lines, int) or most_lines < 1:
        raise InputError(f"most_lines must be a whole number from 1 up, not {most_lines!r:.60}.")
    changes = windows.outputs[windows.length :: windows.length]
    changes = changes - windows.outputs[: -windows.length : windows.length]
    swing = np.linalg.norm(weights * np.sqrt(np.nanmean(changes**2, axis=0)), axis=1)
    order = np.argsort(-swing / np.maximum(1 - abs(lines.flow), _LEAST_ROOM), kind="stable")
    labels = lines.labels or range(len(lines))
    chosen = [
        Quantity("line", str(labels[row]), weights[row], float(lines.tau[row]))
        for row in order[swing[order] > _UNMOVED][:most_lines].tolist()
    ]
    notes = []
    if len(chosen) < len(lines):
        notes.append(f"Checked the {len(chosen)} of {len(lines):,} lines that are most exposed.")
    kept = [q for q in chosen if q.usable(windows).sum() >= LEAST_HORIZONS * windows.length]
    if len(kept) < len(chosen):
        notes.append(
            f"Left out {len(chosen) - len(kept)} of the lines, as their farms were too seldom "
            "all measured at once."
        )
    return farms + kept, notes


def _farm_sensitivities(lines: "Lines", farms: int) -> Floats:
    from fwsolve.overload.lines import Lines

    if not isinstance(lines, Lines):
        raise InputError(f"lines must be a Lines, such as study.lines, not {lines!r:.60}.")
    if lines.sensitivity.shape[1] < farms or lines.sensitivity[:, farms:].any():
        raise InputError(
            f"The lines' sensitivity must have a column for each of the {farms} farms, and after "
            f"those only zeros, but has shape {lines.sensitivity.shape}."
        )
    return lines.sensitivity[:, :farms]
