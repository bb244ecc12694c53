"""MATPOWER's .m files, read by evaluating a small, harmless part of the MATLAB language."""
