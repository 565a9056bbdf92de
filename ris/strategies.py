"""Hypothesis strategies for models whose answers are known. They shrink to small models, which print as code.

Hypothesis is optional, so it is imported when a strategy is asked for.
"""

import math
from typing import TYPE_CHECKING, Any, TypeVar

from scipy import stats

from ris.core.checks import between, whole
from ris.markov.models import Chain, EpsChain
from ris.markov.repairable.components import Component
from ris.markov.repairable.system import System
from ris.walks.models import SumTail

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

__all__ = ["chains", "eps_chains", "sum_tails", "sweeps", "systems"]

Model = TypeVar("Model")

CONSTANTS = (1, 0.5, 2)  # A rare transition is one of these times a power of ε.
MOST_BRANCHES = 3  # With at most so many rare transitions, a row is a law for every ε up to 0.1.
# Laws whose sums have a tail in closed form, each with the parameters to choose from.
INCREMENTS: dict[str, list[tuple[float, ...]]] = {
    "norm": [(0, 1), (-1, 2)],
    "expon": [(0, 1), (0, 0.5)],
    "gamma": [(2,), (0.5,)],
    "poisson": [(1,), (0.2,), (5,)],
    "bernoulli": [(0.1,), (0.01,), (0.3,)],
}


def eps_chains(*, max_states: int = 6, max_order: int = 3) -> "SearchStrategy[EpsChain]":
    """Chains in ε that go from state 0 to "failed" by rare steps, unless likely steps take them back to "safe".

    Each is valid for every ε up to 0.1. ``ris.exact(chain.at(e))`` is its value, and the schemes of `ris.markov` know
    that too, so `ris.certify` needs no truth for them.

    Args:
        max_states: The most states, apart from "failed" and "safe".
        max_order: The highest power of ε in a transition.

    Returns:
        A strategy for `ris.markov.EpsChain`.

    Example:
        >>> from hypothesis import find
        >>> import ris
        >>> find(ris.strategies.eps_chains(), lambda chain: True)
        ris.markov.EpsChain({0: {'failed': (1, 1), 'safe': 'rest'}}, 0, 'failed', 'safe')

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §5.
    """
    st = _strategies()
    rare = st.tuples(st.sampled_from(CONSTANTS), st.integers(1, whole("max_order", max_order)))

    def build(rows: dict[int, dict[Any, Any]]) -> EpsChain:
        return _built(_EpsChain, "ris.markov.EpsChain", rows, 0, "failed", "safe")

    return _rows(whole("max_states", max_states), rare).map(build)


def chains(*, max_states: int = 6, least_probability: float = 1e-12) -> "SearchStrategy[Chain]":
    """Chains of plain numbers, shaped like those of `eps_chains`. ``ris.exact(chain)`` is the value of one.

    Args:
        max_states: The most states, apart from the target and the state to avoid, which are the last two.
        least_probability: A bound on the probability of a rare step, which is a power of 10.

    Returns:
        A strategy for `ris.Chain`.

    Example:
        >>> from hypothesis import find
        >>> import ris
        >>> find(ris.strategies.chains(), lambda chain: True)
        ris.Chain([[0, 0.1, 0.9], [0, 0, 0], [0, 0, 0]], 0, 1, 2)
    """
    st = _strategies()
    decades = max(math.floor(-math.log10(between("least_probability", least_probability, 0, 1))), 1)
    rare = st.integers(1, decades).map(lambda power: 10.0**-power)

    def build(rows: dict[int, dict[Any, Any]]) -> Chain:
        states = [*rows, "failed", "safe"]
        matrix = []
        for row in (rows.get(state, {}) for state in states):  # type: ignore[call-overload]
            rest = 1 - sum(entry for entry in row.values() if entry != "rest")
            matrix.append([rest if row.get(state) == "rest" else row.get(state, 0) for state in states])
        return _built(_Chain, "ris.Chain", matrix, 0, len(rows), len(rows) + 1)

    return _rows(whole("max_states", max_states), rare).map(build)


def systems(*, max_types: int = 3, max_count: int = 3, max_order: int = 3) -> "SearchStrategy[System]":
    """Repairable systems whose failure rates are powers of ε. ``ris.exact(system.at(e))`` is the value of one.

    Args:
        max_types: The most types of component.
        max_count: The most components of a type. There are two at least, so that the system has a spare.
        max_order: The highest power of ε in a failure rate.

    Returns:
        A strategy for `ris.markov.System`.

    Example:
        >>> from hypothesis import find
        >>> import ris
        >>> find(ris.strategies.systems(), lambda system: True)
        ris.markov.System([ris.markov.Component('c0', 2, (1, 1), 1)])

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §5.
    """
    st = _strategies()
    failure = st.tuples(st.sampled_from(CONSTANTS), st.integers(1, whole("max_order", max_order)))
    kind = st.tuples(
        st.integers(2, whole("max_count", max_count, 2)), failure, st.sampled_from(CONSTANTS), st.booleans()
    )

    def build(kinds: list[tuple[int, Any, float, bool]], one_crew: bool) -> System:
        parts = [
            _built(_Component, "ris.markov.Component", f"c{number}", *rates, **({"grouped": True} if grouped else {}))
            for number, (*rates, grouped) in enumerate(kinds)
        ]
        return _built(_System, "ris.markov.System", parts, **({"crew": 1} if one_crew else {}))

    kinds = st.lists(kind, min_size=1, max_size=whole("max_types", max_types))
    return st.tuples(kinds, st.booleans()).map(lambda drawn: build(*drawn))


def sum_tails(*, max_steps: int = 50, max_deviations: float = 12) -> "SearchStrategy[SumTail]":
    """Tails of sums of normal, gamma, Poisson or Bernoulli terms. ``ris.exact(model)`` is the value of one.

    Args:
        max_steps: The most terms.
        max_deviations: How many standard deviations of the sum the threshold may lie above its mean; 1 is the least.

    Returns:
        A strategy for `ris.SumTail`. The threshold can always be reached.

    Example:
        >>> from hypothesis import find
        >>> import ris
        >>> find(ris.strategies.sum_tails(), lambda model: True)
        ris.SumTail(scipy.stats.norm(0, 1), 1, 1.0)
    """
    st = _strategies()
    laws = st.sampled_from([(name, given) for name, choices in INCREMENTS.items() for given in choices])
    halves = st.integers(2, max(int(2 * between("max_deviations", max_deviations, 0)), 2))

    def build(law: tuple[str, tuple[float, ...]], steps: int, half_deviations: int) -> SumTail:
        name, parameters = law
        increment = getattr(stats, name)(*parameters)
        threshold = steps * increment.mean() + half_deviations / 2 * math.sqrt(steps) * increment.std()
        threshold = round(float(min(threshold, steps * increment.support()[1])), 2)
        model = _SumTail(increment, steps, threshold)
        return _shown(
            model, f"ris.SumTail(scipy.stats.{name}({', '.join(map(str, parameters))}), {steps}, {threshold})"
        )

    return st.tuples(laws, st.integers(1, whole("max_steps", max_steps)), halves).map(lambda drawn: build(*drawn))


def sweeps(*, min_points: int = 4, max_points: int = 8, max_decades: int = 30) -> "SearchStrategy[list[float]]":
    """Falling values of ε, from 0.1 or 0.01 on. They are wide enough for `ris.certify` to fit a slope.

    Args:
        min_points: The fewest values. It takes three.
        max_points: The most values.
        max_decades: The least value is 10 to minus this power, or greater.

    Returns:
        A strategy for lists of powers of 10.

    Example:
        >>> from hypothesis import find
        >>> import ris
        >>> find(ris.strategies.sweeps(), lambda sweep: True)
        [0.1, 0.01, 0.001, 0.0001]
    """
    st = _strategies()
    least = whole("min_points", min_points, 3)
    most = whole("max_points", max_points, least)
    longest_step = max((whole("max_decades", max_decades, most + 1) - 2) // (most - 1), 1)

    def build(first: int, steps: list[int]) -> list[float]:
        return [float(f"1e-{first + sum(steps[:count])}") for count in range(len(steps) + 1)]

    steps = st.lists(st.integers(1, longest_step), min_size=least - 1, max_size=most - 1)
    return st.tuples(st.integers(1, 2), steps).map(lambda drawn: build(*drawn))


def _strategies() -> Any:
    try:
        from hypothesis import strategies
    except ImportError:
        raise ImportError("ris.strategies needs Hypothesis: install ris with its extra, ris[hypothesis]") from None
    return strategies


def _rows(most_states: int, rare: Any) -> Any:
    """Each state has a rare step to the next, perhaps others, and a likely step towards "safe".

    Steps are drawn as distances, so that a state can be dropped from the list while shrinking.
    """
    st = _strategies()
    distance = st.integers(1, most_states)
    state = st.tuples(rare, st.dictionaries(distance, rare, max_size=MOST_BRANCHES - 1), distance)

    def build(states: list[tuple[Any, dict[int, Any], int]]) -> dict[int, dict[Any, Any]]:
        def name(number: int) -> int | str:
            if number < 0:
                return "safe"
            return number if number < len(states) else "failed"

        return {
            number: {name(number + 1 + skipped): entry for skipped, entry in {0: onward, **leaps}.items()}
            | {name(number - back): "rest"}
            for number, (onward, leaps, back) in enumerate(states)
        }

    return st.lists(state, min_size=1, max_size=most_states).map(build)


class _Pasteable:
    """A model that prints as the code which makes it."""

    def __repr__(self) -> str:
        return vars(self).get("_code") or super().__repr__()  # a copy with other fields has no code

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


class _EpsChain(_Pasteable, EpsChain): ...


class _Chain(_Pasteable, Chain): ...


class _SumTail(_Pasteable, SumTail): ...


class _Component(_Pasteable, Component): ...


class _System(_Pasteable, System): ...


def _built(kind: type[Model], name: str, *arguments: Any, **options: Any) -> Model:
    given = [*map(repr, arguments), *(f"{option}={value!r}" for option, value in options.items())]
    return _shown(kind(*arguments, **options), f"{name}({', '.join(given)})")


def _shown(model: Model, code: str) -> Model:
    vars(model)["_code"] = code
    return model
