"""A scheme with its sweep, and the claims that are true and false of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import ris


@dataclass(frozen=True)
class Case:
    scheme: Callable
    sweep: Sequence
    log_truth: Callable
    true: str
    false: str = ""
    budget: int = 2**23  # the default; long paths that would use all of it get less

    @property
    def expected(self):
        return dict.fromkeys(self.true.split(), "holds") | dict.fromkeys(self.false.split(), "fails")

    def certify(self, seed, **options):
        options = {"budget": self.budget} | options
        return ris.certify(self.scheme, self.sweep, self.expected, log_truth=self.log_truth, seed=seed, **options)
