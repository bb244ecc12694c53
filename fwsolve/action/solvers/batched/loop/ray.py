"""The weakest multiple of a noise that meets an event. This is compiled code, for one start.

It is Newton's method in log(radius), within a bracket that is halved where that fails, as at a
barrier. A path that cannot be followed is taken to have gone too far.
"""

import jax.numpy as jnp
from jax import Array

from fwsolve.action.solvers.batched.loop.states import End, Start, Stop

MOST_STEPS = 14  # Newton's, and then enough halvings
_NEWTON_STEPS = 4
_WEAKEST, _STRONGEST = -3.8, 0.2  # the bracket, from the first trial
_WITHIN = 0.01


def narrowed(start: Start, end: End) -> tuple[End, Array]:
    """With the last trial taken into the bracket; and the next log(radius)."""
    here, running = end.log_radius, end.stop == Stop.NOT_YET
    short, first = end.margin + start.relief < 0, end.steps == 0
    below = jnp.where(short, here, jnp.where(first, here + _WEAKEST, end.below))
    above = jnp.where(short, jnp.where(first, here + _STRONGEST, end.above), here)
    smooth = (end.slope > 0) & (start.relief == 0)
    newton = here + end.shortfall + _WITHIN / 2
    usable = smooth & (below < newton) & (newton < above) & (end.steps < _NEWTON_STEPS)
    closed = above - below < _WITHIN
    trial = jnp.where(closed, above, jnp.where(usable, newton, (below + above) / 2))
    done = (here == above) & (closed | (smooth & (end.shortfall > -_WITHIN)))
    stop = jnp.where(done | ~running, Stop.CONVERGED, Stop.NOT_YET)
    end = end._replace(below=below, above=above, steps=end.steps + running, stop=stop)
    return end, jnp.where(stop == Stop.NOT_YET, trial, here)
