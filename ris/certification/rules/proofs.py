"""Verdicts from a scheme's orders in ε."""

import math

from ris.certification.claims import MOMENTS, STANDARDISED, Claim
from ris.certification.record.verdicts import FAILS, HOLDS, PROVED
from ris.certification.rules.findings import Finding
from ris.core.advice import Advice
from ris.core.logs import show
from ris.core.protocols import Provable, Term

SAME = 1e-9
JUST_ABOVE = 1e-4  # stands for "some order above", in AGEM and AGEV


def prove(scheme: Provable, claim: Claim) -> Finding | None:
    """Moments are powers of ε here, so LE and BRM are the same property. None where there is no proof."""
    truth = scheme.truth_term()
    if truth is None or not SAME < truth.order < math.inf:
        return None

    def relative(k: float) -> Term | None:
        term = scheme.moment_term(k)
        return term and Term(term.order - k * truth.order, term.log_constant - k * truth.log_constant, term.culprit)

    k = {"AGEM": 1 + JUST_ABOVE, "AGEV": 2 + JUST_ABOVE}.get(claim.family, claim.order)
    if claim.family not in (*MOMENTS, *STANDARDISED, "AGEM") or k == 1 or (moment := relative(k)) is None:
        return None
    name = f"m_{k:g}"
    if claim.family in STANDARDISED and moment.order > -math.inf:
        variance = relative(2)
        if variance is None or (variance.order > -SAME and variance.log_constant < SAME):
            return None  # the variance vanishes, and leading terms do not say how fast
        order = moment.order - k / 2 * variance.order
        reason = f"the standardised moment of order {k:g} is of order ε^{_tidy(order):g}"
    elif moment.order == -math.inf:
        order, reason = moment.order, f"E[Y^{k:g}] is infinite for small ε"
    else:
        order, reason = moment.order, f"γ ~ {_shown(truth)} and {name} ~ {_shown(moment)}"
    holds = order > -SAME and (claim.family != "VRCM" or moment.log_constant < SAME)
    if not holds and moment.culprit:
        reason += f". The cause is {moment.culprit}"
    found = Finding(HOLDS if holds else FAILS, reason, evidence=PROVED, advice=Advice.REWEIGH_PATH)
    if claim.family == "VRCM" and order > -SAME:
        return found.but(measure=f"limit of {name}", figure=math.exp(min(moment.log_constant, 700)), threshold=1.0)
    return found.but(measure="order in ε", figure=_tidy(order), threshold=0.0)


def _tidy(order: float) -> float:
    return round(order, 9) + 0.0


def _shown(term: Term) -> str:
    return show(term.log_constant, 6) + (f"·ε^{_tidy(term.order):g}" if abs(term.order) > SAME else "")
