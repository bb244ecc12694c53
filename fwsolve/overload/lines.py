"""Power lines, as the rates see them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.arrays import Floats, finite, one_each, require
from fwsolve.errors import InputError
from fwsolve.sde.trace.tracing import concrete, gathered


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Lines:
    """L lines with flows Y = flow + sensitivity·(x − x0), in units of each line's limit.

    A line's temperature follows τΘ' + Θ = Y², where Θ is the rise above ambient over the rise that
    is allowed. It overloads at |Y| = 1 in current and at Θ = 1 in temperature. Each argument is
    also an attribute, which cannot be changed.

    Args:
        sensitivity: (L, m), the change in Y for a unit of each coordinate of x, such as 1/MW.
        flow: Y at time 0, (L,).
        tau: The thermal time constant τ, (L,) or one for all, in the SDE's unit of time. With
            τ = 0, Θ is Y².
        theta0: Θ at time 0, (L,) or one for all. By default flow², the steady temperature.
        labels: A name for each line, for tables and messages.

    Examples:
        >>> lines = fw.Lines([[0.006, -0.004], [0.002, 0.001]], flow=[0.6, -0.3], tau=0.25)
        >>> len(lines), lines.tau
        (2, array([0.25, 0.25]))
    """

    sensitivity: Floats  # (L, m)
    flow: Floats  # (L,)
    tau: Floats  # (L,)
    theta0: Floats | None  # (L,)
    labels: tuple[str, ...] | None
    _given: dict[str, ArrayLike | None] = field(repr=False)  # as jax.grad sees them
    _measured: Floats  # θ₀ where it was measured, and NaN where it is only the flow squared

    def __init__(
        self,
        sensitivity: ArrayLike,
        flow: ArrayLike,
        tau: ArrayLike,
        theta0: ArrayLike | None = None,
        *,
        labels: Sequence[str] | None = None,
    ) -> None:
        named = {"sensitivity": sensitivity, "flow": flow, "tau": tau, "theta0": theta0}
        given = {name: gathered(value) for name, value in named.items()}
        matrix = finite("sensitivity", concrete(given["sensitivity"]))
        if matrix.ndim != 2 or not matrix.size:
            raise InputError(
                f"sensitivity must have a row for each line and a column for each coordinate of "
                f"x, but has shape {matrix.shape}. For one line, write [[c1, c2, ...]]."
            )

        def for_each_line(name: str) -> Floats:
            array = one_each(name, concrete(given[name]), len(matrix), "lines")
            if name != "flow":
                require(name, array, array >= 0, "0 or more")
            return array

        values: dict[str, object] = {
            "sensitivity": matrix,
            "flow": for_each_line("flow"),
            "tau": for_each_line("tau"),
            "theta0": None if theta0 is None else for_each_line("theta0"),
        }
        if np.size(given["flow"]) != len(matrix):
            raise InputError(f"flow needs an entry for each of the {len(matrix)} lines.")
        if labels is not None and len(labels) != len(matrix):
            raise InputError(f"There are {len(labels)} labels for {len(matrix)} lines.")
        values["_measured"] = np.full(len(matrix), np.nan) if theta0 is None else values["theta0"]
        values["labels"] = None if labels is None else tuple(map(str, labels))
        values["_given"] = {n: v for n, v in given.items() if not isinstance(v, np.ndarray)}
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.flow)

    def __repr__(self) -> str:
        return f"Lines({len(self)} lines, {self.sensitivity.shape[1]} coordinates)"

    def select(self, rows: ArrayLike) -> "Lines":
        """Some of the lines.

        Args:
            rows: Their positions from 0, in the order wanted, or a mask (L,).

        Returns:
            Those lines, each under its label or else its former position.

        Examples:
            >>> fw.Lines([[1.0], [2.0]], flow=[0.6, 0.3], tau=0.5).select([1]).flow
            array([0.3])
        """
        try:
            index = np.atleast_1d(np.arange(len(self))[np.asarray(rows)])
        except IndexError:
            raise InputError(f"{rows!r:.60} are not positions among {len(self)} lines.") from None
        theta0 = None if self.theta0 is None else self.theta0[index]
        labels = [str(self._names[row]) for row in index]
        return Lines(
            self.sensitivity[index], self.flow[index], self.tau[index], theta0, labels=labels
        )._measuring(self._measured[index])

    def _measuring(self, measured: Floats) -> "Lines":
        """Finish new lines of which only some have a measured θ₀."""
        object.__setattr__(self, "_measured", measured)
        return self

    @property
    def _names(self) -> Sequence[str] | range:
        return self.labels or range(len(self))

    @cached_property
    def _start(self) -> Floats:
        """Θ(0). With τ = 0 the temperature has no memory, so it is the flow squared."""
        if self.theta0 is None:
            return self.flow**2
        return np.where(self.tau > 0, self.theta0, self.flow**2)
