"""The law that a limit state is sampled from: Gaussian mixtures and products, blended."""

import math
from dataclasses import dataclass

import numpy as np

from ris.core.logs import log_sum
from ris.core.protocols import Floats, Rng
from ris.static.schemes.mixture import Mixture
from ris.static.schemes.product import Product
from ris.static.schemes.regions import separate

MANY_REGIONS = 3  # points that fall into more groups may have more regions than they show, and get a product too
PRODUCT_HANDICAP = 1.0  # a product is the cheaper law, so it may fit this much worse, in mean log density
FLOOR = 0.2  # shared equally among the laws, whatever they seem to weigh


@dataclass(frozen=True)
class Blend:
    """Laws, with the share of the draws that each gets. The first is a Gaussian mixture."""

    laws: tuple[Mixture | Product, ...]
    shares: Floats

    @classmethod
    def around(cls, u: Floats) -> "Blend":
        """A first law for these failing points."""
        groups = separate(u)
        if len(groups) <= MANY_REGIONS:
            return cls((Mixture.around(groups),), np.ones(1))
        if _product_suffices(u):
            groups = separate(u, MANY_REGIONS)
        return cls((Mixture.around(groups), Product.fitted(u, np.ones(len(u)))), np.full(2, 1 / 2))

    @classmethod
    def at(cls, design_points: Floats) -> "Blend":
        """A first law for these design points."""
        return cls((Mixture.at(design_points),), np.ones(1))

    def __str__(self) -> str:
        regions = sum(len(law.means) for law in self.laws if isinstance(law, Mixture))
        name = f"a defensive Gaussian mixture over {regions} {'region' if regions == 1 else 'regions'}"
        return f"{name}, with inputs that go far out independently" if self.has_product else name

    @property
    def has_product(self) -> bool:
        """Whether it covers regions that it does not list."""
        return any(isinstance(law, Product) for law in self.laws)

    @property
    def means(self) -> Floats:
        """The mean of each listed region."""
        return np.concatenate([law.means for law in self.laws if isinstance(law, Mixture)])

    def joined(self, other: "Blend") -> "Blend":
        """Half of the draws from each."""
        return Blend(self.laws + other.laws, np.concatenate([self.shares, other.shares]) / 2)

    def draw(self, n: int, rng: Rng) -> Floats:
        """n points, in the order of their laws."""
        if len(self.laws) == 1:
            return self.laws[0].draw(n, rng)
        counts = rng.multinomial(n, self.shares)
        return np.concatenate([law.draw(count, rng) for law, count in zip(self.laws, counts, strict=True)])

    def log_ratio(self, u: Floats) -> Floats:
        """ln of the standard normal density over the blend's."""
        return -log_sum(self._log_parts(u))

    def _log_parts(self, u: Floats) -> Floats:
        return np.array([math.log(share) - law.log_ratio(u) for law, share in zip(self.laws, self.shares, strict=True)])

    def refitted(self, u: Floats) -> "Blend":
        """One cross-entropy step from this blend's failing draws. Each law is fitted to the part that it explains."""
        log_parts = self._log_parts(u)
        log_weights = log_parts - 2 * log_sum(log_parts)
        masses = np.exp(log_weights - log_weights.max()).sum(axis=1)
        laws = tuple(law.refitted(u, row) for law, row in zip(self.laws, log_weights, strict=True))
        return Blend(laws, (1 - FLOOR) * masses / masses.sum() + FLOOR / len(laws))

    def with_regions_for(self, u: Floats) -> "Blend":
        """Add regions for those of the points that none covers. With none to add, this very blend comes back."""
        first, *others = self.laws
        assert isinstance(first, Mixture)
        wider = first.with_regions_for(u)
        return self if wider is first else Blend((wider, *others), self.shares)


def _product_suffices(u: Floats) -> bool:
    """Whether a product, fitted to half of the points, explains the others about as well as a list of regions."""
    seen, unseen = u[::2], u[1::2]
    loss = Product.fitted(seen, np.ones(len(seen))).log_ratio(unseen) - Mixture.around(separate(seen)).log_ratio(unseen)
    return bool(loss.mean() < PRODUCT_HANDICAP)
