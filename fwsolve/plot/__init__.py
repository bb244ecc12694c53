"""Figures. Each function takes and returns matplotlib axes.

The names are listed in `__init__.pyi` and loaded on first use, so that nobody waits for matplotlib
who draws nothing. No module here has the name of a function, which it would hide once imported.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
