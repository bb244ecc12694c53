"""Fitting a model of wind to measured output, and checking that its probabilities come true.

`series/` reads a file. `prepare` has `cleaning` remove what is not wind, and cuts the rest into
`windows` of one horizon. `estimate/` turns windows into `parameters`, which `simulation` runs in
NumPy, and `backtest/` compares that with the data. `fitting` joins these steps and chooses the
model. Its result is a `fit.WindFit`, which `fit_file` stores. JAX is imported only for an SDE or
for lines.
"""
