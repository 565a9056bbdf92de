"""Schemes and models for random walks, beyond `ris.SumTail` and `ris.Ruin`."""

from typing import TYPE_CHECKING

from ris._lazy import lazy

if TYPE_CHECKING:
    from ris.walks.big_jump import blanchet_glynn as blanchet_glynn
    from ris.walks.halfspaces import HalfSpaces as HalfSpaces
    from ris.walks.halfspaces import subsolution as subsolution
    from ris.walks.ladder import asmussen_kroese as asmussen_kroese
    from ris.walks.laws import Twistable as Twistable
    from ris.walks.partial import NoisyTail as NoisyTail
    from ris.walks.partial import mixed_twist as mixed_twist
    from ris.walks.partial import two_stage as two_stage
    from ris.walks.ruin import siegmund as siegmund
    from ris.walks.sums import fixed_twist as fixed_twist
    from ris.walks.sums import retwist as retwist

__all__, __getattr__, __dir__ = lazy(
    __name__,
    {
        "big_jump": "blanchet_glynn",
        "halfspaces": "HalfSpaces subsolution",
        "ladder": "asmussen_kroese",
        "laws": "Twistable",
        "partial": "NoisyTail mixed_twist two_stage",
        "ruin": "siegmund",
        "sums": "fixed_twist retwist",
    },
)
