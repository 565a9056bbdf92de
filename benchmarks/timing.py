"""Times contenders in turn, so that a busy machine slows them alike."""

import statistics
import time
from collections.abc import Callable
from typing import Any


def race(*contenders: Callable[[], Any], rounds: int = 3, clock: Callable[[], float] = time.perf_counter) -> list[Any]:
    """Each contender's median seconds, and its last result."""
    seconds: list[list[float]] = [[] for _ in contenders]
    results = [None] * len(contenders)
    for _ in range(rounds):
        for place, contender in enumerate(contenders):
            start = clock()
            results[place] = contender()
            seconds[place].append(clock() - start)
    return [(statistics.median(times), result) for times, result in zip(seconds, results, strict=True)]


def require(agree: bool, what: str) -> None:
    if not agree:
        raise SystemExit(f"The answers disagree: {what}")
