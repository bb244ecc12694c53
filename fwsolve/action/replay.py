"""A check that owes nothing to the optimiser: drive the SDE with the optimal noise, in diffrax."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwsolve.action.path import Path
from fwsolve.arrays import Floats
from fwsolve.compiled import plain_jax
from fwsolve.errors import InputError
from fwsolve.sde.layout import PyTree
from fwsolve.table import Table, Tabular

_STEPS_PER_NODE = 12
_PLACES = np.array([0.04, 0.31, 0.69, 0.96])  # in a step, where its cubic meets the noise


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Tabular):
    """Where x' = b + σu really goes under a path's noise u.

    Both misses are the largest over coordinates, each relative to how far that coordinate moves.
    Near an unstable state, as on top of a barrier, any integrator magnifies small errors.
    """

    ts: Floats
    xs: PyTree  # like the path's
    miss: float  # at the end of the path; ∞ if the integration failed
    largest_miss: float  # at any time
    action: float  # ½∫|u|² dt, to set beside the rate

    def _data(self) -> Table:
        return Table({name: [getattr(self, name)] for name in ("miss", "largest_miss", "action")})

    _shown = _data


def replay(path: Path) -> Replay:
    """Check a path: integrate x' = b + σu under its noise, with an adaptive Runge–Kutta method.

    Args:
        path: A result that has a path.

    Returns:
        The states that the noise leads to, how far they miss the path, and the noise's action.

    Examples:
        >>> path = fw.minimize_action(fw.ou(0, gamma=1, volatility=1), fw.Endpoint([1]), horizon=1)
        >>> fw.replay(path).miss < 1e-4
        True
    """
    import diffrax

    if len(path.ts) < 2:
        raise InputError(f"There is no path to replay: the result is {path.status}.")
    sde, mesh, x0 = path._window.traced, path._found.mesh, path._window.x0
    extent = np.abs(path._states - x0).max(0)
    extent = np.maximum(extent, 1e-2 * path._window.spread * np.sqrt(2 * path._found.rate))
    extent = np.where(extent > 0, extent, 1.0)
    # The noise is a polynomial on each cell. Short steps of it serve diffrax as a smooth spline.
    steps = _STEPS_PER_NODE * mesh.degree
    ts = np.r_[0.0, mesh.times(np.arange(1, steps + 1) / steps)]
    inner = ts[:-1, None] + np.diff(ts)[:, None] * _PLACES
    samples = mesh.values_at(path._node_noise, inner.ravel()).reshape(*inner.shape, -1)
    cubics = np.linalg.inv(np.vander(_PLACES)) @ samples

    def field(t: Any, state: jax.Array, _: None) -> jax.Array:
        step = jnp.clip(jnp.searchsorted(ts, t) - 1, 0, len(cubics) - 1)
        place = (t - jnp.asarray(ts)[step]) / jnp.diff(ts)[step]
        u = place ** np.arange(3, -1, -1) @ jnp.asarray(cubics)[step]
        drift, noise = sde.program(jnp.asarray(sde.numbers), t, x0 + extent * state[:-1])
        push = noise * u if noise.ndim == 1 else noise @ u
        return jnp.append((drift + push) / extent, u @ u / 2 / (path._found.rate or 1))

    with plain_jax():
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t0=0.0,
            t1=path.ts[-1],
            dt0=ts[1],
            y0=jnp.zeros(len(extent) + 1),
            saveat=diffrax.SaveAt(ts=jnp.asarray(path.ts)),
            stepsize_controller=diffrax.ClipStepSizeController(
                diffrax.PIDController(rtol=1e-10, atol=1e-11), step_ts=jnp.asarray(mesh.edges[1:])
            ),
            max_steps=1_000_000,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        states = np.asarray(solution.ys)
    xs = x0 + extent * states[:, :-1]
    misses = np.nan_to_num(np.abs(xs - path._states) / extent, nan=np.inf, posinf=np.inf).max(1)
    action = states[-1, -1] * (path._found.rate or 1)
    return Replay(
        path.ts,
        path.sde._layout.restored(xs),
        float(misses[-1]),
        float(misses.max()),
        float(action),
    )
