"""The event that a function of the state reaches a level."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

from fwsolve.action.events.protocol import Event, Scalar, checked_level, one_number
from fwsolve.errors import InputError
from fwsolve.sde.equation import call_user
from fwsolve.sde.layout import PyTree


@dataclass(frozen=True, eq=False)
class Threshold(Event):
    """The event f(x(T)) ≥ level or, with `any_time`, f(x(t)) ≥ level at some t ≤ T.

    Args:
        f: A function `f(x)` in `jax.numpy` that returns one number.
        level: One number, in the units of f.
        any_time: Whether this is a first passage. The path then ends at its time. To leave a
            domain, take an f that is below the level inside it.

    Examples:
        >>> sde = fw.ou(0, gamma=1, volatility=1)
        >>> round(fw.minimize_action(sde, fw.Threshold(lambda x: x[0], 1.0), horizon=1).rate, 5)
        1.15652
    """

    f: Callable[[PyTree], Scalar]
    level: Scalar
    any_time: bool = field(default=False)

    def __post_init__(self) -> None:
        checked_level(self.level)
        if not isinstance(self.any_time, bool | np.bool_):
            raise InputError(f"any_time must be True or False, not {self.any_time!r:.60}.")

    def terminal(self, t: jax.Array, x: PyTree) -> Scalar:
        name = "Threshold's f(x)"
        return one_number(name, call_user(name, self.f, x)) - one_number("level", self.level)
