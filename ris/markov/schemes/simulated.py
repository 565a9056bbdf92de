"""Models with a simulator of their own, which takes the name of a law and no matrix."""

from typing import Any

from ris.markov.models.timed import TimedChain
from ris.markov.repairable.system import RHO, STEERED, Measure, System, as_measure

Simulated = TimedChain | System | Measure


def simulated(model: Simulated, law: str, rho: float = RHO) -> Any:
    """The model under the named law: a sampler, a scheme over ε, or a ratio that stays a model."""
    if isinstance(model, TimedChain):
        from ris.markov.samplers.timed import LastExcursion

        if law != STEERED:
            raise ValueError("a TimedChain takes one scheme by name, zero_variance")
        return LastExcursion(model.jumps, model.horizon)
    if isinstance(model, System) and model.data.in_epsilon:
        return lambda e: simulated(model.at(e), law, rho)

    from ris.markov.repairable.estimates import under

    return under(as_measure(model), law, rho)
