"""The properties that can be claimed, and which of them imply which."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ris.core.checks import unknown
from ris.core.moments import Wanted

LEARNED = ("strong-P-BRE", "expected-BRE", "weak-P-BRE")  # each implies the next
PLAIN = ("unbiased", "coverage", "unit-likelihood", *LEARNED)
MOMENTS = ("VRCM", "BRM", "LE")  # each implies the next
STANDARDISED = ("BNA", "AGEV", "variance-BRM", "variance-LE")
EFFICIENT = ("LE", "variance-LE", "work-LE")
WORK = ("work-BRE", "work-LE")
LEAST_ORDER = {"LE": 1, "BRM": 1, "VRCM": 1, "variance-BRM": 1, "variance-LE": 1, "BNA": 2}
GREATEST_ORDER = 32
# AGEM and AGEV ask that the paths which carry the mean, or the variance, are not rare. That is a bounded moment of
# some order just above 1, or 2; a sweep can resolve these orders.
SHORT = {
    "LE": ("LE", 2.0),
    "BRE": ("BRM", 2.0),
    "VRE": ("VRCM", 2.0),
    "BNA": ("BNA", 3.0),
    "AGEM": ("AGEM", 1.1),
    "AGEV": ("AGEV", 2.2),
    **dict.fromkeys(WORK, ("", 2.0)),
    **dict.fromkeys(PLAIN, ("", 0.0)),
}


@dataclass(frozen=True)
class Claim:
    """A family of properties, and the order where the family has one."""

    family: str
    k: float = 0.0

    def __str__(self) -> str:
        return f"{self.family}-{self.k:g}" if self.family in LEAST_ORDER else self.family

    @property
    def order(self) -> float:
        """The power of Y that the claim is about."""
        return 2 * self.k if self.family.startswith("variance") else self.k

    def implies(self, other: "Claim") -> bool:
        """Does the other claim hold whenever this one does?"""
        a, b = self.family, other.family
        if a in LEARNED and b in LEARNED:
            return LEARNED.index(a) <= LEARNED.index(b)
        if self.order < other.order:
            return False
        if a in MOMENTS and b in MOMENTS:
            return MOMENTS.index(a) <= MOMENTS.index(b)
        if a in STANDARDISED and b in STANDARDISED:
            return b == "variance-LE" or a not in ("variance-LE", "AGEV")
        return (a in ("VRCM", "BRM") and b == "AGEM") or (a, b) == ("work-LE", "LE")


def parse(text: str) -> Claim:
    """A claim from any spelling of it."""
    if not isinstance(text, str):
        raise TypeError(f"a claim is a string such as 'BRM-2', not {text!r}")
    name = text.strip().lower()
    for short, (family, k) in SHORT.items():
        if name == short.lower():
            return Claim(family or short, k)
    match = re.fullmatch(r"(.*?)-(\d+\.?\d*|\.\d+)", name)
    for family, least in LEAST_ORDER.items():
        if match and match[1] == family.lower():
            k = float(match[2])
            if not least <= k <= GREATEST_ORDER or (family, k) == ("BNA", 2):
                bound = "above 2" if family == "BNA" else "at least 1"
                raise ValueError(f"the order in the claim {text!r} must be {bound}, and at most {GREATEST_ORDER}")
            return Claim(family, k)
    k_text = match[2] if match else "2"
    raise unknown("claim", text, [*SHORT, *(f"{family}-{k_text}" for family in LEAST_ORDER)])


def parse_all(claims: str | Iterable[str]) -> dict[str, Claim]:
    """One claim or several, under their spellings."""
    return {text: parse(text) for text in ([claims] if isinstance(claims, str) else claims)}


def wanted(claims: Iterable[Claim]) -> Wanted:
    """The sums that judging these claims takes."""
    orders, centred = {2.0, 3.0, 4.0}, {2.0, 3.0, 4.0}
    likelihood = False
    for claim in claims:
        likelihood |= claim.family == "unit-likelihood"
        if k := claim.order:
            orders |= {k, k + 1, 2 * k}
            centred |= {k, 2 * k, *([k + 2] if claim.family in STANDARDISED else [])}
    return Wanted(tuple(sorted(orders)), tuple(sorted(centred)), audit=True, likelihood=likelihood)
