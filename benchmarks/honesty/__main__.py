"""Coverage over generated models: python -m benchmarks.honesty [RUNS OF EACH KIND [KIND ...]]"""

import sys
import time

from hypothesis import HealthCheck, Phase, given, settings

from benchmarks.honesty.runs import KINDS, Outcome, outcome
from benchmarks.timing import require

COVERAGE, FARTHEST, WARNED = 0.94, 5, 0.1  # the targets


def outcomes(kind: str, runs: int) -> list[Outcome]:
    found = []

    @settings(
        max_examples=runs,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(KINDS[kind])
    def run(case):
        found.append(result := outcome(*case))
        if result.warned or result.errors > FARTHEST:
            print(f"{kind}: {result.errors:.1f} errors from ln γ = {case[1]:.6g}\n{result.estimate}", file=sys.stderr)

    run()
    return found


def row(name: str, found: list[Outcome], seconds: float) -> tuple[float, float, float]:
    """A solved value has no 95% interval, so it counts only towards the largest miss."""
    quiet = [result for result in found if not result.warned]
    sampled = [result for result in quiet if result.estimate.method == "sampled"]
    coverage = sum(result.covers for result in sampled) / len(sampled) if sampled else 1
    covering = f"{coverage:.1%} of {len(sampled)}" if sampled else "all solved"
    farthest = max(result.errors for result in quiet)
    warned = 1 - len(quiet) / len(found)
    cells = [name, len(found), f"{warned:.1%}", covering, f"{farthest:.1f}", f"{seconds / len(found):.2f}"]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return coverage, farthest, warned


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    print("| Models | Runs | Warned | Unwarned that cover | Largest miss, in standard errors | CPU seconds a run |")
    print("|---|---|---|---|---|---|")
    everything = []
    for kind in sys.argv[2:] or KINDS:
        start = time.process_time()
        everything += (found := outcomes(kind, runs))
        row(kind, found, time.process_time() - start)
    coverage, farthest, warned = row("all", everything, time.process_time())
    require(coverage >= COVERAGE and farthest <= FARTHEST and warned <= WARNED, "the honesty of the intervals")
