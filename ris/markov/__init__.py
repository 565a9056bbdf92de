"""Schemes and models for Markov chains, beyond `ris.Chain`."""

from ris.markov.biasing import balanced_failure_biasing, crude, simple_failure_biasing

__all__ = ["balanced_failure_biasing", "crude", "simple_failure_biasing"]
