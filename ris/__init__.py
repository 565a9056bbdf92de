"""Rare-event estimators, and a harness that certifies them as the event gets rarer.

Names load on first use, because the pytest plugin imports this package in every test run of its users.
"""

import lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
