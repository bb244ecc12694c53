"""Events: what has to happen.

`protocol.Event` is what a kind of event implements, and `endpoint`, `threshold` and `integral` are
the kinds. An event is traced into `conditions.Conditions`, which is all that the bounds, solvers,
search, derivatives and probabilities see. `constraint` evaluates one of its rows on a mesh.
"""
