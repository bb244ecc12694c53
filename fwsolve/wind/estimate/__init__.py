"""Estimating parameters from windows, with standard errors from `jackknife`.

`moments` fits OU and Jacobi to one farm in closed form. `calibration` starts from that, and fits
the random-volatility model by simulation. `correlation` then joins the farms.
"""
