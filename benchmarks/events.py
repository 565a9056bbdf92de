"""Coverage on events of unusual shapes: python -m benchmarks.events [--seeds N] [--error E] [SET or NAME ...]"""

import argparse
import math
import secrets
import statistics
import time

from threadpoolctl import threadpool_limits

import ris
from benchmarks import shapes
from benchmarks.unseen import first, second

SETS = {"shapes": shapes.EVENTS, "first": first.EVENTS, "second": second.EVENTS}
EVENTS = {name: make for events in SETS.values() for name, make in events.items()}
HEADER = (
    "| Event | γ | Runs | Covered | No interval | Warned | Worst miss | Error | Calls | CPU s |\n" + "|---" * 10 + "|"
)


def judged(result, truth):
    """Whether it covers, has no interval, and warns; and by how many standard errors it misses."""
    if result.relative_error == math.inf:
        return False, True, True, 0.0
    low, high = result.interval()
    return low <= truth <= high, False, bool(result.warnings), abs(1 - truth / result.value) / result.relative_error


def cells(verdicts):
    *counts, misses = zip(*verdicts, strict=True)
    return [len(verdicts), *map(sum, counts), f"{max(misses):.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*SETS], metavar="NAME")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--error", type=float, help="by default, none is asked for")
    parser.add_argument("--seconds", type=float, default=300, help="for each estimate")
    options, everything, first_seed = parser.parse_args(), [], secrets.randbits(32)
    if unknown := set(options.names) - {*SETS, *EVENTS}:
        parser.error(f"unknown event {unknown.pop()}; choose from {', '.join([*SETS, *EVENTS])}")
    print(f"Seeds from {first_seed}\n\n{HEADER}")
    for name in (name for given in options.names for name in SETS.get(given, [given])):
        (model, truth), start = EVENTS[name](), time.process_time()
        seeds = range(first_seed, first_seed + options.seeds)
        results = [ris.estimate(model, rel_error=options.error, seed=seed, seconds=options.seconds) for seed in seeds]
        everything += (verdicts := [judged(result, truth) for result in results])
        error, calls = max(r.relative_error for r in results), statistics.median(r.calls or 0 for r in results)
        figures = f"{error:.1%}", f"{calls:,.0f}", f"{(time.process_time() - start) / options.seeds:.1f}"
        print("|", " | ".join(map(str, [name, f"{truth:.1e}", *cells(verdicts), *figures])), "|", flush=True)
    print("| All | |", " | ".join(map(str, cells(everything))), "| | | |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
