"""Makes many runs of a compiled simulator in one call. Python's own work for a run would take longer than the run."""

# mypy: disable-error-code="untyped-decorator"

from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import numba
from numba.core.errors import NumbaError

from ris.core.protocols import Floats, Ints
from ris.steering.compiled import type_of
from ris.steering.meter import Overrun
from ris.steering.tape import COUNTS, ROW

_compiled: WeakSet[Any] = WeakSet()  # the simulators that have a driver
_undrivable: WeakSet[Any] = WeakSet()  # and those that can have none, since their results are not plain scores


def drive(simulate: Any, vectorized: bool, rng: Any, scores: Floats) -> bool:
    """Write the score of each call of the generator's feed. False if some run failed, or if it cannot be done."""
    if simulate in _undrivable:
        return False
    type_of(rng)
    run = _first_of_one if vectorized else _one
    try:
        if simulate not in _compiled:  # The tape is laid out for the sites that are known, so no run may come first.
            _drive(run, simulate, rng, *rng.tape.steps(), scores[:0])
            _compiled.add(simulate)
        _drive(run, simulate, rng, *rng.tape.steps(), scores)
    except (Exception, Overrun) as error:
        if isinstance(error, NumbaError):
            _undrivable.add(simulate)
        return False
    return True


@numba.njit
def _one(simulate: Any, rng: Any) -> Any:
    return simulate(rng)


@numba.njit
def _first_of_one(simulate: Any, rng: Any) -> Any:
    if len(scores := simulate(1, rng)) != 1:
        raise ValueError
    return scores[0]


@numba.njit
def _drive(run: Callable[..., float], simulate: Any, rng: Any, header: Ints, steps: Ints, scores: Floats) -> None:  # noqa: PLR0917
    for call in range(len(scores)):
        scores[call] = run(simulate, rng)
        header[ROW] += steps[0]
        header[COUNTS] += steps[1]
