"""Generators' costs as convex functions of their output."""

from dataclasses import dataclass

import numpy as np

import fwsolve.grid.case as mp
from fwsolve.arrays import Floats, Ints
from fwsolve.errors import InputError
from fwsolve.grid.case import Case

# Published piecewise costs are rounded, which dents some by up to this share of their cost.
_DENT = 1e-6


@dataclass(frozen=True, eq=False)
class Costs:
    """cost(p) = square · p² + max(slopes · p + intercepts), for each of n generators."""

    square: Floats  # (n,)
    slopes: Floats  # (n, k)
    intercepts: Floats  # (n, k)
    kinks: list[Floats]  # the MW at which each generator's slope changes

    def value(self, owner: Ints, output: Floats) -> Floats:
        return self.square[owner] * output**2 + self._lines(owner, output).max(axis=1)

    def marginal(self, owner: Ints, output: Floats) -> Floats:
        active = self._lines(owner, output).argmax(axis=1)
        return 2 * self.square[owner] * output + self.slopes[owner, active]

    def _lines(self, owner: Ints, output: Floats) -> Floats:
        return self.slopes[owner] * output[:, None] + self.intercepts[owner]


def read_costs(case: Case, generators: Ints) -> Costs:
    """Return the costs of some generators. As in MATPOWER, end segments extend for ever."""
    if not len(case.gencost):
        raise InputError(f"{case.name} has no generator costs (gencost), which an OPF needs.")
    if len(case.gencost) not in (len(case.gen), 2 * len(case.gen)):
        raise InputError(
            f"{case.name} has {len(case.gen)} generators, but {len(case.gencost)} rows of gencost."
        )
    squares, slopes, intercepts, kinks = zip(
        *(_curve(case, index) for index in generators.tolist()), strict=True
    )
    width = max(map(len, slopes))
    return Costs(  # short rows repeat their lines, which leaves the maximum as it is
        square=np.array(squares),
        slopes=np.array([np.resize(row, width) for row in slopes]),
        intercepts=np.array([np.resize(row, width) for row in intercepts]),
        kinks=list(kinks),
    )


def _curve(case: Case, index: int) -> tuple[float, Floats, Floats, Floats]:
    def error(problem: str) -> InputError:
        return InputError(f"{case.name}: the cost of {case.describe_generator(index)} {problem}.")

    row = case.gencost[index]
    if row[mp.MODEL] not in (mp.PIECEWISE, mp.POLYNOMIAL):
        raise error(f"has model {row[mp.MODEL]:g}, not 1 (piecewise linear) or 2 (polynomial)")
    each = 2 if row[mp.MODEL] == mp.PIECEWISE else 1  # numbers in a point, or in a coefficient
    most = (len(row) - mp.COST) // each
    if row[mp.NCOST] not in range(most + 1):
        raise error(f"has NCOST = {row[mp.NCOST]:g}, which does not fit its row")
    numbers = row[mp.COST : mp.COST + each * int(row[mp.NCOST])]
    if not np.isfinite(numbers).all():
        raise error("holds a number that is not finite")

    if row[mp.MODEL] == mp.POLYNOMIAL:
        square, slope, constant = np.pad(numbers, (3, 0))[-3:]  # highest power first
        if numbers[:-3].any():
            raise error("is of a degree above 2. Make it quadratic or piecewise linear")
        if square < 0 and case.gen[index, mp.PMIN] < case.gen[index, mp.PMAX]:
            raise error(f"is not convex: its quadratic coefficient is {square:g}")
        return float(square), np.array([slope], float), np.array([constant], float), np.zeros(0)

    output, cost = numbers[::2], numbers[1::2]
    if len(output) < 2 or np.any(np.diff(output) <= 0):
        raise error("needs at least two points, in order of increasing MW")
    slopes = np.diff(cost) / np.diff(output)
    intercepts = cost[:-1] - slopes * output[:-1]
    excess = (np.outer(output, slopes) + intercepts).max(axis=1) - cost
    if excess.max() > _DENT * np.abs(cost).max():
        raise error(
            f"is not convex: its slope falls at {output[1 + np.diff(slopes).argmin()]:g} MW"
        )
    return 0.0, slopes, intercepts, output[1:-1]
