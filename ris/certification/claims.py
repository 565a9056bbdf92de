"""The properties that can be claimed, and which of them imply which."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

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
# What people call the claims. These only guide the error message.
IN_WORDS = {
    "BRE (bounded relative error)": ("bounded", "bounded relative error", "bounded error", "strongly efficient"),
    "BRM-{k} (bounded relative moment)": ("BRM", "bounded moment", "bounded relative moment"),
    "LE (logarithmic efficiency)": (
        *("efficient", "efficiency", "log efficient", "logarithmic", "logarithmic efficiency"),
        *("logarithmically efficient", "weakly efficient", "asymptotically optimal", "asymptotically efficient"),
    ),
    "VRE (vanishing relative error)": ("vanishing", "vanishing relative error", "vanishing error", "zero variance"),
    "VRCM-{k} (vanishing relative centred moment)": ("VRCM", "vanishing relative centred moment"),
    "BNA (bounded normal approximation)": ("normal", "bounded normal approximation"),
    "unbiased": ("unbiased", "bias", "no bias", "mean", "correct"),
    "unit-likelihood": ("likelihood", "likelihood ratio"),
    "work-BRE or work-LE": ("work", "work normalised"),
}
WITH_AN_ORDER = {"bre": "brm", "vre": "vrcm", "bounded": "brm", "vanishing": "vrcm", "efficient": "le"}
SPELLING = 0.6  # the least likeness of a misspelt name
LIKENESS = 0.8  # of a text to one of those phrases; "bounded" has 0.53 to "unbiased"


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


BASELINE = Claim("baseline")  # It cannot be claimed by name: it comes with the certificate to compare with.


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
    raise _not_a_claim(text)


def _not_a_claim(text: str) -> ValueError:
    """Suggest by meaning first, and by spelling only where that finds nothing."""
    order = re.search(r"\d+(\.\d+)?", text)
    k, words = order[0] if order else "2", _words(text)
    exact = {_words(name): name for name in SHORT}
    if order:
        words = WITH_AN_ORDER.get(words, words)
        exact |= {_words(family): f"{family}-{k}" for family in LEAST_ORDER}
    meanings = {_words(phrase): name.format(k=k) for name, phrases in IN_WORDS.items() for phrase in phrases}
    near = get_close_matches(words, meanings, n=1, cutoff=LIKENESS)
    if meant := exact.get(words) or (near and meanings[near[0]]):
        return ValueError(f"unknown claim {text!r}; did you mean {meant}?")
    if all(word in exact for word in words.split()) and " " in words:
        return ValueError(f"unknown claim {text!r}; give several claims as a list")
    return unknown("claim", text, [*(f"{family}-{k}" for family in LEAST_ORDER), *SHORT], likeness=SPELLING)


def _words(text: str) -> str:
    return " ".join(re.findall("[a-z]+", text.lower()))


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
