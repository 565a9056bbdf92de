"""Rare-event estimators, and a harness that certifies them as the event gets rarer.

Names load on first use, because the pytest plugin imports this package in every test run of its users.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ris import markov as markov
    from ris import walks as walks
    from ris.certification.certificate import Certificate as Certificate
    from ris.certification.certificate import Verdict as Verdict
    from ris.certification.comparison import compare as compare
    from ris.certification.run import certify as certify
    from ris.core.draws import Draws as Draws
    from ris.core.draws import SamplerError as SamplerError
    from ris.core.job import estimate as estimate
    from ris.core.job import exact as exact
    from ris.core.protocols import NoHitError as NoHitError
    from ris.core.protocols import learner as learner
    from ris.core.results import Estimate as Estimate
    from ris.core.results import Exact as Exact
    from ris.markov.chain import Chain as Chain
    from ris.walks.sums import SumTail as SumTail

_PACKAGES = ("markov", "walks")
_HOMES = {
    "Certificate": "certification.certificate",
    "Chain": "markov.chain",
    "Draws": "core.draws",
    "Estimate": "core.results",
    "Exact": "core.results",
    "SamplerError": "core.draws",
    "SumTail": "walks.sums",
    "Verdict": "certification.certificate",
    "certify": "certification.run",
    "compare": "certification.comparison",
    "learner": "core.protocols",
    "NoHitError": "core.protocols",
    "estimate": "core.job",
    "exact": "core.job",
}
__all__ = [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"ris.{name}")
    if name in _HOMES:
        return getattr(import_module(f"ris.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ris' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
