"""Prints the table of docs/benchmarks.md: python -m benchmarks [PART ...]. It needs cc and the benchmark extra."""

import sys

from threadpoolctl import threadpool_limits

from benchmarks import audit, paths, prism, scaling, solving, structural, subsets

PARTS = {
    "paths": paths.rows,
    "solving": solving.rows,
    "prism-listing": prism.listing,
    "prism-measures": prism.measures,
    "prism-coverage": prism.splitting_coverage,
    "prism-steps": prism.steps,
    "structural": structural.rows,
    "subsets": subsets.rows,
    "inputs": scaling.inputs,
    "cores": scaling.cores,
    "start-up": scaling.start_up,
    "cluster": scaling.cluster,
    "growth": scaling.growth,
    "audit": audit.rows,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()}; choose from {', '.join(PARTS)}.")
    print("| Work | Against | ris | The other | Ratio |\n|---|---|---|---|---|")
    with threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            for row in PARTS[part]():
                print("|", " | ".join(row), "|", flush=True)
