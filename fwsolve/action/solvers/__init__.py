"""From one start to one local minimum. `action/search/` decides which solver gets which start.

`batched` takes many starts at once in compiled code, and settles most problems. `refining` is for
what that leaves: kinks, walls, stiffness and instability. `geometric` builds on `refining` for long
and infinite horizons.
"""
