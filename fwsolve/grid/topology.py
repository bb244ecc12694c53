"""Which buses a slack can reach, and which branches can carry their power."""

from dataclasses import dataclass

import numpy as np

from fwsolve.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class Topology:
    """A depth-first numbering of the buses, in which all slacks count as bus 0.

    Power sent from a bus to the slack crosses only the biconnected blocks between the two. The
    buses behind a block are numbered consecutively, from `first` to before `last`.
    """

    number: Ints  # (n_bus,), -1 if no slack is reached
    first: Ints  # (n_branch,)
    last: Ints  # (n_branch,)

    def can_carry(self, buses: Ints) -> Bools:
        """Return, as (n_branch, k), whether a branch lies on a path from a bus to a slack."""
        number = self.number[buses]
        return (self.first[:, None] <= number) & (number < self.last[:, None])


def components(count: int, start: Ints, end: Ints) -> Ints:
    """Return for each of `count` vertices the first one that the edges connect it to."""
    leader = list(range(count))

    def find(vertex: int) -> int:
        while leader[vertex] != vertex:
            leader[vertex] = leader[leader[vertex]]
            vertex = leader[vertex]
        return vertex

    for one, other in zip(start.tolist(), end.tolist(), strict=True):
        first, second = sorted((find(one), find(other)))
        leader[second] = first
    return np.array([find(vertex) for vertex in range(count)], dtype=np.int64)


def explore(count: int, start: Ints, end: Ints, closed: Bools, slacks: Ints) -> Topology:
    """Search from the slacks along the closed branches, and find the biconnected blocks.

    The method is that of Hopcroft and Tarjan, Communications of the ACM 16 (1973), 372-378.
    """
    merged = np.arange(count)
    merged[slacks] = root = int(slacks[0])
    start, end = merged[start], merged[end]
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for one, other in zip(start[closed].tolist(), end[closed].tolist(), strict=True):
        neighbours[one].append(other)
        neighbours[other].append(one)

    numbers = [-1] * count
    numbers[root] = 0
    # By number: the bus above, the lowest number that its subtree touches, and that subtree's end.
    parent, lowest, stop = [0], [0], [0]
    stack = [(0, iter(neighbours[root]))]
    while stack:
        here, pending = stack[-1]
        for bus in pending:
            if numbers[bus] < 0:
                numbers[bus] = len(parent)
                stack.append((len(parent), iter(neighbours[bus])))
                parent.append(here)
                lowest.append(here)
                stop.append(0)
                break
            lowest[here] = min(lowest[here], numbers[bus])
        else:
            stack.pop()
            stop[here] = len(parent)
            lowest[parent[here]] = min(lowest[parent[here]], lowest[here])

    block = list(range(len(parent)))  # the first bus of the block that leads to each
    for here, above in enumerate(parent):
        if lowest[here] < above:
            block[here] = block[above]
    number = np.array(numbers)
    first = np.array(block)[np.maximum(number[start], number[end])]
    carries = closed & (start != end) & (number[start] >= 0)
    return Topology(number[merged], first, np.where(carries, np.array(stop)[first], 0))
