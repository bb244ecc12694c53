"""Mean escape times from a stable point, by the Eyring–Kramers formula.

`mean_time` is the way in, and holds the result. `landscape` reads a potential from the drift, if
it has one. `saddles` gives the time over one saddle of it, with the formula's errors there.
"""
