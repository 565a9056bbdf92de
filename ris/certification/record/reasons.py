"""The reasons of a certificate as they are shown: each cause once, and then its next step.

A stored reason is the cause and, on a last line of its own, the next step. Earlier releases stored no such line.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import takewhile

NEXT = "\nNext: "
FULL_STOP = ". "


@dataclass(frozen=True)
class Explanation:
    """One cause, the claims that share it, and what to try. ``step`` may be empty."""

    claims: tuple[str, ...]
    cause: str
    step: str

    @property
    def paragraphs(self) -> list[str]:
        """The cause, and the step if there is one."""
        return [self.cause, *([NEXT.lstrip() + self.step] if self.step else [])]


def with_step(cause: str, step: str) -> str:
    """A reason as it is stored."""
    return cause + NEXT + step if step else cause


def parts(reason: str) -> tuple[str, str]:
    """The cause and the next step of a stored reason."""
    cause, found, step = reason.rpartition(NEXT)
    return (cause, step) if found else (reason, "")


def explain(reasons: Mapping[str, tuple[str, str]]) -> list[Explanation]:
    """Group claims by their cause and step. What another group says is replaced by a pointer to that group."""
    shared: dict[tuple[str, str], list[str]] = {}
    for claim, reason in reasons.items():
        shared.setdefault(reason, []).append(claim)
    groups = [Explanation(tuple(claims), *reason) for reason, claims in shared.items()]
    groups.sort(key=lambda group: any(_quotes(group, other) for other in shared))  # what is quoted comes first
    return [_shortened(group, groups[:place]) for place, group in enumerate(groups)]


def _quotes(group: Explanation, other: tuple[str, str]) -> bool:
    """Does its cause end, after a colon, with the whole of the other cause?"""
    return group.cause.lower().endswith(f": {other[0].lower()}")


def _shortened(group: Explanation, earlier: list[Explanation]) -> Explanation:
    cause, step = group.cause, group.step
    for other in earlier:
        name = other.claims[0]
        if _quotes(group, (other.cause, other.step)):
            lead = group.cause[: -len(f": {other.cause}")]
            return replace(group, cause=f"{lead}; see {name}.", step="" if group.step == other.step else group.step)
        own = group.cause.split(FULL_STOP)
        pairs = zip(own, other.cause.split(FULL_STOP), strict=False)
        if cause == group.cause and (said := len([*takewhile(lambda pair: pair[0] == pair[1], pairs)])):
            cause = FULL_STOP.join([f"As for {name}", *own[said:]]).removesuffix(".") + "."
        if step and step == other.step:
            step = f"As for {name}."
    return replace(group, cause=cause, step=step)
