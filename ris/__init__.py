"""Rare-event estimators, and a harness that certifies them as the event gets rarer.

Names load on first use, because the pytest plugin imports this package in every test run of its users.
"""

from typing import TYPE_CHECKING

from ris._lazy import lazy

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ris import markov as markov
    from ris import static as static
    from ris import walks as walks
    from ris.certification.certificate import Certificate as Certificate
    from ris.certification.certificate import Verdict as Verdict
    from ris.certification.comparison import compare as compare
    from ris.certification.run import certify as certify
    from ris.certification.store import read_certificates as read_certificates
    from ris.core.draws import Draws as Draws
    from ris.core.draws import SamplerError as SamplerError
    from ris.core.protocols import NoHitError as NoHitError
    from ris.core.protocols import learner as learner
    from ris.core.results import Estimate as Estimate
    from ris.core.results import Exact as Exact
    from ris.estimating import estimate as estimate
    from ris.estimating import exact as exact
    from ris.markov.chain import Chain as Chain
    from ris.readers.query import read_model as read_model
    from ris.static.limit_state import LimitState as LimitState
    from ris.walks.ruin import Ruin as Ruin
    from ris.walks.sums import SumTail as SumTail

__all__, __getattr__, __dir__ = lazy(
    __name__,
    {
        "": "markov static walks",
        "certification.certificate": "Certificate Verdict",
        "certification.comparison": "compare",
        "certification.run": "certify",
        "certification.store": "read_certificates",
        "core.draws": "Draws SamplerError",
        "estimating": "estimate exact",
        "core.protocols": "learner NoHitError",
        "core.results": "Estimate Exact",
        "markov.chain": "Chain",
        "readers.query": "read_model",
        "static.limit_state": "LimitState",
        "walks.ruin": "Ruin",
        "walks.sums": "SumTail",
    },
)
