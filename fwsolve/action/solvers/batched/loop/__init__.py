"""What runs inside the compiled loop.

`shooting` turns a noise into a path and a margin. `descent` steps towards the cheapest noise that
meets the event, by `lbfgs`, and `ray` steps along one noise; `states` names what they work on.
`products` suits the sums to XLA.
"""
