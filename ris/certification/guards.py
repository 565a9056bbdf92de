"""A guard is a predicate that keeps a rule from a verdict that would be wrong on some kind of scheme.

Its docstring gives the reason. calibration/test_guards.py has, for each one, a scheme that goes wrong without it.
"""

from collections.abc import Callable
from typing import TypeVar

Predicate = TypeVar("Predicate", bound=Callable[..., bool])

GUARDS: dict[str, Callable[..., bool]] = {}


def guard(predicate: Predicate) -> Predicate:
    """List a predicate among the guards. It must return True when it steps in."""
    GUARDS[predicate.__name__] = predicate
    return predicate
