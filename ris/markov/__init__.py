"""Schemes and models for Markov chains, beyond `ris.Chain`."""

from ris.markov.biasing import balanced_failure_biasing, crude, simple_failure_biasing
from ris.markov.epsilon import EpsChain
from ris.markov.lyapunov import check_lyapunov

__all__ = ["EpsChain", "balanced_failure_biasing", "check_lyapunov", "crude", "simple_failure_biasing"]
