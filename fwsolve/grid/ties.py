"""Branches of zero reactance, whose flows follow from the balance of power at their buses."""

from collections import defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fwsolve.arrays import Bools, Floats, Ints


class _Edge(NamedTuple):
    """A tie of the spanning forest. `direction` is 1 if it starts at the child, and else -1."""

    branch: int
    child: int
    parent: int
    direction: int


class Ties:
    """A spanning forest of the ties, rooted at the slacks wherever it reaches one.

    The buses of one tree share an angle, so the power flow treats them as one bus, their `root`.
    A tie then carries whatever the buses behind it have left over. Power may circle a loop of
    ties at no cost, so the flows of those `in_loop` are undetermined. A path of ties between two
    slacks counts as a loop.
    """

    def __init__(self, count: int, start: Ints, end: Ints, is_tie: Bools, slacks: Ints) -> None:
        self.is_tie = is_tie
        self.root = np.arange(count)
        self._edges: list[_Edge] = []  # parents before their children
        self._depth: dict[int, int] = {}

        outward: dict[int, list[_Edge]] = defaultdict(list)
        for branch in np.flatnonzero(is_tie).tolist():
            one, other = int(start[branch]), int(end[branch])
            outward[one].append(_Edge(branch, child=other, parent=one, direction=-1))
            outward[other].append(_Edge(branch, child=one, parent=other, direction=1))
        self._grow(slacks.tolist(), outward)
        for bus in list(outward):
            if bus not in self._depth:
                self._grow([bus], outward)
        self.in_loop = self._find_loops(start, end)

    def __bool__(self) -> bool:
        return bool(self.is_tie.any())

    def flows(self, surplus: Floats) -> Floats:
        """Return the flows, (n_branch, ...), that carry each bus's `surplus` to its root.

        Other branches get 0, and so do the ties that close a loop.
        """
        behind = surplus.copy()
        flows = np.zeros((len(self.is_tie), *surplus.shape[1:]))
        for edge in reversed(self._edges):
            flows[edge.branch] = edge.direction * behind[edge.child]
            behind[edge.parent] += behind[edge.child]
        return flows

    def potentials(self, drops: Floats) -> Floats:
        """Return bus values that are 0 at the roots and fall by `drops` along each tie.

        This is the transpose of `flows`.
        """
        values = np.zeros(len(self.root))
        for edge in self._edges:
            values[edge.child] = values[edge.parent] + edge.direction * drops[edge.branch]
        return values

    def _grow(self, roots: Iterable[int], outward: dict[int, list[_Edge]]) -> None:
        """Add the trees of some roots, breadth first."""
        queue = deque(roots)
        self._depth.update(dict.fromkeys(queue, 0))
        while queue:
            for edge in outward[queue.popleft()]:
                if edge.child not in self._depth:
                    self._depth[edge.child] = self._depth[edge.parent] + 1
                    self.root[edge.child] = self.root[edge.parent]
                    self._edges.append(edge)
                    queue.append(edge.child)

    def _find_loops(self, start: Ints, end: Ints) -> Bools:
        """Mark each tie outside the forest, and the path in the forest between its ends."""
        edge_above = {edge.child: edge for edge in self._edges}
        in_loop = self.is_tie.copy()
        in_loop[[edge.branch for edge in self._edges]] = False
        for branch in np.flatnonzero(in_loop).tolist():
            one, other = int(start[branch]), int(end[branch])
            while one != other and (one in edge_above or other in edge_above):
                if self._depth[one] < self._depth[other]:
                    one, other = other, one
                in_loop[edge_above[one].branch] = True
                one = edge_above[one].parent
        return in_loop
