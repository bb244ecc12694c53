"""The compiled solver, which works on several starts (a batch) at once.

For an event with a margin the unknown is the noise, expanded as in `basis`. `shooting` turns a
noise into a path and a margin, and `descent` steps towards the cheapest noise that meets the event.
`kernel` compiles the two into one loop. `runs` launches that on the starts that `shots` makes, and
`accuracy` refines the mesh until the rate is within tolerance. For a fixed end the unknown is the
path itself: see `bridge`. Both step by `lbfgs`. `products` and `one_kernel` suit the code to XLA.
"""
