"""Trying a model on data that it has not seen.

`quantities` says which moves of farms and lines are watched. `exceedances` counts them in the data
and in the model's simulation, and `checks` compares the counts. `run` is the entry point.
"""
