"""SciPy's laws that sample by inversion. This is the only place that reads SciPy's private frames and methods.

Such a law asks the generator for uniform variates, and no float tells 1 - 1e-30 from 1. So the law's next inversion
alone is replaced by one that works from the standard normals, with the tails of `ris.laws`.
"""

# ruff: noqa: SLF001

from collections.abc import Callable
from functools import partial
from traceback import walk_tb
from types import FrameType, SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # Its stats load on first use, which is after the user's own.

from ris import laws
from ris.core.protocols import Floats
from ris.steering.meter import paused

if TYPE_CHECKING:
    from ris.laws.families import Family

BULK = 4.0  # Within so many standard deviations, a law's own inverse is believed.
FEWEST_TABULATED = 32  # So many variates at once come from the tables even there, if SciPy would search for each root.

OLD_SAMPLERS = ("rv_generic._rvs", "rv_sample._rvs")  # by qualified name
NEW_SAMPLER = "_sample_inverse_transform"  # its class has had several names


def inverting(frame: FrameType) -> Callable[[Floats], None] | None:
    """If the frame is about to invert the uniforms that it asks for: a function to give their standard normals to."""
    if frame.f_code.co_qualname in OLD_SAMPLERS:
        return partial(_replace, frame.f_locals["self"], "_ppf", _old_family)
    if frame.f_code.co_name == NEW_SAMPLER and str(frame.f_globals.get("__name__")).startswith("scipy."):
        return partial(_replace, frame.f_locals["self"], "_icdf_dispatch", _new_family)
    return None


def restore(error: BaseException) -> None:
    """Take the steered generator out of the laws whose ``rvs`` the error has cut short. SciPy would leave it there."""
    for frame, _ in walk_tb(error.__traceback__):
        if frame.f_code.co_qualname == "rv_generic.rvs" and "random_state_saved" in frame.f_locals:
            frame.f_locals["self"]._random_state = frame.f_locals["random_state_saved"]


def _replace(law: Any, method: str, family_of: Callable[[Any, list[str]], "Family"], z: Floats) -> None:
    is_slow = method == "_ppf" and type(law)._ppf in (scipy.stats.rv_continuous._ppf, scipy.stats.rv_discrete._ppf)

    def invert(u: Floats, *given: Any, **named: Any) -> Floats:
        delattr(law, method)
        parameters = [np.broadcast_to(each, z.shape) if np.ndim(each) else each for each in (*given, *named.values())]

        def at(places: Any) -> list[Any]:
            return [each[places] if np.ndim(each) else each for each in parameters]

        is_far = np.abs(z) > (0 if is_slow and z.size >= FEWEST_TABULATED and not any(map(np.ndim, given)) else BULK)
        if not is_far.any():
            return getattr(law, method)(u, *given, **named)
        x, own = np.full(z.shape, np.nan), vars(law).copy()
        try:
            with paused(), np.errstate(all="ignore"):
                if "_random_state" in own:  # it is no part of the law, whose tables are found by its state
                    law._random_state = None
                x[is_far] = laws.families.quantiles(family_of(law, [*named]), z[is_far], at(is_far))
        finally:
            vars(law).update(own)
        if (is_left := np.isnan(x)).any():
            x[is_left] = _by_position(getattr(law, method), [*named])(np.asarray(u)[is_left], *at(is_left))
        return x

    if is_slow or (np.abs(z) > BULK).any():
        setattr(law, method, invert)


def _by_position(method: Callable[..., Floats], names: list[str]) -> Callable[..., Floats]:
    return (lambda x, *values: method(x, **dict(zip(names, values, strict=True)))) if names else method


def _old_family(law: Any, names: list[str]) -> "Family":
    is_shipped = type(law).__module__.startswith("scipy.") and isinstance(law, scipy.stats.rv_continuous)
    own = (law.ppf, law.isf, law.logpdf) if is_shipped and type(law)._ppf is not scipy.stats.rv_continuous._ppf else ()
    return laws.families.Family(str(law.name), lambda *shapes: SimpleNamespace(dist=law, args=shapes), own)


def _new_family(law: Any, names: list[str]) -> "Family":
    def member(*values: float) -> Any:
        if not law._shape:
            return law
        return type(law)(**{k: v for k, v in zip(names, values, strict=True) if k in law._original_parameters})

    methods = (law._icdf_dispatch, law._iccdf_dispatch, law._logpdf_dispatch)
    is_discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return laws.families.Family(
        str(law), member, () if is_discrete else tuple(_by_position(each, names) for each in methods)
    )
