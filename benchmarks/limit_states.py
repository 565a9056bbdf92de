"""Coverage of limit states with default settings: python -m benchmarks.limit_states [SEEDS [NAME ...]]"""

import statistics
import sys
import time

import ris
from benchmarks.problems import PROBLEMS

if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 100
    print(
        "| Problem | γ | Intervals that cover | Median calls | Runs warned | CPU seconds |\n|---|---|---|---|---|---|"
    )
    for name in sys.argv[2:] or PROBLEMS:
        (g, inputs, truth), start = PROBLEMS[name], time.process_time()
        results = [ris.estimate(ris.LimitState(g, inputs)) for _ in range(seeds)]
        covered = sum(low <= truth <= high for low, high in (result.interval() for result in results))
        calls, warned = statistics.median(r.calls or 0 for r in results), sum(bool(r.warnings) for r in results)
        seconds = (time.process_time() - start) / seeds
        print(f"| {name} | {truth:.2g} | {covered} of {seeds} | {calls:,.0f} | {warned} | {seconds:.2f} |", flush=True)
