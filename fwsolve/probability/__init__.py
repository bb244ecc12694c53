"""Probabilities, with their prefactors.

`estimate` is the way in, for one event or, through `network`, for lines. `methods` takes the minima
of the action, which `branches` follows through time, and gives them to one of two methods.
`sampling/` draws paths that are tilted along them. `sharp` integrates the Gaussian `fluctuations`
about them, and joins them in a `union`. `results` holds all that, and `escape/` gives mean times.
"""
