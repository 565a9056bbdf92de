"""Components, the rule that says when the system is down, and the transitions that follow from them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ris.core.checks import between, unknown, whole

if TYPE_CHECKING:
    from ris.core.job import Job
    from ris.core.results import Estimate
    from ris.markov.repairable.measures import Measure

Rate = float | tuple[float, float]
State = tuple[int, ...]  # how many of each type have failed


@dataclass(frozen=True)
class Component:
    """``count`` alike components, of which ``need`` must work. Rates are for one component: a, or (a, b) for a·ε^b.

    With ``grouped``, one repair restores all that have failed. ``propagation`` maps other types to the probability
    that a failure takes one of theirs with it; these cases exclude each other.
    """

    name: str
    count: int
    failure_rate: Rate
    repair_rate: Rate
    _: KW_ONLY
    need: int = 1
    grouped: bool = False
    propagation: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        try:
            vars(self).update(count=whole("count", self.count), need=whole("need", self.need, 0))
            if self.need > self.count:
                raise ValueError(f"need is {self.need}, above the count of {self.count}")
            for name in ("failure_rate", "repair_rate"):
                a, b = term(getattr(self, name))
                between(f"the order of {name}", b)
                if a != 0 or name == "repair_rate":
                    between(name, a, 0)
            if not isinstance(self.grouped, bool) or not isinstance(self.propagation, Mapping):
                raise ValueError("grouped must be true or false, and propagation a table of names and probabilities")
            if sum(between(f"propagation to {to}", p, -1e-300) for to, p in self.propagation.items()) > 1 + 1e-12:
                raise ValueError("the probabilities of propagation sum to more than 1")
        except ValueError as error:
            raise ValueError(f"component {self.name!r}: {error}") from None


def term(rate: Any) -> tuple[float, float]:
    return (rate[0], rate[1]) if isinstance(rate, tuple | list) and len(rate) == 2 else (rate, 0)


@dataclass(frozen=True, eq=False)
class System:
    """A repairable system. As a model it is γ: the chance of going down before all components work again.

    It is down when a type has fewer than ``need`` working or, if ``down`` is given, when ``down(working)`` says so
    of the array of working counts; that rule must be monotone. ``crew`` limits the repairs under way, and types
    listed first are served first. Components go on failing and being repaired while the system is down.
    """

    components: Sequence[Component]
    _: KW_ONLY
    crew: int | None = None
    down: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            components=tuple(self.components), crew=self.crew if self.crew is None else whole("crew", self.crew)
        )
        names = [component.name for component in self.components]
        if not names:
            raise ValueError("the system has no component")
        for component in self.components:
            if names.count(component.name) > 1:
                raise ValueError(f"two components are named {component.name!r}")
            for other in set(component.propagation) - set(names):
                raise ValueError(f"component {component.name!r}: {unknown('propagation target', other, names)}")
        if self._is_down((0,) * len(names)):
            raise ValueError("the system is down although every component works")

    def at(self, e: float) -> "System":
        """The system at one ε."""

        def rate(given: Rate) -> float:
            return term(given)[0] * between("ε", e, 0) ** term(given)[1]

        parts = [
            replace(c, failure_rate=rate(c.failure_rate), repair_rate=rate(c.repair_rate)) for c in self.components
        ]
        return replace(self, components=parts)

    def chain(self) -> Any:
        """γ as a `ris.Chain`, or as an `EpsChain` if a rate has an order in ε. This lists the states."""
        from ris.markov.repairable.listing import as_chain

        return as_chain(self)

    def mttf(self) -> "Measure":
        """The mean time to the first failure, as a model for `ris.estimate` and `ris.exact`."""
        return self._measure("mttf")

    def unavailability(self) -> "Measure":
        """The long-run share of time spent down."""
        return self._measure("unavailability")

    def unreliability(self, mission: float) -> "Measure":
        """The probability of going down by the time ``mission``."""
        return self._measure("unreliability", between("mission", mission, 0))

    def _measure(self, name: str = "gamma", mission: float = math.inf) -> "Measure":
        from ris.markov.repairable.measures import Measure

        if self._in_epsilon:
            raise ValueError("the rates depend on ε: choose one with at(ε)")
        return Measure(self, name, mission)

    def _estimate(self, job: "Job") -> "Estimate":
        return self._measure()._estimate(job)

    def _exact(self) -> float:
        return self._measure()._exact()

    def _scheme(self, name: str, rho: float = 0.8) -> Any:
        return (lambda e: self.at(e)._scheme(name, rho)) if self._in_epsilon else self._measure()._scheme(name, rho)

    @property
    def _in_epsilon(self) -> bool:
        return any(term(c.failure_rate)[1] or term(c.repair_rate)[1] for c in self.components)

    @cached_property
    def _counts(self) -> Any:
        return np.array([component.count for component in self.components])

    @cached_property
    def _failures(self) -> list[tuple[int, int, float, float]]:
        """Each way to fail: the type, the type that it takes along or -1, and a and b for one component."""
        number, ways = {c.name: i for i, c in enumerate(self.components)}, []
        for i, component in enumerate(self.components):
            (a, b), alone = term(component.failure_rate), 1 - sum(component.propagation.values())
            shares = {-1: alone * (alone > 1e-12)} | {number[name]: p for name, p in component.propagation.items()}
            ways += [(i, j, a * share, b) for j, share in shares.items() if a * share]
        return ways

    def _is_down(self, x: State) -> bool:
        if self.down:
            return bool(self.down(self._counts - x))
        return any(c.count - failed < c.need for c, failed in zip(self.components, x, strict=True))

    def _moves(self, x: State) -> Iterator[tuple[State, float, float]]:
        """Each transition: the next state, and its rate as a and b."""
        for i, j, a, b in self._failures:
            if working := self.components[i].count - x[i]:
                y = list(x)
                y[i] += 1
                if j >= 0 and y[j] < self.components[j].count:
                    y[j] += 1
                yield tuple(y), working * a, b
        free = self.crew or sum(x)
        for i, component in enumerate(self.components):
            if busy := min(x[i], free, 1 if component.grouped else free):
                (a, b), free = term(component.repair_rate), free - busy
                yield (*x[:i], 0 if component.grouped else x[i] - 1, *x[i + 1 :]), busy * a, b
