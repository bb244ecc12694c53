"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. The first three count as converged."""

    CONVERGED = "converged"  # a minimum, with its error estimate within the tolerance
    CERTAIN = "certain"  # the event happens without noise: the rate is 0
    UNREACHABLE = "unreachable"  # no path brings the event about: the rate is ∞
    ABOVE = "above"  # the rate is not known, but is at least the value given
    INACCURATE = "inaccurate"  # a path was found, with an error above the tolerance
    FAILED = "failed"  # no path was found
    NOT_APPLICABLE = "not applicable"  # an expansion whose assumptions do not hold


SETTLED = (Status.CONVERGED, Status.CERTAIN, Status.UNREACHABLE)


class Route(StrEnum):
    """What a rate came from."""

    NOISE_FREE = "noise-free"  # the event happens without noise
    BOUND = "bound"  # interval arithmetic on the coefficients, with no solve
    BATCHED = "batched"  # L-BFGS in compiled code, from many starts at once
    REFINING = "refining"  # Newton's method on an adaptive mesh
    GEOMETRIC = "geometric"  # the same, with the path's timing solved for as well
