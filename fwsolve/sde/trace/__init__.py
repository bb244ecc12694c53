"""Reading users' functions.

`tracing` turns a function into a `program`: a flat list of steps, with its numbers set apart. The
other files read programs. `sparsity` finds what each result depends on and `intervals` the range
that it can take; both follow entries through indexing with `elements`. `branches` locates kinks,
and `corners` rounds them off. What these files report holds for every argument, not for samples.
`templates` spares the trace when only `args` have changed, if `fingerprint` vouches for that.
"""
