"""The compiled solver, which works on several starts (a batch) at once.

For an event with a margin the unknown is the noise, expanded as in `basis`. `kernel` compiles the
parts in `loop/` into one descent. `runs` launches that on `shots`, each of which ends as a
`landing`, and `accuracy` refines the mesh until the rate is within tolerance. For a fixed end the
unknown is the path itself: see `bridge`.
"""
