"""The action of a path that the user gives."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fwsolve.action.guess import sampled
from fwsolve.action.window import Window, window_of
from fwsolve.arrays import Floats
from fwsolve.errors import InputError
from fwsolve.sde.equation import SDE, checked_sde
from fwsolve.sde.layout import PyTree

_OFF_RANGE = 1e-3  # the share of a motion that may lie where there is no noise, as sampling error


def path_action(
    sde: SDE, ts: ArrayLike, xs: PyTree, *, between: Literal["cubic", "linear"] = "cubic"
) -> float:
    """S = ½∫|u|² dt for the least noise u with x' = b + σu along a path of your own.

    Args:
        sde: The SDE. The path may start anywhere.
        ts: Rising times, (n,).
        xs: The states at those times: (n, m), or the structure of x0 with a first axis n.
        between: Whether a cubic spline joins the states, or straight lines.

    Returns:
        The action. It is ∞ if the path leaves the SDE's domain, or moves where there is no noise.

    Examples:
        >>> brownian = fw.ou(0, gamma=0, volatility=1)
        >>> round(fw.path_action(brownian, [0, 1], [0, 2]), 6)
        2.0
    """
    from scipy.interpolate import make_interp_spline

    if between not in ("cubic", "linear"):
        raise InputError(f'between must be "cubic" or "linear", not {between!r}.')
    layout = checked_sde(sde)._layout
    flat = xs if layout.is_vector else layout.flattened("xs", xs, 1)
    times, states = sampled(ts, flat, layout.size)
    curve = make_interp_spline(times, states, min(len(times) - 1, 3 if between == "cubic" else 1))
    window = window_of(sde, float(times[-1] - times[0]))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    edges, action = times, np.nan
    while True:
        halves = np.diff(edges)[:, None] / 2
        at = (edges[:-1, None] + halves * (nodes + 1)).ravel()
        last, action = (
            action,
            _integral(window, at, (halves * weights).ravel(), curve(at), curve(at, 1)),
        )
        if np.isinf(action) or abs(action - last) <= 1e-9 * action:
            return action
        if len(edges) > max(20_000, len(times)):
            # An integrand with a kink settles slowly. One that does not settle at all diverges.
            return action if abs(action - last) <= 1e-5 * action + 1e-12 else np.inf
        edges = np.union1d(edges, edges[:-1] + halves[:, 0])


def _integral(window: Window, ts: Floats, weights: Floats, xs: Floats, speeds: Floats) -> float:
    values = window.dynamics.coefficients(ts, xs)
    if not (np.isfinite(values.drift).all() and np.isfinite(values.noise).all()):
        return np.inf
    needed, norms = speeds - values.drift, np.sqrt(values.variance)
    scaled = np.divide(needed, norms, out=np.zeros_like(needed), where=norms > 0)
    if values.noise.ndim == 2:
        noise = scaled * np.sign(values.noise)
    else:
        rows = values.noise / np.where(norms > 0, norms, 1)[..., None]
        noise = (np.linalg.pinv(rows, rtol=1e-7) @ scaled[..., None])[..., 0]
    motion = weights @ (np.abs(speeds) + np.abs(values.drift)) + 1e-12 * np.abs(xs).max(0)
    if (weights @ np.abs(needed - values.push(noise)) > _OFF_RANGE * motion).any():
        return np.inf
    return float(weights @ (noise**2).sum(1) / 2)
