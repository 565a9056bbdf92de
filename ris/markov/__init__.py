"""Schemes and models for Markov chains, beyond `ris.Chain`. Names load on first use.

Each of these imports only those before it: chains, solvers, kernels, samplers, models, repairable, schemes, defaults.
Compiled code is imported inside the functions of the last four, so that building a model does not load numba.
"""

import lazy_loader

# The public names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
