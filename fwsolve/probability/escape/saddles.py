"""The mean time over one saddle, and how far the Eyring–Kramers formula can be trusted there.

For a drift that is not a gradient, the formula is that of Bouchet and Reygner (Ann. Henri Poincaré
17, 2016), whose correction vanishes when the stationary density is exp(−V/ε).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, null_space
from scipy.stats import norm

from fwsolve.arrays import Floats
from fwsolve.probability.escape.landscape import Landscape, Margin, NoFormulaError

_FLAT = 1e-6  # a curvature, where that of the well is 1
_SAME_HEIGHT = 0.02, 1e-5  # in units of ε, and relative
_ALONG = np.linspace(-6, 6, 241)  # widths of the saddle, within which the event's edge matters
_SAFETY = 2  # on the next term of Laplace's method, which leaves out that of the dynamics

_NO_SADDLE = "the path reaches the event without passing a saddle"
_SECOND_CLIMB = "the path climbs again after a saddle, out of another well or up to the event"
ANHARMONIC = "the well or the saddle is far from quadratic over the width of the noise"
_ASKEW = "the event's edge passes close to the saddle, and not along the edge of the basin"


class Crossing(NamedTuple):
    saddle: Floats
    log_time: float
    errors: dict[str, float]  # relative, by their cause


class Anharmonicity(NamedTuple):
    correction: float  # the size of the next term of Laplace's method
    skew: float  # the norm of the third derivatives


def crossing(landscape: Landscape, path: Floats, barrier: float, margin: Margin) -> Crossing:
    """The way out along a path (n, m) whose action is `barrier` times ε."""
    saddle = _saddle_on(landscape, path, barrier)
    hessian = landscape.hessian(saddle)
    noise = landscape.noise(saddle[None])[0]
    growths, lefts, rights = eig(noise * landscape.linear_drift @ hessian, left=True)
    unstable = growths.real.argmax()
    share, askew, edge = _edge(
        saddle, hessian, lefts[:, unstable].real, rights[:, unstable].real, margin
    )
    log_time = (
        np.log(2 * np.pi * share / growths[unstable].real)
        + (np.linalg.slogdet(noise * hessian)[1] + np.log(noise)) / 2
        + barrier
    )
    terms = anharmonicity(landscape, saddle)
    # Half a Gaussian feels the third derivative at first order.
    errors = {ANHARMONIC: _SAFETY * (terms.correction + edge * terms.skew), _ASKEW: askew}
    return Crossing(saddle, float(log_time), errors)


def _saddle_on(landscape: Landscape, path: Floats, barrier: float) -> Floats:
    """The top of the path. The action is all its climbs, so there must be no other."""
    gradients = landscape.gradients(path)
    rises = ((gradients[1:] + gradients[:-1]) * np.diff(path, axis=0)).sum(1) / 2
    heights = np.r_[0, rises.cumsum()]
    saddle = landscape.rest_near(path[heights.argmax()])
    height = np.nan if saddle is None else landscape.height(saddle)
    if saddle is None or not abs(height - barrier) <= _SAME_HEIGHT[0] + _SAME_HEIGHT[1] * barrier:
        fallen = (np.maximum.accumulate(heights) - heights).max() > _SAME_HEIGHT[0]
        raise NoFormulaError(_SECOND_CLIMB if fallen else _NO_SADDLE)
    curvatures = np.linalg.eigvalsh(landscape.hessian(saddle))
    if np.abs(curvatures).min() < _FLAT or np.count_nonzero(curvatures < 0) != 1:
        raise NoFormulaError("the saddle is flat, or unstable in more than one direction")
    return saddle


def _edge(
    saddle: Floats, hessian: Floats, left: Floats, right: Floats, margin: Margin
) -> tuple[float, float, float]:
    """What it does to the time that the event begins near the saddle.

    An edge that is parallel to the basin's, and z widths beyond it, leaves a share Φ(z) of the
    time. Returns that share, its error if the edge is not parallel, and its relative change for a
    third derivative of 1. `left` and `right` are the drift's unstable eigenvectors.
    """
    width = np.sqrt(-left @ np.linalg.solve(hessian, left))
    across = right * width / (left @ right)
    margins = margin(saddle + np.outer(_ALONG, across))
    middle = margin(saddle[None])[0]
    changes = np.flatnonzero((margins[1:] >= 0) != (margins[:-1] >= 0))
    edges = _ALONG[changes] - margins[changes] * np.diff(_ALONG)[0] / np.diff(margins)[changes]
    z = np.copysign(np.abs(edges).min(initial=_ALONG[-1]), -middle)

    def swing(direction: Floats) -> float:
        return np.abs(margin(saddle + np.outer([1, -1], direction)) - middle).max()

    tangents = null_space(left[None])
    curvatures, axes = np.linalg.eigh(tangents.T @ hessian @ tangents)
    sideways = np.linalg.norm([swing(axis) for axis in (tangents @ axes / np.sqrt(curvatures)).T])
    both = np.hypot(sideways, swing(across))
    askew = 2 * sideways / both * norm.pdf(middle / both) if sideways else 0.0
    share = norm.cdf(z)
    return share, askew / share, (z**2 + 2) * norm.pdf(z) / (6 * share)


def anharmonicity(landscape: Landscape, point: Floats) -> Anharmonicity:
    """About a point of rest, from differences of the Hessian over one width along each axis."""
    hessian = landscape.hessian(point)
    curvatures, axes = np.linalg.eigh(hessian)
    signs, axes = np.sign(curvatures), axes / np.sqrt(np.abs(curvatures))
    pairs = np.outer(signs, signs)
    correction, squares = 0.0, 0.0
    for sign, axis in zip(signs, axes.T, strict=True):
        ahead, behind = (axes.T @ landscape.hessian(point + s * axis) @ axes for s in (1, -1))
        third = (ahead - behind) / 2
        fourth = (ahead + behind).diagonal() - 2 * signs
        cubic = (signs @ third.diagonal()) ** 2 / 8 + (pairs * third**2).sum() / 12
        correction += sign * (cubic - signs @ fourth / 8)
        squares += (third**2).sum()
    # Noise that varies, as it may in one dimension, bends the potential further.
    noises = np.log(landscape.noise(point + np.outer([-1, 0, 1], axes[:, 0])))
    slope, bend = abs(noises[2] - noises[0]) / 2, abs(np.diff(noises, 2)[0])
    skew = np.sqrt(squares) + slope
    return Anharmonicity(abs(correction) + (slope * skew + bend) / 2, skew)


def well_error(landscape: Landscape) -> float:
    """The well's part of the error that comes from its not being quadratic."""
    return _SAFETY * anharmonicity(landscape, np.zeros(landscape.size)).correction
