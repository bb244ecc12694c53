"""pandapower networks, modelled as its rundcpp does. pandapower itself is never imported.

`tables` reads the elements from a network or its JSON. `convert` assembles a case from the rows
that `branches` and `generators` make of them.
"""
