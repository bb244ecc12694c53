"""pandapower networks, modelled as its rundcpp does. pandapower itself is never imported."""
