"""Parsing a study file and the files that it names. Nothing here needs a grid or JAX.

`toml_file` reads the text, `schema` lists the keys, and `checks` converts their values. `entries`
spreads lists and CSV files into rows, `forecast` and `fitted` read the other files, and `names`
matches their columns to injections. `expression` parses formulas, of which `equations` makes an
injection's model, and `noise` correlates those. `settings` holds the result.
"""
