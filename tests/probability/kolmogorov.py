"""Escape times and probabilities from the backward Kolmogorov equation, with no asymptotics."""

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm
from scipy.sparse.linalg import spsolve


def mean_time_by_quadrature(drift, diffusion, epsilon, wall, start, end):
    """In one dimension, from `start` up to `end`, with a reflecting wall below."""
    xs = np.linspace(wall, end, 40_001)
    variance = epsilon * diffusion(xs) ** 2
    height = cumulative_trapezoid(-2 * drift(xs) / variance, xs, initial=0)
    height -= height.min()
    mass = cumulative_trapezoid(2 * np.exp(-height) / variance, xs, initial=0)
    return np.trapezoid((np.exp(height) * mass)[xs >= start], xs[xs >= start])


def _differences(axis):
    """First and second derivatives to fourth order, with mirrors at both ends."""
    size, step = len(axis), axis[1] - axis[0]
    columns = np.pad(np.arange(size), 2, "symmetric")
    shifts = [sparse.eye(size, format="csr")[columns[k : k + size]] for k in range(5)]
    first = sum(w * shift for w, shift in zip([1, -8, 0, 8, -1], shifts, strict=True))
    second = sum(w * shift for w, shift in zip([-1, 16, -30, 16, -1], shifts, strict=True))
    return first / (12 * step), second / (12 * step**2)


def mean_time_on_grid(drift, variances, xs, ys, start, in_event):
    """Solve b·∇T + ½ Σ aᵢ ∂ᵢ²T = −1 in a plane, with T = 0 in the event."""
    x, y = (grid.ravel() for grid in np.meshgrid(xs, ys, indexing="ij"))
    by_x = [sparse.kron(matrix, sparse.eye(len(ys))) for matrix in _differences(xs)]
    by_y = [sparse.kron(sparse.eye(len(xs)), matrix) for matrix in _differences(ys)]
    generator = sum(
        sparse.diags(speed) @ first + variance / 2 * second
        for speed, variance, (first, second) in zip(
            drift(x, y), variances, (by_x, by_y), strict=True
        )
    )
    free = ~in_event(x, y)
    times = spsolve(generator.tocsr()[free][:, free].tocsc(), -np.ones(free.sum()))
    return times[np.hypot(x - start[0], y - start[1])[free].argmin()]


def passage_probability(drift, epsilon, wall, start, end, horizon):
    """Of reaching `end` within the horizon, for unit noise, by a chain of small jumps."""
    xs, step = np.linspace(wall, end, 401, retstep=True)
    up, down = (
        epsilon / (2 * step**2) * np.exp(sign * drift(xs + sign * step / 2) * step / epsilon)
        for sign in (1, -1)
    )
    up[-1] = down[-1] = down[0] = 0
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    return np.interp(start, xs, expm(generator * horizon)[:, -1])
