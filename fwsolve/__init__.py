"""How unlikely a rare event of an SDE is, and by which path it comes.

The public names are listed in `__init__.pyi`, where editors and type checkers see them. Each is
loaded on first use, so that the command can check its input without starting JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
