"""What the audit adds to a certificate."""

import secrets
import statistics
import time
from collections.abc import Iterator

from benchmarks.timing import race
from calibration.catalogue import CASES

SCHEMES = 41  # drawn from the catalogue at random


def rows() -> Iterator[list[str]]:
    seed, on, off = secrets.randbits(32), [], []
    for case in secrets.SystemRandom().sample([*CASES.values()], SCHEMES):
        contenders = (lambda audit=audit, case=case: case.certify(seed, audit=audit) for audit in (False, True))
        (without, _), (with_audit, _) = race(*contenders, rounds=1, clock=time.process_time)
        on.append(with_audit)
        off.append(without)
    added = sorted(a - b for a, b in zip(on, off, strict=True))
    yield [
        f"The median certificate of {SCHEMES} from the catalogue",
        "`audit=False`",
        f"{statistics.median(on):.1f} s",
        f"{statistics.median(off):.1f} s",
        f"The audit adds a median of {statistics.median(added):.1f} s, and {added[-1]:.0f} s at most",
    ]
