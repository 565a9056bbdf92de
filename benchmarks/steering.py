"""The cost of a steered run beside an unsteered one: python -m benchmarks.steering"""

import time

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import ris
from benchmarks.shapes import tandem_run
from ris.static.simulation import Scores

CUSTOMERS, REPEATS, BATCH_SECONDS = 30, 7, 0.1


def arrays(n, rng):
    steps = rng.exponential(1.0, (n, CUSTOMERS)) - rng.exponential(2.0, (n, CUSTOMERS))
    return steps.cumsum(axis=1).max(axis=1)


def loop(n, rng):
    longest = np.zeros(n)
    for run in range(n):
        wait = most = 0.0
        for _ in range(CUSTOMERS):
            wait = max(wait + rng.exponential(1.0) - rng.exponential(2.0), 0.0)
            most = max(most, wait)
        longest[run] = most
    return longest


def loop_of_other_laws(n, rng):
    return [sum(rng.gamma(2.0, 1.5) * rng.poisson(3.0) for _ in range(CUSTOMERS)) for _ in range(n)]


def microseconds(run, n):
    start = time.process_time()
    run(n)
    return 1e6 * (time.process_time() - start) / n


def costs(simulate):
    """For each run. The steered one includes the drawing of its standard normals."""
    target = Scores(ris.Simulation(simulate, 1e9), rng := np.random.default_rng())
    ways = (lambda n: simulate(n, rng)), (lambda n: target.ordinary(n, rng))
    n = target.block_size(min(int(1e6 * BATCH_SECONDS / microseconds(ways[1], 1000)), 4096))
    return np.median([[microseconds(way, n) for way in ways] for _ in range(REPEATS)], axis=0)


def main():
    start = time.process_time()
    result = ris.estimate(ris.Simulation(numba.njit(tandem_run), 25, vectorized=False), rel_error=0.1)
    print(f"Compiled tandem queue: {result.value:.3g} for 8.94e-08, in {time.process_time() - start:.1f} CPU s\n")
    print("| Written as | Unsteered, µs | Steered, µs | Ratio |\n|---|---|---|---|")
    ways = {"Arrays": arrays, "A loop": loop, "A compiled loop": numba.njit(loop), "Other laws": loop_of_other_laws}
    for name, simulate in ways.items():
        plain, steered = costs(simulate)
        print(f"| {name} | {plain:.1f} | {steered:.1f} | {steered / plain:.1f} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
