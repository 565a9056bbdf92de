"""Maps standard normal coordinates u to independent inputs, accurately in both tails."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ris.core.protocols import Floats
from ris.laws import Law, as_law


def to_inputs(inputs: Sequence[Any]) -> Callable[[Floats], Floats]:
    """The map from rows of u to rows of inputs. Columns with the same law are mapped together."""
    read: dict[int, Law] = {}  # one object often stands for many inputs, and reading it takes a millisecond
    for at, given in enumerate(inputs):
        if id(given) not in read:
            read[id(given)] = as_law(f"input {at}", given)
    laws = [read[id(given)] for given in inputs]
    columns: dict[Hashable, list[int]] = defaultdict(list)
    for at, law in enumerate(laws):
        columns[law.key].append(at)
    maps = [(places, laws[places[0]].from_normal) for places in columns.values()]
    if len(maps) == 1:
        return maps[0][1]

    def transform(u: Floats) -> Floats:
        x = np.empty(u.shape, order="F")
        for places, one in maps:
            x[:, places] = one(u[:, places])
        return x

    return transform
