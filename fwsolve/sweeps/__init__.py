"""Grids of parameters: `run` solves each `point`, here or on a `cluster`, and keeps a `journal`.

`workers` notices a cluster that has stalled, `upgrade` decides which points of an earlier release's
journal still hold, and `result` is the table. The name is plural because a folder called `sweep`
would hide the function `fwsolve.sweep`.
"""
