"""Grids of parameters: `run` solves each `point`, here or on a `cluster`, and keeps a `journal`.

The name is plural because a folder called `sweep` would hide the function `fwsolve.sweep`.
"""
