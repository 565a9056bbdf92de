"""What the packages know of each other: samplers, schemes and their optional hooks.

A sampler is any ``(n, rng) -> array | Draws``. It may carry these attributes:

``log_truth``       ln γ
``log_moment(k)``   ln E[Y^k]; ``inf`` when infinite, ``None`` when unknown for that k
``bias``            a sentence that names why E[Y] differs from γ
``block_size``      how many draws to ask for at once
``min_draws``       the fewest draws from which its variance can be estimated
``releases_gil``    true if threads speed it up and it keeps no state between calls

A model has ``_estimate(job)``, ``_exact()`` or both.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Rng: TypeAlias = "np.random.Generator"
Sampler: TypeAlias = Callable[[int, Rng], Any]
Scheme: TypeAlias = Callable[[Any], Sampler]


def equip(sampler: Sampler, **attributes: Any) -> Sampler:
    """Attach optional attributes to a function that samples."""
    vars(sampler).update(attributes)
    return sampler
