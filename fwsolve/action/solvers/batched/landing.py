"""Where the descent from a shot ended."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwsolve.action.solution import Solution
from fwsolve.action.solvers.batched.loop.shooting import Paths
from fwsolve.action.solvers.batched.loop.states import End, Stop
from fwsolve.action.solvers.batched.shots import Shot
from fwsolve.arrays import Floats
from fwsolve.compiled import in_numpy
from fwsolve.status import Route

_ROUGH = 1e-3  # a gradient's square from which finer meshes can take over, as beside a kink
_NARROW = 2.5  # the margin's slope in log(radius), over its depth; about 1 if it is linear
_WITH_COSTATE = 0.1  # the shortfall up to which the adjoint says something of the costate


class Place(NamedTuple):
    """Where a launch left one noise's path."""

    paths: Paths  # as the launch gave them, since few are ever looked at
    cells: int
    column: int

    def path(self) -> tuple[Floats, Floats]:
        """x − x0 and the adjoint at the nodes, each (N, m)."""
        own = Paths(*(in_numpy(part)[: self.cells, ..., self.column, None] for part in self.paths))
        return moves_of(own.lefts, own.rises)[0], _at_nodes(own.adjoints)[0]


def moves_of(lefts: Floats, rises: Floats) -> Floats:
    """x − x0 at the nodes, (batch, N, m)."""
    moves = lefts[:, :, None] + rises
    moves[:-1] += 0 * lefts[1:, :, None]  # a cell that failed leaves NaN to the next
    return _at_nodes(moves)


def _at_nodes(values: Floats) -> Floats:
    """From (cells, m, nodes, batch) to (batch, N, m)."""
    return values.transpose(3, 0, 2, 1).reshape(values.shape[3], -1, values.shape[1])


class Landing:
    """The fields of its `end` are plain numbers, and its `shot` has the last noise and time."""

    __slots__ = (
        "at_rest",
        "beaten",
        "cost",
        "end",
        "merged",
        "near",
        "place",
        "radius",
        "rate",
        "shot",
    )

    def __init__(self, shot: Shot, end: End, place: Place) -> None:
        self.shot, self.end, self.place = shot, end, place
        self.radius = math.exp(end.log_radius)
        self.cost = self.radius * self.radius / 2  # of its noise
        self.near: bool = end.near
        # The action that its direction needs, which is sound only near the event.
        self.rate = self.cost * math.exp(2 * max(min(end.shortfall, 1), -1))
        self.beaten, self.merged = end.stop == Stop.BEATEN, end.stop == Stop.MERGED
        self.at_rest = self.near and end.steepness < _ROUGH and not self.beaten  # roughly a minimum

    @property
    def narrow(self) -> bool:
        """Whether it lies in a narrow valley, as past a barrier."""
        depth = 1 if self.shot.relaxed else self.shot.depth
        return self.end.slope * self.radius > _NARROW * depth

    def solution(self) -> Solution:
        """As a start; `accuracy.confirmed` gives it an error and a status."""
        shot, end, unit = self.shot, self.end, self.shot.resolution.mesh
        path, adjoints = self.place.path()
        found = Solution(
            unit.stretched(shot.time),
            path,
            shot.row,
            self.cost,
            route=Route.BATCHED,
            noise=shot.resolution.modes @ shot.noise / math.sqrt(shot.time),
        )
        if shot.relaxed or not (end.slope > 0 and abs(end.shortfall) < _WITH_COSTATE):
            return found
        multiplier = self.radius * math.exp(end.shortfall) / end.slope
        return replace(
            found,
            costate=adjoints * (multiplier / unit.weights[:, None]),
            multiplier=np.array([multiplier]),
            slope=-multiplier * end.by_time,
        )
