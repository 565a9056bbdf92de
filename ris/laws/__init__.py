"""The one adapter between SciPy's distributions and everything else. Its tails are right, or it refuses."""

from ris.laws.law import Law, as_law

__all__ = ["Law", "as_law"]
