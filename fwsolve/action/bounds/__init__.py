"""All that may say "∞" or "at least R" without solving.

`envelope` bounds one coordinate's drift and noise over a stretch of its values, by interval
arithmetic. From that, `walls` finds what no path can pass, and `reach` how far a path of a given
cost can go. `exclusion` decides which events lie beyond. Nothing here rests on a sample.
"""
