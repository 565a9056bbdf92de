"""The one adapter between SciPy's distributions and everything else. Its tails are right, or it refuses."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from ris.laws import families
    from ris.laws.law import Law, as_law

# These load on first use, since they need scipy.stats and a gate does not.
__getattr__ = lazy_loader.attach(__name__, ["families"], submod_attrs={"law": ["Law", "as_law"]})[0]
__all__ = ["Law", "as_law", "families"]
