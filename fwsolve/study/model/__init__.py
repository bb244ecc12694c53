"""A study's settings applied to its grid.

`sites` places the injections, `farms` turns them into numbers at an operating point, and `dynamics`
into an SDE; `balancing` says who takes up their deviations. `branches` gives each branch its label,
limit and τ, perhaps from `conductors`, and `lines` hands those to the solver. `outages` finds the
branches to be lost, `pair_builder` forms the lines after each loss as `pairs`, and `screening`
leaves out those that need no solve. `operating_point` dispatches the case, as far as that needs
no rates.
"""
