"""Ranks the schemes on two repairable systems: python -m benchmarks.schemes [--coverage]"""

import sys
import time

import numpy as np

import ris
from ris import markov
from ris.markov.schemes import APPROXIMATIONS

GENERAL = "crude simple_failure_biasing balanced_failure_biasing balanced_likelihood_ratios zero_variance".split()  # noqa: SIM905


def rank(system: markov.System, listed: bool) -> None:
    samplers = {name: getattr(markov, name)(system) for name in GENERAL}
    if listed:
        chain, rng = system.chain(), np.random.default_rng()
        samplers |= {f"chain: {name}": markov.zero_variance(chain, name) for name in APPROXIMATIONS[1:]}
        samplers["chain: cross_entropy"] = markov.cross_entropy(chain, rng)
        samplers["chain: stochastic_approximation"] = markov.stochastic_approximation(chain, rng)
        basis = np.eye(chain.data.graph.states)
        samplers["chain: adaptive_monte_carlo"] = markov.adaptive_monte_carlo(chain, basis, rng)
        samplers["chain: control_variate"] = markov.control_variate(chain, basis, rng)
    ranking = ris.compare(samplers, n=1_000_000, cost="time")
    unit = next(entry.efficiency for entry in ranking if entry.name == "balanced_failure_biasing")
    print(
        ranking, "\nOver balanced failure biasing:", ", ".join(f"{e.name} {e.efficiency / unit:.2g}" for e in ranking)
    )


def coverage(system: markov.System, references: dict[str, float], seeds: int = 200) -> None:
    for name, model in (("gamma", system), ("mttf", system.mttf()), ("unavailability", system.unavailability())):
        start = time.process_time()
        ends = [ris.estimate(model, rel_error=0.01).interval() for _ in range(seeds)]
        covered = sum(low <= references[name] <= high for low, high in ends)
        print(f"{name}: {covered} of {seeds} intervals cover; {(time.process_time() - start) / seeds:.2f} s each")


if __name__ == "__main__":
    import json
    import os
    from pathlib import Path

    from ris.readers.models import parse_system

    folder = Path(os.environ.get("RIS_REFERENCE_DATA") or sys.exit("Set RIS_REFERENCE_DATA.")) / "systems"
    small, large = (parse_system((folder / f"{size}-types.toml").read_text()) for size in ("three", "twenty"))
    if "--coverage" in sys.argv:
        index = json.loads((folder / "index.json").read_text())["twenty-types.toml"]
        coverage(large, {name: float(value) for name, value in index.items()})
    else:
        rank(small, listed=True)
        rank(large, listed=False)
