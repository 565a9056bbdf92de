"""A warning on an estimate: text for people, with a kind for code."""

from collections.abc import Iterable
from enum import Enum, auto


class Cause(Enum):
    """The kinds of warning that other code acts on."""

    NO_HIT = auto()
    STEP_CAP = auto()
    HEAVY_TAIL = auto()
    BUDGET = auto()


class Caveat(str):
    """A warning's text, which also knows its cause."""

    cause: Cause | None

    def __new__(cls, text: str, cause: Cause | None = None) -> "Caveat":
        """The default of ``cause`` is for pickle, which sets it afterwards."""
        caveat = super().__new__(cls, text)
        caveat.cause = cause
        return caveat


def has(warnings: Iterable[str], cause: Cause) -> bool:
    """Whether one of the warnings has this cause."""
    return any(isinstance(warning, Caveat) and warning.cause is cause for warning in warnings)


def without(warnings: Iterable[str], cause: Cause) -> tuple[str, ...]:
    """The warnings that have another cause."""
    return tuple(warning for warning in warnings if not has([warning], cause))
