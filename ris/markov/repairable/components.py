"""Components, and the transitions that follow from them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ris.core.checks import between, not_negative, whole

if TYPE_CHECKING:  # it loads numpy.random
    from ris.core.protocols import Ints

Rate = float | tuple[float, float]
State = tuple[int, ...]  # how many of each type have failed
Move = tuple[State, float, float]  # the next state, and the rate a·ε^b as a and b

ALONE = -1  # This stands in place of the type that a failure takes along.
ROUNDING = 1e-12  # Probabilities that sum to within this of 1 leave nothing over.


@dataclass(frozen=True)
class Component:
    """One type of component in a `System`.

    Args:
        name: What ``propagation`` and messages call it.
        count: How many alike components there are.
        failure_rate: The rate for one working component: a number a, or a pair (a, b) for a·ε^b.
        repair_rate: The rate for one repair, in the same forms. With 0 the type is never repaired, and takes no crew.
        need: How many must work for the system to be up.
        grouped: Whether one repair restores all that have failed.
        propagation: For each type that it names, the probability that a failure takes one of that type with it.
            These cases exclude each other.

    Example:
        >>> from ris.markov import Component
        >>> Component("pump", count=3, failure_rate=1e-4, repair_rate=1, need=2, propagation={"valve": 0.1}).need
        2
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
            self._check()
        except ValueError as error:
            raise ValueError(f"component {self.name!r}: {error}") from None

    def _check(self) -> None:
        if self.need > self.count:
            raise ValueError(f"need is {self.need}, above the count of {self.count}")
        for name in ("failure_rate", "repair_rate"):
            a, b = term(getattr(self, name))
            between(f"the order of {name}", b)
            not_negative(name, a)
        if not isinstance(self.grouped, bool) or not isinstance(self.propagation, Mapping):
            raise ValueError("grouped must be true or false, and propagation a table of names and probabilities")
        if sum(not_negative(f"propagation to {to}", p) for to, p in self.propagation.items()) > 1 + ROUNDING:
            raise ValueError("the probabilities of propagation sum to more than 1")


def term(rate: Any) -> tuple[float, float]:
    """A rate a·ε^b as (a, b)."""
    match rate if isinstance(rate, tuple | list) else None:
        case (a, b):
            return a, b
    return rate, 0


class Failure(NamedTuple):
    """One way to fail, at the rate a·ε^b for each working component of its type."""

    kind: int  # the number of the type
    along: int  # the type that loses a component with it, or ALONE
    a: float
    b: float


@dataclass(frozen=True, eq=False)
class SystemData:
    """A system's states and transitions, from the checked arguments of `System`."""

    components: Sequence[Component]
    crew: int | None
    down: Callable[[Any], Any] | None

    @property
    def all_working(self) -> State:
        """The state in which a cycle begins and ends."""
        return (0,) * len(self.components)

    @property
    def in_epsilon(self) -> bool:
        """Whether some rate depends on ε."""
        return any(term(c.failure_rate)[1] or term(c.repair_rate)[1] for c in self.components)

    @cached_property
    def counts(self) -> "Ints":
        """How many components each type has."""
        return np.array([component.count for component in self.components])

    @cached_property
    def failures(self) -> list[Failure]:
        """Every way to fail that has a positive rate."""
        number = {component.name: i for i, component in enumerate(self.components)}
        ways = []
        for i, component in enumerate(self.components):
            a, b = term(component.failure_rate)
            alone = 1 - sum(component.propagation.values())
            shares = {ALONE: alone if alone > ROUNDING else 0}
            shares |= {number[name]: p for name, p in component.propagation.items()}
            ways += [Failure(i, j, a * share, b) for j, share in shares.items() if a * share]
        return ways

    @cached_property
    def repairs(self) -> list[tuple[float, float]]:
        """Each type's repair rate, as a and b."""
        return [term(component.repair_rate) for component in self.components]

    @property
    def fallible(self) -> list[int]:
        """The types that can fail, by themselves or with another."""
        return sorted({i for way in self.failures for i in (way.kind, way.along)} - {ALONE})

    @property
    def lasting(self) -> list[Component]:
        """The types that can fail and are never repaired."""
        return [self.components[i] for i in self.fallible if not self.repairs[i][0]]

    @property
    def interacts(self) -> bool:
        """Whether a cut's own types may not tell its whole story."""
        return bool(self.down or self.crew or any(c.propagation for c in self.components))

    def is_down(self, x: State) -> bool:
        """By the user's rule, or else by the types' needs."""
        if self.down:
            return bool(self.down(self.counts - x))
        return any(c.count - failed < c.need for c, failed in zip(self.components, x, strict=True))

    def moves(self, x: State, ways: Sequence[Failure] | None = None) -> Iterator[Move]:
        """Each transition out of a state: the failures, or only the given ``ways``, and then the repairs."""
        for i, j, a, b in self.failures if ways is None else ways:
            if working := self.components[i].count - x[i]:
                y = list(x)
                y[i] += 1
                if j != ALONE and y[j] < self.components[j].count:
                    y[j] += 1
                yield tuple(y), working * a, b
        free = self.crew or sum(x)
        for i, component in enumerate(self.components):
            a, b = self.repairs[i]
            if a and (busy := min(x[i], free, 1 if component.grouped else free)):
                free -= busy
                yield (*x[:i], 0 if component.grouped else x[i] - 1, *x[i + 1 :]), busy * a, b
