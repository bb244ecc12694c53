"""The least total of separable convex costs under linear constraints, by HiGHS's simplex method.

HiGHS's own quadratic solver stalls on degenerate problems, and power systems are full of them.
Here each cost is a chain of chords instead, and chords are split where the prices say that the
optimum lies, until no output would move.
"""

import highspy
import numpy as np

from fwsolve.arrays import Floats, Ints
from fwsolve.capacity.dispatch_costs import Costs

_PRICE_TOLERANCE = 1e-9  # relative to a typical price; a tenth of what the cost is checked to
_MW_TOLERANCE = 1e-8  # on constraints; a hundredth of what the flows are checked to
_SMALLEST_ENTRY = 1e-12  # the least that HiGHS can be told to keep in its matrix
_NARROWEST_CHORD = 1e-7  # MW; the slope of a narrower one is lost in the tolerances
_FIRST_CHORDS = 8  # for a quadratic cost; enough for the first prices to be near
_LEAST_CURVATURE = 1e-200  # sends the best output of a linear cost to an end of its chord


class Program:
    """Outputs between finite bounds. With no `costs`, it minimises the misses of soft rows.

    Attributes:
        output: (n,) MW at the last solution.
        matrix, lower, upper, duals: the constraints on the outputs, and their prices.
        anchor: (n,) the allowed output nearest to 0, from which chords are counted.
        owner, left, right, column: each chord's generator, its span in MW, and its HiGHS column.
        unit: a typical price, by which the costs are divided for HiGHS.
    """

    def __init__(self, low: Floats, high: Floats, costs: Costs | None) -> None:
        self.low, self.high, self.costs = low, high, costs
        self.count = len(low)
        self.matrix = np.zeros((0, self.count))
        self.lower, self.upper = np.zeros(0), np.zeros(0)
        self.output, self.duals = np.zeros(self.count), np.zeros(0)
        self.highs = highspy.Highs()
        self.highs.silent()
        self.highs.setOptionValue("threads", 1)  # the simplex method uses no more
        self.highs.setOptionValue("primal_feasibility_tolerance", _MW_TOLERANCE)
        self.highs.setOptionValue("dual_feasibility_tolerance", _PRICE_TOLERANCE)
        self.highs.setOptionValue("small_matrix_value", _SMALLEST_ENTRY)
        self.highs.setOptionValue("presolve", "off")  # it would discard the warm start
        self.highs.addVars(self.count, low, high)

        # Row i says that output i is its anchor plus or minus what is used of its chords.
        everyone = np.arange(self.count)
        self.anchor = np.clip(0, low, high)
        self.owner, self.column = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.left, self.right = np.zeros(0), np.zeros(0)
        self.unit = 1.0
        if costs is not None:
            prices = np.abs(costs.marginal(everyone, self.anchor + 1))
            self.unit = float(np.median(prices[prices > 0])) if prices.any() else 1.0
            self._add_rows(np.ones(self.count), everyone, everyone, self.anchor, self.anchor)
            knots = [self._first_knots(costs, index) for index in range(self.count)]
            self._add_chords(
                costs,
                np.repeat(everyone, [len(points) - 1 for points in knots]),
                np.concatenate([points[:-1] for points in knots]),
                np.concatenate([points[1:] for points in knots]),
            )

    def constrain(self, matrix: Floats, lower: Floats, upper: Floats, *, soft: bool) -> None:
        """Require lower ≤ matrix @ output ≤ upper."""
        first = self.highs.getNumRow()
        rows, columns = np.nonzero(np.abs(matrix) > _SMALLEST_ENTRY)
        starts = np.searchsorted(rows, np.arange(len(matrix)))
        self._add_rows(matrix[rows, columns], starts, columns, lower, upper)
        self.matrix = np.vstack([self.matrix, matrix])
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        if soft and self.costs is None:
            count = len(matrix)
            cost, low, high = np.ones(count), np.zeros(count), np.full(count, np.inf)
            for sign in (1, -1):  # a miss on either side costs 1 for each MW
                self._add_columns(cost, low, high, first + np.arange(count), sign)

    def solve(self) -> bool:
        """Return whether an optimum of the present chords was found."""
        optimal = highspy.HighsModelStatus.kOptimal
        self._run()
        if self.highs.getModelStatus() not in (optimal, highspy.HighsModelStatus.kInfeasible):
            self.highs.clearSolver()  # a warm start can end in a badly conditioned basis
            self._run()
        if self.highs.getModelStatus() != optimal:
            return False
        solution = self.highs.getSolution()
        self.output = np.clip(solution.col_value[: self.count], self.low, self.high)
        self.duals = self.unit * np.array(solution.row_dual[-len(self.matrix) :])
        return True

    def refine(self) -> bool:
        """Split chords where a generator would rather run at its price. Return whether any was."""
        if self.costs is None:
            return False
        wanted = self._best_on_chords(self.costs, self.duals @ self.matrix)
        square = self.costs.square[self.owner]
        room = np.minimum(wanted - self.left, self.right - wanted)
        changes_price = square * room > 2 * _PRICE_TOLERANCE * self.unit
        split = np.flatnonzero((room > _NARROWEST_CHORD) & changes_price)
        if not len(split):
            return False
        owner, middle, right = self.owner[split], wanted[split], self.right[split]
        self.right[split] = middle
        slope, least, most = self._chords(self.costs, owner, self.left[split], middle)
        columns = self.column[split].astype(np.int32)
        self.highs.changeColsCost(len(split), columns, slope)
        self.highs.changeColsBounds(len(split), columns, least, most)
        self._add_chords(self.costs, owner, middle, right)
        return True

    def lower_bound(self, costs: Costs) -> float:
        """Return the Lagrangian bound on the true cost, which holds whatever the duals are."""
        side = np.where(self.duals > 0, self.lower, self.upper)
        duals = np.where(np.isfinite(side), self.duals, 0)
        prices = duals @ self.matrix
        least = costs.value(np.arange(self.count), self.anchor) - prices * self.anchor
        best = self._best_on_chords(costs, prices)
        np.minimum.at(least, self.owner, costs.value(self.owner, best) - prices[self.owner] * best)
        return float(least.sum() + duals @ np.where(duals != 0, side, 0))

    def _run(self) -> None:
        """Run HiGHS, and leave its pool of threads unset.

        The first solve in a thread fixes the size of that pool, and any later solve that asks for
        another size fails, be it ours or the user's.
        """
        highspy.Highs.resetGlobalScheduler(True)
        try:
            self.highs.run()
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    def _best_on_chords(self, costs: Costs, prices: Floats) -> Floats:
        """Return the most profitable output within the span of each chord."""
        middle = (self.left + self.right) / 2
        gain = prices[self.owner] - costs.marginal(self.owner, middle)
        curvature = np.maximum(2 * costs.square[self.owner], _LEAST_CURVATURE)
        return np.clip(middle + gain / curvature, self.left, self.right)

    def _first_knots(self, costs: Costs, index: int) -> Floats:
        low, high = self.low[index], self.high[index]
        chords = _FIRST_CHORDS if costs.square[index] else 1
        knots = [*np.linspace(low, high, chords + 1), *costs.kinks[index], self.anchor[index]]
        return np.unique(np.clip(knots, low, high))

    def _chords(
        self, costs: Costs, owner: Ints, left: Floats, right: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return slopes and bounds. Chords below the anchor are used backwards."""
        width, above = right - left, left >= self.anchor[owner]
        slope = costs.marginal(owner, (left + right) / 2) / self.unit
        return slope, np.where(above, 0, -width), np.where(above, width, 0)

    def _add_chords(self, costs: Costs, owner: Ints, left: Floats, right: Floats) -> None:
        self.column = np.r_[self.column, self.highs.getNumCol() + np.arange(len(owner))]
        self.owner = np.r_[self.owner, owner]
        self.left, self.right = np.r_[self.left, left], np.r_[self.right, right]
        self._add_columns(*self._chords(costs, owner, left, right), owner, -1)

    def _add_columns(self, cost: Floats, low: Floats, high: Floats, rows: Ints, sign: int) -> None:
        """Add columns that each appear in one row."""
        count = len(rows)
        starts, entries = np.arange(count, dtype=np.int32), np.full(count, float(sign))
        self.highs.addCols(count, cost, low, high, count, starts, rows.astype(np.int32), entries)

    def _add_rows(
        self, entries: Floats, starts: Ints, columns: Ints, lower: Floats, upper: Floats
    ) -> None:
        pattern = starts.astype(np.int32), columns.astype(np.int32)
        self.highs.addRows(len(starts), lower, upper, len(entries), *pattern, entries)
