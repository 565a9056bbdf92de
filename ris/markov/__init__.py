"""Schemes and models for Markov chains, beyond `ris.Chain`. Names load on first use."""

from typing import TYPE_CHECKING

from ris._lazy import lazy

if TYPE_CHECKING:
    from ris.markov.biasing import balanced_failure_biasing as balanced_failure_biasing
    from ris.markov.biasing import balanced_likelihood_ratios as balanced_likelihood_ratios
    from ris.markov.biasing import crude as crude
    from ris.markov.biasing import simple_failure_biasing as simple_failure_biasing
    from ris.markov.control import control_variate as control_variate
    from ris.markov.costs import CostChain as CostChain
    from ris.markov.epsilon import EpsChain as EpsChain
    from ris.markov.learning import adaptive_monte_carlo as adaptive_monte_carlo
    from ris.markov.learning import cross_entropy as cross_entropy
    from ris.markov.learning import stochastic_approximation as stochastic_approximation
    from ris.markov.lyapunov import check_lyapunov as check_lyapunov
    from ris.markov.process import Process as Process
    from ris.markov.repairable.system import Component as Component
    from ris.markov.repairable.system import System as System
    from ris.markov.steering import zero_variance as zero_variance
    from ris.markov.timed import TimedChain as TimedChain

__all__, __getattr__, __dir__ = lazy(
    __name__,
    {
        "biasing": "crude simple_failure_biasing balanced_failure_biasing balanced_likelihood_ratios",
        "control": "control_variate",
        "costs": "CostChain",
        "epsilon": "EpsChain",
        "learning": "cross_entropy adaptive_monte_carlo stochastic_approximation",
        "lyapunov": "check_lyapunov",
        "process": "Process",
        "repairable.system": "Component System",
        "steering": "zero_variance",
        "timed": "TimedChain",
    },
)
