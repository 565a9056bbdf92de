"""What a draw costs. It is counted and not timed, so that a seed fixes a certificate on any machine."""

import numpy as np

from ris.core.protocols import Sampler
from ris.steering.meter import Meter, Overrun
from ris.steering.runner import MOST_STEPS, quiet

FEW, MORE = 16, 64  # The difference between calls for so many draws leaves out what a call costs by itself.

# Rough costs, in microseconds.
DRAW = 0.04  # That of summing one draw.
WORD = 0.01  # That of one output of the bit generator, with the work that is done on it.
STEP = 0.3  # That of one line of Python, with the calls of NumPy in it.


def microseconds(sampler: Sampler, seed: int) -> float:
    """Those of one draw, roughly. A sampler that cannot make so few draws is taken to be cheap."""
    bits, meters = np.random.SFC64(seed), (Meter(), Meter())
    rng = np.random.Generator(bits)
    try:
        with quiet():
            before = _outputs(bits)
            sampler(FEW, rng)  # This call also compiles, and fills any cache.
            words = (_outputs(bits) - before) / FEW
            for meter, n in zip(meters, (FEW, MORE), strict=True):
                meter.run(MOST_STEPS, sampler, n, rng)
    except Overrun:
        return STEP * MOST_STEPS / MORE
    except Exception:  # the run itself reports real errors
        return DRAW
    return DRAW + WORD * words + STEP * max(meters[1].steps - meters[0].steps, 0) / (MORE - FEW)


def _outputs(bits: np.random.SFC64) -> int:
    """The last word of this generator's state counts its outputs."""
    return int(bits.state["state"]["state"][-1])
