"""The one protocol that every kind of event follows."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.events.conditions import Conditions, waiting_is_free
from fwsolve.action.window import Window
from fwsolve.arrays import finite, require
from fwsolve.errors import InputError
from fwsolve.sde.layout import Layout, PyTree, real
from fwsolve.sde.trace.program import Traced
from fwsolve.sde.trace.tracing import concrete, trace

Scalar = float | jax.Array


class Event:
    """An event happens at the time T if its margin is at least 0:

        margin = terminal(T, x(T)) + ∫ e^(−decay·(T − t)) running(t, x(t)) dt.

    T is the horizon or, with `any_time`, whichever time up to it is cheapest. A kind of event is a
    subclass that overrides some of these four. The two functions use `jax.numpy`, and see the state
    in the structure of x0. `jax.grad` follows any number that they close over.

    Examples:
        >>> class Above(fw.Event):
        ...     def terminal(self, t, x):
        ...         return x[0] - 1
        >>> brownian = fw.ou(0, gamma=0, volatility=1)
        >>> round(fw.minimize_action(brownian, Above(), horizon=1).rate, 6)
        0.5
    """

    any_time: bool = False
    decay: Scalar = 0.0  # per unit of time, and 0 or more

    def terminal(self, t: jax.Array, x: PyTree) -> Scalar:
        """The part of the margin that depends on the final state. One number."""
        return 0.0

    def running(self, t: jax.Array, x: PyTree) -> Scalar:
        """The part that is integrated along the path. One number."""
        return 0.0

    def _conditions(self, window: Window, layout: Layout, any_time: bool = False) -> Conditions:
        """This event for an SDE. `any_time` frees its time, even if the event itself does not."""
        if layout not in self._traces:
            self._traces[layout] = self._trace(layout)
        decay = finite("decay", concrete(self.decay)).ravel()[:1]
        require("decay", decay, decay >= 0, "0 or more")
        free = bool(self.any_time or any_time)
        conditions = Conditions.single(self._traces[layout], window, decay.item(), free)
        if conditions.any_time and waiting_is_free(window, conditions):
            return conditions.at_horizon()
        return conditions

    @cached_property
    def _traces(self) -> dict[Layout, Traced]:
        return {}

    def _trace(self, layout: Layout) -> Traced:
        def terms(t: jax.Array, x: jax.Array, data: jax.Array) -> list[jax.Array]:
            state = layout.restored(x)
            return [
                one_number(f"{type(self).__name__}'s {name}", value)
                for name, value in (
                    ("terminal", self.terminal(t, state)),
                    ("running", self.running(t, state)),
                    ("decay", self.decay),
                )
            ]

        return trace(terms, (), (layout.size,), (1,))


def one_number(name: str, value: PyTree) -> jax.Array:
    array = real(name, value)
    if np.prod(array.shape) != 1:
        raise InputError(f"{name} returned shape {array.shape}. Return one number.")
    return jnp.reshape(array, ())


def checked_level(level: Scalar) -> None:
    if finite("level", concrete(level)).size != 1:
        raise InputError("level must be one number.")


def checked_event(event: object) -> Event:
    if not isinstance(event, Event):
        raise InputError(
            "event must be fw.Endpoint(x1), fw.Threshold(f, level) or fw.Integral(g, level), "
            f"not {event!r:.60}."
        )
    return event
