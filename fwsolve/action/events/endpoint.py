"""The event that the path ends at a given state."""

from dataclasses import dataclass, replace

import jax

from fwsolve.action.events.conditions import Conditions
from fwsolve.action.events.protocol import Event
from fwsolve.action.window import Window
from fwsolve.arrays import finite
from fwsolve.sde.layout import Layout, PyTree
from fwsolve.sde.trace.tracing import concrete


@dataclass(frozen=True, eq=False)
class Endpoint(Event):
    """The event x(T) = x1. It has no margin: the solvers hold the end of the path there.

    Args:
        x1: A state, in the structure of the SDE's x0.

    Examples:
        >>> brownian = fw.ou(0, gamma=0, volatility=1)
        >>> round(fw.minimize_action(brownian, fw.Endpoint([2.0]), horizon=1).rate, 6)
        2.0
    """

    x1: PyTree

    def __post_init__(self) -> None:
        for leaf in jax.tree.leaves(self.x1, is_leaf=lambda leaf: leaf is None):
            finite("x1", concrete(leaf))

    def _conditions(self, window: Window, layout: Layout, any_time: bool = False) -> Conditions:
        given = layout.flattened("x1", self.x1)
        plain = _NO_MARGIN._conditions(window, layout)
        return replace(plain, target=concrete(given) - window.x0, followed=given)


_NO_MARGIN = Event()
