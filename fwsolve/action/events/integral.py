"""The event that an integral along the path reaches a level."""

from collections.abc import Callable
from dataclasses import dataclass

import jax

from fwsolve.action.events.protocol import Event, Scalar, checked_level, one_number
from fwsolve.sde.equation import call_user
from fwsolve.sde.layout import PyTree


@dataclass(frozen=True, eq=False)
class Integral(Event):
    """The event ∫ g(t, x(t)) dt ≥ level, with the integral over the whole horizon.

    Args:
        g: A function `g(t, x)` in `jax.numpy` that returns one number.
        level: One number, in the units of g times those of time.

    Examples:
        >>> brownian = fw.ou(0, gamma=0, volatility=1)
        >>> area = fw.Integral(lambda t, x: x[0], 1.0)
        >>> round(fw.minimize_action(brownian, area, horizon=1).rate, 6)
        1.5
    """

    g: Callable[[jax.Array, PyTree], Scalar]
    level: Scalar

    def __post_init__(self) -> None:
        checked_level(self.level)

    def terminal(self, t: jax.Array, x: PyTree) -> Scalar:
        return -one_number("level", self.level)

    def running(self, t: jax.Array, x: PyTree) -> Scalar:
        name = "Integral's g(t, x)"
        return one_number(name, call_user(name, self.g, t, x))
