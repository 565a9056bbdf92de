"""Schemes and models for random walks, beyond `ris.SumTail` and `ris.Ruin`."""

from ris.walks.sums import fixed_twist

__all__ = ["fixed_twist"]
