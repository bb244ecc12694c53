"""Parsing a study file: TOML, CSV tables and expressions. Nothing here needs a grid or JAX."""
