"""Fitting a model of wind to measured output, and checking that its probabilities come true.

`series` reads a file, `cleaning` removes what is not wind, and `windows` cuts the rest into
stretches of one horizon. `estimate/` turns windows into `parameters`, which `simulation` runs in
NumPy. `exceedances` counts ramps in the data and in the simulation, and `checks` compares the
counts. `fitting` and `backtest` are the entry points. A `fit.WindFit` is stored by `fit_file`.
JAX is imported only when a fit is asked for its SDE.
"""
