"""A line's overload as an event: a problem with two rows, for a negative and a positive flow."""

from functools import lru_cache
from types import ModuleType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.events.conditions import Conditions, HalfSpaces
from fwsolve.action.window import Window
from fwsolve.arrays import Either, Floats
from fwsolve.errors import InputError
from fwsolve.overload.heating import needed_flow
from fwsolve.overload.lines import Lines
from fwsolve.sde.trace.program import Traced
from fwsolve.sde.trace.tracing import trace

Kind = Literal["current", "lower_bound", "temperature"]

SIGNS = np.array([-1.0, 1.0])  # of the flow, in a line's first and second row
AT_LIMIT = 1e-9  # an OPF leaves a line at its limit only to about this
_WARMER = 1e-14  # θ₀ exceeds the flow squared by more than rounding


class _Row(NamedTuple):
    """The first entries of a row of data. The normal of its half-space follows."""

    offset: jax.Array  # ±Y = offset + normal·x
    instant: jax.Array  # 1 for a current; 0 for a temperature
    level: jax.Array  # that the current must reach; for a temperature, 1 − θ₀
    decay: jax.Array  # 1/τ; 0 for a current
    theta0: jax.Array


def _terms(t: jax.Array, x: jax.Array, data: jax.Array) -> tuple[jax.Array, ...]:
    """The margin is ±Y − level, or Θ − 1 = θ₀ − 1 + ∫ e^(−(T−t)/τ) (Y² − θ₀)/τ dt."""
    count = len(_Row._fields)
    row = _Row(*(data[index] for index in range(count)))
    flow = row.offset + jnp.sum(data[count:] * x)
    return row.instant * flow - row.level, row.decay * (flow**2 - row.theta0), row.decay


@lru_cache(maxsize=32)
def _traced(size: int) -> Traced:
    return trace(_terms, (), (size,), (len(_Row._fields) + size,))


def checked_lines(lines: Lines, size: int) -> Lines:
    if not isinstance(lines, Lines):
        raise InputError(f"lines must be fw.Lines(sensitivity, flow, tau), not {lines!r:.60}.")
    if lines.sensitivity.shape[1] != size:
        raise InputError(
            f"sensitivity has {lines.sensitivity.shape[1]} columns, but the SDE has "
            f"{size} coordinates. Give shape (lines, coordinates)."
        )
    return lines


def _gaps(kind: Kind, lines: Lines, horizon: float) -> Floats:
    """No line overheats unless its flow at some time passes α, the steady flow that would do it."""
    level = (
        np.ones(len(lines)) if kind == "current" else needed_flow(lines.tau, lines._start, horizon)
    )
    return (level[:, None] - SIGNS * lines.flow[:, None]).ravel()


def half_spaces(kind: Kind, lines: Lines, horizon: float) -> HalfSpaces:
    normals = (SIGNS[:, None] * lines.sensitivity[:, None]).reshape(2 * len(lines), -1)
    return HalfSpaces(normals, _gaps(kind, lines, horizon))


def rows_of(
    xp: ModuleType, kind: Kind, lines: Lines, x0: Either, horizon: Either, given: dict[str, Either]
) -> Floats:
    """The data (2L, d), in NumPy or, from the values that are `given`, in JAX."""
    values = {"sensitivity": lines.sensitivity, "flow": lines.flow, "tau": lines.tau} | given
    sensitivity, flow, tau, inert = (
        values["sensitivity"],
        values["flow"],
        values["tau"],
        lines.tau > 0,
    )
    if given:  # which may be one number for all lines
        flow, tau = (xp.broadcast_to(value, len(lines)) for value in (flow, tau))
    theta0 = flow * flow
    if lines.theta0 is not None:
        theta0 = xp.where(inert, values.get("theta0", lines.theta0), theta0)
    thermal = inert & (kind == "temperature")
    level = needed_flow(tau, theta0, horizon, xp) if kind == "lower_bound" else 1 - thermal * theta0
    instant = ~thermal
    own = xp.array([flow - sensitivity @ x0, instant, level, thermal / (tau + instant), theta0])
    row = xp.concatenate([own.T, sensitivity], axis=1)
    return (_signs(row.shape[1]) * row[:, None]).reshape(2 * len(lines), -1)


@lru_cache(maxsize=32)
def _signs(width: int) -> Floats:
    """Of each entry of a line's two rows."""
    signs = np.repeat(SIGNS[:, None], width, 1)
    signs[:, 1 : len(_Row._fields)] = 1
    return signs


def overloads(kind: Kind, window: Window, lines: Lines, forever: bool = False) -> Conditions:
    horizon = np.inf if forever else window.horizon
    data = rows_of(np, kind, checked_lines(lines, window.size), window.x0, horizon, {})
    decay = data[:, _Row._fields.index("decay")]
    # From rest, a line that is no hotter than its flow would keep it loses nothing by waiting.
    cooling = (decay > 0) & (lines._start > lines.flow**2 + _WARMER).repeat(2)
    return Conditions(
        _traced(window.size),
        data,
        np.arange(len(lines)).repeat(2),
        decay,
        free_time=cooling | (not window.steady),
        any_time=True,
        timing=window.timing,
        half_spaces=HalfSpaces(data[:, len(_Row._fields) :], _gaps(kind, lines, horizon)),
        allowance=AT_LIMIT,
    )
