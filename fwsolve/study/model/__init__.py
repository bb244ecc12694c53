"""A study's settings applied to its grid.

`sites` places the injections, `farms` turns them into numbers at an operating point, and `dynamics`
into an SDE. `branches` gives each branch its label, limit and τ.
"""
