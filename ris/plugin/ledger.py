"""The certificates of one test, which under Hypothesis runs many examples. It imports nothing that is slow to load."""

import sys
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from ris.certificate import Certificate

# Where Hypothesis keeps what its decorators were given. It has no public way to read or change a test's settings.
SETTINGS, SEED = "_hypothesis_internal_use_settings", "_hypothesis_internal_use_seed"


def adapt(test: Any, seed: int) -> int | None:
    """Fit a test under ``@given`` to the gate, and return the most examples that it tries. None for any other test.

    A certificate takes longer than Hypothesis's deadline, so that is lifted. The examples follow the test's seed, so
    that the replay command repeats them, unless the user has fixed them in some other way.
    """
    if not getattr(test, "is_hypothesis_test", False):
        return None
    import hypothesis

    while getattr(inner := getattr(test, "__wrapped__", None), "is_hypothesis_test", False):
        test = inner  # a decorator above @given has only copied its attributes
    given = vars(test)
    given[SETTINGS] = settings = hypothesis.settings(given[SETTINGS], deadline=None)
    is_ours = given.get("ris_seeded", False)  # by an earlier case of the same parametrised test
    if is_ours or (given.get(SEED) is None and not settings.derandomize and not _has_global_seed()):
        hypothesis.seed(seed)(test)
        given["ris_seeded"] = True
    return int(settings.max_examples)


def _has_global_seed() -> bool:
    """Was --hypothesis-seed given?"""
    return getattr(sys.modules.get("hypothesis.core"), "global_force_seed", None) is not None


@dataclass
class Ledger:
    """Keeps the certificates of the latest example, and of the latest ones that the gate stopped."""

    most_examples: int | None = None  # None unless the test runs under Hypothesis
    _example: object = None
    _latest: list["Certificate"] = field(default_factory=list)
    _refuted: list["Certificate"] = field(default_factory=list)
    _undecided: list["Certificate"] = field(default_factory=list)

    @property
    def reported(self) -> list["Certificate"]:
        """One example's certificates. Hypothesis runs its smallest failing example last, so that is the one."""
        return self._refuted or self._undecided or self._latest

    def next_call(self) -> int:
        """How often the gate has been called in this example. It alone varies the seed, so a replay is the same."""
        if self.most_examples:
            from hypothesis.control import current_build_context

            if (example := current_build_context()) is not self._example:
                self._example, self._latest = example, []
        return len(self._latest)

    def share_alpha(self, options: dict[str, Any], default: float) -> tuple[str, ...]:
        """Under Hypothesis, divide alpha among the examples, and return a note that says so."""
        if not self.most_examples:
            return ()
        alpha = options.get("alpha", default)
        options["alpha"] = alpha / self.most_examples
        return (
            f"This is one of up to {self.most_examples} examples. Over all of them, a wrong verdict on a claim has "
            f"the nominal rate {alpha:g}.",
        )

    def enter(self, certificate: "Certificate", complaint: str | None) -> None:
        """Record a certificate, and fail the test if there is a complaint."""
        __tracebackhide__ = True
        self._latest.append(certificate)
        if complaint is None:
            return
        if not self.most_examples:
            pytest.fail(complaint, pytrace=False)
        # Hypothesis tells failures apart by their line, so a refutation does not shrink to a mere doubt.
        from ris.report.gate import unmet

        if any(certificate[claim].outcome != "inconclusive" for claim in unmet(certificate)):
            self._refuted = self._latest
            raise AssertionError(complaint)
        self._undecided = self._latest
        raise AssertionError(complaint)
