"""A repairable system, and the measures that can be asked of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

from ris.core.checks import between, not_negative, unknown, whole
from ris.core.protocols import ChainModel
from ris.markov.repairable.components import Component, Rate, SystemData, term

STEERED = "zero-variance"  # the law of a measure that the user has not given to another scheme
RHO = 0.8  # Failure biasing gives the failures this probability, unless told otherwise.


@dataclass(frozen=True, eq=False)
class System(ChainModel):
    """A repairable system. As a model it is γ: the chance of going down before all components work again.

    Components go on failing and being repaired while the system is down.

    Args:
        components: One `Component` for each type.
        crew: The most repairs that can be under way. Types that are listed first are served first.
        down: A monotone rule that says, from the array of working counts, whether the system is down. By default
            it is down when some type has fewer than its ``need`` working.

    Example:
        >>> import ris
        >>> from ris.markov import Component, System
        >>> system = System([Component("pump", count=2, failure_rate=0.01, repair_rate=1)])
        >>> round(ris.exact(system).value, 6)
        0.009901
    """

    components: Sequence[Component]
    _: KW_ONLY
    crew: int | None = None
    down: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        vars(self).update(components=tuple(self.components))
        if self.crew is not None:
            vars(self).update(crew=whole("crew", self.crew))
        names = [component.name for component in self.components]
        if not names:
            raise ValueError("the system has no component")
        for component in self.components:
            if names.count(component.name) > 1:
                raise ValueError(f"two components are named {component.name!r}")
            for other in set(component.propagation) - set(names):
                raise ValueError(f"component {component.name!r}: {unknown('propagation target', other, names)}")
        if self.data.is_down(self.data.all_working):
            raise ValueError("the system is down although every component works")

    @cached_property
    def data(self) -> SystemData:
        """The states and transitions, for the library's solvers and samplers."""
        return SystemData(self.components, self.crew, self.down)

    def at(self, e: float) -> "System":
        """Fix ε.

        Args:
            e: A positive ε.

        Returns:
            The system in which each rate (a, b) has become the number a·ε^b.

        Example:
            >>> from ris.markov import Component, System
            >>> System([Component("pump", 2, (3, 2), 1)]).at(0.5).components[0].failure_rate
            0.75
        """

        def rate(given: Rate) -> float:
            a, b = term(given)
            return a * between("ε", e, 0) ** b

        parts = [
            replace(c, failure_rate=rate(c.failure_rate), repair_rate=rate(c.repair_rate)) for c in self.components
        ]
        return replace(self, components=parts)

    def chain(self) -> Any:
        """List the states, of which there may be up to 200,000.

        Returns:
            γ as a `ris.Chain`, or as an `EpsChain` if a rate has an order in ε.

        Example:
            >>> from ris.markov import Component, System
            >>> System([Component("pump", 2, 0.01, 1)]).chain()
            <Chain of 3 states and 3 transitions>
        """
        from ris.markov.repairable.listing import as_chain, as_eps_chain

        return as_eps_chain(self.data) if self.data.in_epsilon else as_chain(self.data)

    def mttf(self) -> "Measure":
        """The mean time to the first failure, from the state in which all components work.

        Returns:
            A model for `ris.estimate` and `ris.exact`.

        Example:
            >>> import ris
            >>> from ris.markov import Component, System
            >>> round(ris.exact(System([Component("pump", 2, 0.01, 1)]).mttf()).value)
            5150
        """
        return Measure(self, "mttf")

    def unavailability(self) -> "Measure":
        """The long-run share of time spent down.

        Returns:
            A model for `ris.estimate` and `ris.exact`.

        Example:
            >>> import ris
            >>> from ris.markov import Component, System
            >>> round(ris.exact(System([Component("pump", 2, 1, 9)]).unavailability()).value, 6)
            0.01
        """
        return Measure(self, "unavailability")

    def unreliability(self, mission: float) -> "Measure":
        """The probability of going down within a mission that begins with all components working.

        Args:
            mission: Its length, in the unit of time of the rates.

        Returns:
            A model for `ris.estimate` and `ris.exact`.

        Example:
            >>> import ris
            >>> from ris.markov import Component, System
            >>> round(ris.exact(System([Component("pump", 2, 0.01, 1)]).unreliability(100)).value, 3)
            0.019
        """
        return Measure(self, "unreliability", not_negative("mission", mission))


@dataclass(frozen=True, eq=False)
class Measure(ChainModel):
    """A system's "gamma", "mttf", "unavailability" or "unreliability", with the law that is to sample it."""

    system: System
    name: str
    mission: float = math.inf
    law: str = STEERED
    rho: float = RHO

    def __post_init__(self) -> None:
        if self.system.data.in_epsilon:
            raise ValueError("the rates depend on ε: choose one with at(ε)")
        if self.name == "unavailability" and (lasting := self.system.data.lasting):
            raise ValueError(
                f"unavailability is not defined: component {lasting[0].name!r} has repair_rate 0, so the system "
                "does not keep returning to all working. Ask for its unreliability or its mttf"
            )


def as_measure(model: System | Measure) -> Measure:
    """A system stands for its γ."""
    return Measure(model, "gamma") if isinstance(model, System) else model
