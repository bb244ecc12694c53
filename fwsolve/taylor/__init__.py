"""The Taylor heuristic beside the exact rate.

`accuracy` is the way in. It has `leader` find the most exposed line at each τ and `curves` trace
one line's rates over τ, and returns a `result`. `error_map` gives the errors for OU in closed form.
"""
