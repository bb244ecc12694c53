"""The Gaussian fluctuations about a likeliest path, from the linearised Hamilton equations.

Let (X, P) solve X' = H_px X + σσᵀP, P' = −H_xx X − H_xp P from (0, 1), and let g and F be the
gradient and Hessian of z = λ·margin at the end of the path. Then z has the density

    exp(−I/ε) / √(2πεD),   D = −det [[P − FX, g], [gᵀX, 0]] · exp(∫ tr H_px dt)

at 0. H is that of the Itô equation, so this holds as it stands for state-dependent noise. It is
the Riccati form of Schorlepp, Tong, Grafke and Stadler's prefactor (arXiv:2303.11919), written as
a linear system, which has no poles. The integral in a margin enters as one more coordinate.
"""

from typing import NamedTuple

import numpy as np

from fwsolve.action.mesh import Mesh
from fwsolve.arrays import Floats
from fwsolve.probability.branches import Moment

_PLACES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6  # of the fourth-order Magnus method
_LEAST_STEPS, _MOST_STEPS = 3, 20_000  # to a cell, and in all
_PROBE = 0.02  # see `softness`


class Fluctuations(NamedTuple):
    log_spread: float  # log D; NaN if the path is no strict minimum
    covariance: Floats  # (m, m), of the end of the path given z = 0, at ε = 1
    speed_slope: Floats  # (m,), the gradient of dz/dt without its noise
    diffusivity: float  # half the variance that z gains in unit time, at ε = 1


def _second_derivatives(moment: Moment, ts: Floats) -> tuple[Floats, Floats, Floats]:
    """H_px, H_xx and σσᵀ along the path, each (n, m, m)."""
    window, found = moment.constraint.window, moment.found
    assert found is not None and found.costate is not None
    xs, pattern = window.x0 + found.path_at(ts), window.structure.coupling
    _, h_px, h_xx = window.dynamics.derivatives(ts, xs, found.mesh.values_at(found.costate, ts))
    covariance = window.dynamics.coefficients(ts, xs).covariance
    return pattern.dense(h_px), pattern.squared.dense(h_xx), covariance


def _steps(moment: Moment) -> Floats:
    """Edges close enough that no mode grows by more than a few times in a step."""
    assert moment.found is not None
    mesh = moment.constraint.first_mesh(moment.time).with_edges(moment.found.mesh.edges)
    pace = np.abs(np.linalg.eigvals(_second_derivatives(moment, mesh.times(_PLACES))[0]))
    counts = np.ceil(
        np.maximum(mesh.widths * pace.reshape(len(mesh.widths), -1).max(1), _LEAST_STEPS)
    )
    counts = np.ceil(counts * min(1, _MOST_STEPS / counts.sum()))
    places = np.r_[0, np.cumsum(counts)]
    return np.interp(np.arange(places[-1] + 1), places, mesh.edges)


def _margin_derivatives(moment: Moment, ts: Floats) -> tuple[Floats, Floats]:
    """λ times the gradients (n, 2, m) and Hessians (n, 2, m, m) of the margin's two parts."""
    constraint, found = moment.constraint, moment.found
    assert found is not None and found.multiplier is not None
    window, size = constraint.window, constraint.window.size
    xs = np.repeat(window.x0 + found.path_at(ts), size, 0)
    terms = constraint.conditions.terms(
        found.row, ts.repeat(size), xs, np.tile(np.eye(size), (len(ts), 1))
    )
    hessians = terms.bends.reshape(len(ts), size, 2, size).swapaxes(1, 2)
    return found.multiplier[0] * terms.gradients[::size], found.multiplier[0] * hessians


def _generators(moment: Moment, ts: Floats, units: Floats, curvature: float) -> Floats:
    """The linear system at `ts`, for (x, ∫running) over `units` and their costates."""
    constraint, size = moment.constraint, moment.constraint.window.size
    h_px, h_xx, covariance = (
        np.pad(matrix, ((0, 0), (0, 1), (0, 1))) for matrix in _second_derivatives(moment, ts)
    )
    if constraint.conditions.has_memory(constraint.row):
        gradients, hessians = _margin_derivatives(moment, ts)
        discount = np.exp((ts - moment.time) * constraint.decay)[:, None]
        h_px[:, size, :size] = discount * gradients[:, 1]
        h_xx[:, :size, :size] += discount[..., None] * hessians[:, 1]
    h_px, both = h_px * units / units[:, None], np.outer(units, units)
    return np.block([[h_px, covariance / both], [-curvature * h_xx * both, -h_px.mT]])


def _exponentials(matrices: Floats) -> Floats:
    """By scaling and squaring. On busy cores, SciPy takes ten times as long over small ones."""
    halvings = max(int(np.ceil(np.log2(4 * np.abs(matrices).sum(1).max() + 1e-300))), 0)
    small, identity = matrices / 2.0**halvings, np.eye(matrices.shape[1])
    change = small / 10
    for order in range(9, 0, -1):
        change = (small + small @ change) / order
    for _ in range(halvings):  # apart from the identity, so that small entries keep their digits
        change = 2 * change + change @ change
    return identity + change


def _solve(moment: Moment, curvature: float = 1.0) -> tuple[float, Floats]:
    """log D and the final covariance, with H_xx and F multiplied by `curvature`."""
    window, size = moment.constraint.window, moment.constraint.window.size + 1
    assert moment.found is not None
    units = window.spread + np.abs(moment.found.path).max(0) / np.sqrt(2 * moment.rate)
    units = np.r_[np.where(units > 0, units, 1.0), np.sqrt(2 * moment.rate)]
    edges, frame, sign, logarithm = _steps(moment), np.eye(2 * size, size, -size), -1.0, 0.0
    block = max(2**19 // size**2, 1)  # steps at a time, to bound memory
    for first in range(0, len(edges) - 1, block):
        mesh = Mesh(edges[first : first + block + 1])
        both = _generators(moment, mesh.times(_PLACES), units, curvature)
        early, late = (part * mesh.widths[:, None, None] for part in (both[::2], both[1::2]))
        exponents = (early + late) / 2 + np.sqrt(3) / 12 * (late @ early - early @ late)
        if not np.isfinite(exponents).all():
            return np.nan, np.full((size - 1, size - 1), np.nan)
        logarithm += np.einsum("nii->", early[:, :size, :size] + late[:, :size, :size]) / 2
        for step in _exponentials(exponents):
            frame, growth = np.linalg.qr(step @ frame)
            sign *= np.prod(np.sign(growth.diagonal()))
            logarithm += np.log(np.abs(growth.diagonal())).sum()
    ((slope, _),), ((hessian, _),) = _margin_derivatives(moment, moment.last_instant)
    g = np.r_[slope, moment.constraint.conditions.has_memory(moment.found.row)] * units
    x, p = frame[:size], frame[size:]
    bent = p - curvature * (np.pad(hessian, (0, 1)) * np.outer(units, units)) @ x
    bordered = np.block([[bent, g[:, None]], [g @ x, np.zeros(1)]])
    final_sign, final = np.linalg.slogdet(bordered)
    if not sign * final_sign > 0:
        return np.nan, np.full((size - 1, size - 1), np.nan)
    covariance = x @ np.linalg.inv(bordered)[:size, :size] * np.outer(units, units)
    return logarithm + final, covariance[:-1, :-1]


def fluctuations(moment: Moment) -> Fluctuations:
    window, found = moment.constraint.window, moment.found
    assert found is not None
    values = window.dynamics.coefficients(moment.last_instant, window.x0 + found.path[-1:])
    ((slope, of_running),), ((hessian, _),) = _margin_derivatives(moment, moment.last_instant)
    jacobian = window.structure.uses.dense(values.jacobian[0])
    speed_slope = slope @ jacobian + hessian @ values.drift[0] + of_running
    diffusivity = float((values.noise_for(slope[None]) ** 2).sum() / 2)
    return Fluctuations(*_solve(moment), speed_slope, diffusivity)


def softness(moment: Moment) -> float:
    """About 1/μ for the least curvature μ of the action along the event's boundary.

    A flat boundary and linear dynamics have μ = 1 in every direction, and a softness of 0.
    D is a product of such curvatures, so a small one makes log D bend sharply as they are scaled.
    """
    full, less, least = (_solve(moment, 1 - k * _PROBE)[0] for k in range(3))
    # Exact for one soft direction, whose factor in D is μ + k·probe.
    near = np.sqrt(max(-np.expm1(full - 2 * less + least), 0))
    return float(near / (1 - near) / _PROBE) if near < 1 else np.inf
