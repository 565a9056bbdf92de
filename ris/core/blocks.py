"""Runs cut into blocks, and the fixed order in which blocks merge.

Floating-point sums depend on their order. Blocks therefore always merge along one binary tree over their numbers.
A worker takes a whole subtree, so the result is the same to the bit however the work is shared out.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import Protocol

import numpy as np

from ris.core.moments import Moments, Wanted, summarise
from ris.core.protocols import Hooks, Sampler, SamplerError, checked
from ris.core.streams import Purpose, stream

BLOCK_SIZE = 8192  # So many draws are asked for at once, unless the sampler says otherwise.
SMALLEST_BLOCK = 64  # With fewer draws, summarising a block would cost more than most samplers do.

# Until it has freed one large array, glibc returns a block's memory to the system and faults it in again for the
# next. That costs a fresh worker a fifth of its time.
np.empty(1 << 21)


def draws_per_block(affordable: float, least: int = SMALLEST_BLOCK, most: int = BLOCK_SIZE) -> int:
    """A block's size for a costly sampler, which can afford so many draws in the work meant for one block."""
    return 1 << int(min(max(affordable, least), most)).bit_length() - 1


class Source(Protocol):
    """Anything that gives the moments of a numbered block of draws, the same whenever and wherever asked."""

    @property
    def block_size(self) -> int:
        """The draws in a full block."""

    @property
    def releases_gil(self) -> bool:
        """Whether blocks may run in threads."""

    def block(self, number: int, size: int) -> Moments:
        """The moments of the block with this number, which has ``size`` draws."""


@dataclass(frozen=True, eq=False)
class SamplerSource:
    """A sampler with its stream. ``where`` names the sweep point in errors."""

    sampler: Sampler
    wanted: Wanted
    seed: int
    purpose: Purpose = Purpose.MAIN
    position: int = 0
    where: str = ""

    @property
    def block_size(self) -> int:
        """The sampler's own block size, rounded to a whole number of batches."""
        size = Hooks(self.sampler).block_size(BLOCK_SIZE)
        batch = self.wanted.batch or 1
        return max(size // batch, 1) * batch

    @property
    def releases_gil(self) -> bool:
        """Whether the sampler may run in threads."""
        return Hooks(self.sampler).releases_gil

    def block(self, number: int, size: int) -> Moments:
        """Draw one block from its own stream, check it and summarise it."""
        try:
            draws = checked(self.sampler(size, stream(self.seed, self.purpose, self.position, number)), size)
        except Exception as error:
            raise SamplerError(
                f"the sampler failed {self.where}in block {number}: {type(error).__name__}: {error}"
            ) from error
        return summarise(draws, self.wanted, number * self.block_size)


@dataclass
class Tree:
    """Merged subtrees, as (number of blocks, moments), largest first."""

    parts: list[tuple[int, Moments]] = field(default_factory=list)

    def push(self, count: int, moments: Moments) -> None:
        """Add the next subtree, of ``count`` blocks. Neighbours of equal size merge, as in binary addition."""
        while self.parts and self.parts[-1][0] == count:
            _, sibling = self.parts.pop()
            moments = sibling.merge(moments)
            count *= 2
        self.parts.append((count, moments))

    @property
    def capped(self) -> bool:
        """Whether the latest subtree has a path that was cut short."""
        return bool(self.parts and self.parts[-1][1].capped)

    def total(self) -> Moments:
        """The moments of all the blocks."""
        return reduce(lambda first, later: first.merge(later), (moments for _, moments in self.parts))


def run_blocks(source: Source, first: int, n: int) -> Tree:
    """Take n draws from block ``first`` on. A capped path ends the run, since more draws cannot mend it."""
    tree = Tree()
    size = source.block_size
    for number, start in enumerate(range(0, n, size), first):
        tree.push(1, source.block(number, min(size, n - start)))
        if tree.capped:
            break
    return tree


@dataclass(eq=False)
class Run:
    """A run that can be extended. Later draws come from later blocks."""

    source: Source
    blocks: int = 0  # in the extensions that are closed
    tree: Tree = field(default_factory=Tree)  # the extension under way
    done: Moments | None = None

    @property
    def n(self) -> int:
        """The draws in the extensions that are closed."""
        return self.done.n if self.done else 0

    @property
    def moments(self) -> Moments:
        """Everything drawn so far."""
        if not self.tree.parts:
            assert self.done is not None
            return self.done
        return self.done.merge(self.tree.total()) if self.done else self.tree.total()

    def close(self) -> None:
        """End the extension under way, and add it to what is done."""
        self.blocks += sum(count for count, _ in self.tree.parts)
        self.done = self.moments
        self.tree = Tree()
