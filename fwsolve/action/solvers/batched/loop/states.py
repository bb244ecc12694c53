"""What a descent is given, and how it stands. Compiled code has arrays here, and Python floats."""

import math
from typing import NamedTuple

from fwsolve.arrays import Either

ON_SURFACE = 0.02  # of the radius: near enough to the event for a start to set a cap


class Effort(NamedTuple):
    most_steps: int
    accuracy: float = 0.0  # of the gradient; the rate's relative error is about its square
    cap_factor: float = math.inf  # the cap on the action is the best one times this,
    cap_slack: float = 0.0  # plus this
    tolerance: float = 1e-3  # of a path, at most


class Stop:
    """Why a descent ended. These are plain numbers, as arrays hold them."""

    NOT_YET = 0
    CONVERGED = 1
    BEATEN = 2  # it came to rest at its cap, short of the event
    MERGED = 3  # it joined a better start
    STALLED = 4


class Start(NamedTuple):
    problem: Either  # starts with the same number compete
    competes: Either  # 0 for one that takes caps from its problem, but sets none
    time: Either
    time_scale: Either  # log(time) moves by this for a unit step; 0 for a fixed time
    latest: Either  # the time may not pass this
    cap: Either  # on the action
    depth: Either  # roughly minus the margin without noise
    along_ray: Either = 0.0  # 1 if only the radius may change: see `ray`
    relief: Either = 0.0  # added to the margin, along a ray
    blank: Either = 0.0  # 1 if it has no noise, and goes first to its linearised optimum,
    nudge: Either = 0.0  # from which it is turned by this, at random


class End(NamedTuple):
    """The best point so far, and how the descent stands."""

    log_radius: Either
    time: Either
    margin: Either  # NaN while there is no path
    shortfall: Either  # the growth of log(radius) that would bring the margin to 0
    steepness: Either  # the gradient's squared norm
    slope: Either  # |∂margin/∂z|; negative if more of the same noise lowers the margin
    by_time: Either  # ∂margin/∂T
    unresolved: Either  # the share of slope² that lies outside the basis
    kinked: Either  # 1 if the path crosses a kink
    softness: Either  # the largest inverse curvature that was seen
    steps: Either
    stop: Either
    overshot: Either  # 1 if the last trial had no path
    log_cap: Either
    idle: Either  # steps since `needed` or the gradient last fell by a fair amount,
    lowest: Either  # and their values then
    flattest: Either
    depth: Either  # as given or, for a blank start, as linearised
    below: Either  # the bracket of log(radius), along a ray
    above: Either

    @property
    def near(self) -> Either:
        """Whether it is on the event's edge, with the event beyond."""
        return (abs(self.shortfall) < ON_SURFACE) & (self.slope > 0)
