"""Newton's method on the path, in NumPy, with a mesh that adapts.

`adaptive` refines the mesh and estimates the error. On each mesh, `newton` minimises the
`augmented` Lagrangian within a trust region. Its steps come from `krylov`, preconditioned by the
`banded` part of the Hessian. `sliding` is for paths that run along a kink, and `sensitivity` gives
derivatives.
"""
