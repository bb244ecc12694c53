"""The fwsolve command.

`app` parses the command line, and each command has a module of its name. They share `options` for
their input and `output` for tables, JSON and CSV.
"""

from fwsolve.cli.app import main

__all__ = ["main"]
