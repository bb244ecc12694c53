"""The compiled solver, which works on several starts (a batch) at once.

For an event with a margin the unknown is the noise, expanded as in `basis`. `shooting` turns a
noise into a path and a margin, and `kernel` launches that. `descent` steps towards the cheapest
noise that meets the event, for the starts that `shots` holds. `accuracy` then refines the mesh
until the rate is within tolerance. For a fixed end the unknown is the path itself: see `bridge`.
Both step by `lbfgs`.
"""
