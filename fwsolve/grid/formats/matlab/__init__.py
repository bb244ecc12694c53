"""MATPOWER's .m files, read by evaluating a small, harmless part of the MATLAB language.

`statements` splits the source, and `syntax` parses each statement. `interpreter` runs them, with
`evaluator` for expressions, `matrices` for indexing and `library` for the allowed functions.
"""
