"""The memory through which compiled code takes its standard normals.

Within a site's room it reads them from the feed's z, and counts for itself. Beyond the room it calls back for some
fresh ones at a time. Where there is no feed to read, it calls back for each.
"""

import numpy as np

from ris.core.protocols import Ints
from ris.steering.feed import Feed
from ris.steering.layout import Site, Supply
from ris.steering.meter import count_step

# The words of the header: the addresses of the run's z, of its counts and of the tape, and the size of a refill.
HEADER = ROW, COUNTS, TAPE, CHUNK = range(4)
START, LENGTH, SPARE = range(3)  # The words of a site: where its room lies in z, and the first of its fresh normals.
REFILL = 512  # A call back takes as long as so many variates.
SITE_WORDS = SPARE + REFILL

SITES: list[Site] = []  # of all the code that has been compiled in this process


class Tape:
    """Serves the compiled code that one generator is passed to."""

    def __init__(self, supply: Supply) -> None:
        self._supply, self._feed = supply, supply if isinstance(supply, Feed) and supply.is_direct else None
        self._z = np.ascontiguousarray(self._feed.z, float) if self._feed else np.empty((1, 0))
        self._counts = np.zeros((len(self._z), 0), np.int64)
        self._spare = np.empty((0, REFILL))
        self._lay_out()

    def address(self) -> int:
        """That of the header, made ready for the present run. It is asked for at each call of compiled code."""
        if len(self._spare) != len(SITES):
            self._lay_out()
        call, header = self._feed.call if self._feed else 0, self._header
        header[ROW] = self._first_row + call * self._row_step
        header[COUNTS] = self._first_counts + call * self._counts_step
        return self._address

    def steps(self) -> tuple[Ints, Ints]:
        """The header, and what its two addresses grow by from one run to the next."""
        self.address()
        return np.asarray(self._header), np.array([self._row_step, self._counts_step])

    def refill(self, number: int) -> None:
        """Give a site fresh standard normals."""
        count_step()
        if not self._feed:
            self._spare[number, 0] = self._supply(SITES[number], ())
            return
        if (call := (self._header[COUNTS] - self._first_counts) // self._counts_step) != self._feed.call:
            self._feed.start(call)
        self._spare[number] = self._feed.beyond(SITES[number], self._counts[call, number], REFILL)

    def _lay_out(self) -> None:
        """Make room for all the sites. What has been counted and drawn so far is kept."""
        counts, words = (
            np.zeros((len(self._z), len(SITES)), np.int64),
            np.zeros(len(HEADER) + len(SITES) * SITE_WORDS, np.int64),
        )
        sites, known = words[len(HEADER) :].reshape(len(SITES), SITE_WORDS), len(self._spare)
        spare = sites[:, SPARE:].view(float)
        counts[:, :known], spare[:known] = self._counts, self._spare
        words[TAPE], words[CHUNK] = id(self), REFILL if self._feed else 1
        if feed := self._feed:
            for number, site in enumerate(SITES):
                part, feed.compiled[site] = feed.layout.slices.get(site, slice(0, 0)), counts[:, number]
                sites[number, START], sites[number, LENGTH] = part.start, part.stop - part.start
        self._counts, self._spare, self._header, self._address = counts, spare, words.data, words.ctypes.data
        self._first_row, self._row_step = self._z.ctypes.data, self._z[0].nbytes
        self._first_counts, self._counts_step = counts.ctypes.data, counts[0].nbytes
