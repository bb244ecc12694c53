"""Direct and importance sampling.

`simulate` steps a batch of paths, while a `monitor` watches them for events. `tilts` is the mixture
of noises that they are drawn from, and `tally` weighs them until the error is small enough.
"""
