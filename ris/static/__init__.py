"""Schemes for a function of random inputs, beyond `ris.LimitState`."""

from ris.static.tuning import tune

__all__ = ["tune"]
