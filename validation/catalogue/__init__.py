"""Black-box schemes whose properties are known from mathematics, to measure the harness by."""

from validation.catalogue.plain import CASES, NO_HITS

__all__ = ["CASES", "NO_HITS"]
