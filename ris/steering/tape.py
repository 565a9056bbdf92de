"""The memory through which compiled code takes its standard normals.

Within a site's room it reads them from the feed's z, and counts for itself. Beyond the room it calls back for some
fresh ones at a time. Where there is no feed to read, it calls back for each.
"""

import numpy as np

from ris.steering.feed import Feed
from ris.steering.generator import Supply
from ris.steering.layout import Site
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
        self._supply, self._sites = supply, -1
        self._feed = supply if isinstance(supply, Feed) and supply.is_direct else None
        self._z = np.ascontiguousarray(self._feed.z, float) if self._feed else np.empty((1, 0))
        self._counts = np.zeros((len(self._z), 0), np.int64)

    def address(self) -> int:
        """That of the header, made ready for the present run. It is asked for at each call of compiled code."""
        if self._sites != len(SITES):
            self._lay_out()
        call, header = self._feed.call if self._feed else 0, self._header
        header[ROW], header[COUNTS] = self._first_row + call * self._row_bytes, self._first_counts + 8 * call * self._sites
        return self._address

    def refill(self, number: int) -> None:
        """Give a site fresh standard normals."""
        count_step()
        if self._feed:
            self._spare[number] = self._feed.beyond(SITES[number], self._counts[self._feed.call, number], REFILL)
        else:
            self._spare[number, 0] = self._supply(SITES[number], ())

    def _lay_out(self) -> None:
        self._sites = len(SITES)
        self._counts = np.pad(self._counts, ((0, 0), (0, self._sites - self._counts.shape[1])))
        words = np.zeros(len(HEADER) + self._sites * SITE_WORDS, np.int64)
        sites = words[len(HEADER) :].reshape(self._sites, SITE_WORDS)
        if self._sites and len(earlier := getattr(self, "_spare", ())):
            sites[: len(earlier), SPARE:] = np.asarray(earlier).view(np.int64)
        words[[TAPE, CHUNK]], self._spare = (id(self), REFILL if self._feed else 1), sites[:, SPARE:].view(float)
        for number, site in enumerate(SITES if self._feed else ()):
            assert self._feed
            part, self._feed.compiled[site] = self._feed.layout.slices.get(site, slice(0, 0)), self._counts[:, number]
            sites[number, [START, LENGTH]] = part.start, part.stop - part.start
        self._header, self._address, self._row_bytes = words.data, words.ctypes.data, self._z[0].nbytes
        self._first_row, self._first_counts = self._z.ctypes.data, self._counts.ctypes.data
