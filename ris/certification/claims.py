"""The properties that can be claimed, and which of them imply which.

Each family of claims is one row of `FAMILIES`. The parser, the rules, the hierarchy and the report all read that row,
so a new claim about a moment needs nothing else. A claim on a new topic also needs a rule, which `judge` calls.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from enum import Enum, auto
from functools import partial

from ris.core.checks import unknown
from ris.core.moments import Wanted

GREATEST_ORDER = 32  # The sums of twice a higher order would be carried by the largest draw alone.
LEAST_RESOLVED = 1.1  # This is the lowest order above 1 that a sweep can tell from 1.


class Topic(Enum):
    """What a claim is about, which says which rule judges it."""

    MEAN = auto()
    MOMENT = auto()
    COVERAGE = auto()
    LIKELIHOOD = auto()
    LEARNER = auto()
    BASELINE = auto()


class MomentForm(Enum):
    """The forms of a moment. Each value is its name, for the order k."""

    RAW = "m_{k:g}"
    CENTRED = "E|Y/γ - 1|^{k:g}"
    STANDARDISED = "E|Y - γ|^{k:g}/σ^{k:g}"


class Trend(Enum):
    """What a moment is claimed to do as the event gets rarer."""

    SUBEXPONENTIAL = auto()
    BOUNDED = auto()
    VANISHING = auto()


RAW, CENTRED, STANDARDISED = MomentForm
SUBEXPONENTIAL, BOUNDED, VANISHING = Trend


@dataclass(frozen=True)
class ClaimFamily:
    """All that sets one family of claims apart from the others.

    Attributes:
        topic: What it is about.
        column: Its heading in the report's table of verdicts.
        form: For a moment, which one.
        trend: For a moment, what it does.
        implies: The other families that follow from it, at its own power of Y and at lower ones.
        order: Its k, or None if the name of the claim gives that.
        power: The power of Y, over k.
        just_above: If some order just above this one is enough, as in a proof. ``order`` is what a sweep resolves.
        above: The order in the name must exceed this, besides being at least 1.
        times_work: Whether the moment is multiplied by the mean work of a draw.
    """

    topic: Topic
    column: str
    form: MomentForm = RAW
    trend: Trend = BOUNDED
    implies: tuple[str, ...] = ()
    order: float | None = 0.0
    power: int = 1
    just_above: int | None = None
    above: int = 0
    times_work: bool = False


_moment = partial(ClaimFamily, Topic.MOMENT, order=None)
_of_the_error = partial(_moment, "Error estimate", STANDARDISED)
_learned = partial(ClaimFamily, Topic.LEARNER, "Learned")

# The report's columns come in this order. No claim on work implies a plain one, since the work may tend to 0.
FAMILIES: dict[str, ClaimFamily] = {
    "unbiased": ClaimFamily(Topic.MEAN, "Mean"),
    "LE": _moment("Efficient", RAW, SUBEXPONENTIAL),
    "BRM": _moment("Bounded", RAW, BOUNDED, ("LE", "AGEM")),
    "VRCM": _moment("Vanishing", CENTRED, VANISHING, ("BRM", "LE", "AGEM")),
    "variance-LE": _of_the_error(SUBEXPONENTIAL, power=2),
    "variance-BRM": _of_the_error(BOUNDED, ("BNA", "AGEV", "variance-LE"), power=2),
    "BNA": _of_the_error(BOUNDED, ("variance-BRM", "AGEV", "variance-LE"), above=2),
    # These two ask that the paths which carry the mean, or the variance, are not rare.
    "AGEM": _moment("Error estimate", RAW, BOUNDED, order=LEAST_RESOLVED, just_above=1),
    "AGEV": _of_the_error(BOUNDED, ("variance-LE",), order=2 * LEAST_RESOLVED, just_above=2),
    "work-BRE": _moment("Work", CENTRED, BOUNDED, order=2.0, times_work=True),
    "work-LE": _moment("Work", RAW, SUBEXPONENTIAL, order=2.0, times_work=True),
    "coverage": ClaimFamily(Topic.COVERAGE, "Checks"),
    "unit-likelihood": ClaimFamily(Topic.LIKELIHOOD, "Checks"),
    "baseline": ClaimFamily(Topic.BASELINE, "Baseline"),
    "strong-P-BRE": _learned(implies=("expected-BRE", "weak-P-BRE")),
    "expected-BRE": _learned(implies=("weak-P-BRE",)),
    "weak-P-BRE": _learned(),
}


@dataclass(frozen=True)
class Claim:
    """The name of a family, and the order where the family has one."""

    family: str
    k: float = 0.0

    def __str__(self) -> str:
        return f"{self.family}-{self.k:g}" if self.kind.order is None else self.family

    @property
    def kind(self) -> ClaimFamily:
        """The family's row."""
        return FAMILIES[self.family]

    @property
    def topic(self) -> Topic:
        """What it is about."""
        return self.kind.topic

    @property
    def order(self) -> float:
        """The power of Y that the claim is about, or 0 if it is not about a moment."""
        return self.kind.power * self.k

    def implies(self, other: "Claim") -> bool:
        """Does the other claim hold whenever this one does?"""
        return other.family in (self.family, *self.kind.implies) and self.order >= other.order


BASELINE = Claim("baseline")  # It cannot be claimed by name: it comes with the certificate to compare with.
TAKE_AN_ORDER = [family for family, kind in FAMILIES.items() if kind.order is None]
# The claims whose names carry no order.
SHORT = {"LE": Claim("LE", 2.0), "BRE": Claim("BRM", 2.0), "VRE": Claim("VRCM", 2.0), "BNA": Claim("BNA", 3.0)} | {
    family: Claim(family, kind.order)
    for family, kind in FAMILIES.items()
    if kind.order is not None and family != BASELINE.family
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
SPELLING = 0.6  # A misspelt name is at least this much like the right one.
LIKENESS = 0.8  # A text must be this much like one of those phrases, since "bounded" has 0.53 to "unbiased".


def parse(text: str) -> Claim:
    """A claim from any spelling of it."""
    if not isinstance(text, str):
        raise TypeError(f"a claim is a string such as 'BRM-2', not {text!r}")
    name = text.strip().lower()
    for short, claim in SHORT.items():
        if name == short.lower():
            return claim
    match = re.fullmatch(r"(.*?)-(\d+\.?\d*|\.\d+)", name)
    for family in TAKE_AN_ORDER:
        if match and match[1] == family.lower():
            k, above = float(match[2]), FAMILIES[family].above
            if not 1 <= k <= GREATEST_ORDER or k <= above:
                bound = f"above {above}" if above else "at least 1"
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
        exact |= {_words(family): f"{family}-{k}" for family in TAKE_AN_ORDER}
    meanings = {_words(phrase): name.format(k=k) for name, phrases in IN_WORDS.items() for phrase in phrases}
    near = get_close_matches(words, meanings, n=1, cutoff=LIKENESS)
    if meant := exact.get(words) or (near and meanings[near[0]]):
        return ValueError(f"unknown claim {text!r}; did you mean {meant}?")
    if all(word in exact for word in words.split()) and " " in words:
        return ValueError(f"unknown claim {text!r}; give several claims as a list")
    return unknown("claim", text, [*(f"{family}-{k}" for family in TAKE_AN_ORDER), *SHORT], likeness=SPELLING)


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
        likelihood |= claim.topic is Topic.LIKELIHOOD
        if k := claim.order:
            orders |= {k, k + 1, 2 * k}
            centred |= {k, 2 * k, *([k + 2] if claim.kind.form is STANDARDISED else [])}
    return Wanted(tuple(sorted(orders)), tuple(sorted(centred)), audit=True, likelihood=likelihood)
