"""Measures the harness's error rates: python -m validation.calibrate [--seeds N] [--workers N] [NAME ...]"""

import argparse
import secrets
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from statsmodels.stats.proportion import proportion_confint

from validation.catalogue import CASES

LEAST_VERDICTS, LEAST_DECIDED, MOST_SECONDS = 5000, 0.95, 5


def trial(job):
    name, seed = job
    start = time.process_time()
    certificate = CASES[name].certify(seed)
    seconds = time.process_time() - start
    return [(claim, right, certificate[claim]) for claim, right in CASES[name].expected.items()], seconds


def rate(what, wrong, total, unit):
    bound = proportion_confint(wrong, max(total, 1), 0.1, "beta")[1]
    return f"{what}: {wrong} in {total:,} {unit} (95% upper bound {bound:.2g})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the schemes whose names contain one of these")
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--first-seed", type=int, default=secrets.randbits(32))
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    names = [name for name in CASES if any(part in name for part in options.names or [""])]
    jobs = list(zip(names * options.seeds, range(options.first_seed, 2**63), strict=False))
    counts, undecided, seconds, spoilt = Counter(), Counter(), [], 0
    with ProcessPoolExecutor(options.workers) as pool:
        for (name, seed), (verdicts, took) in zip(jobs, pool.map(trial, jobs), strict=True):
            seconds.append(took)
            counts.update((right, verdict.outcome) for _, right, verdict in verdicts)
            undecided.update(f"{name} {claim}" for claim, _, verdict in verdicts if verdict.outcome == "inconclusive")
            wrong = [verdict for _, right, verdict in verdicts if verdict.outcome not in (right, "inconclusive")]
            spoilt += bool(wrong)
            for verdict in wrong:
                print(f"WRONG: {name}, seed {seed}: {verdict}", flush=True)
    true, false = (sum(n for (right, _), n in counts.items() if right == side) for side in ("holds", "fails"))
    decided, typical = 1 - undecided.total() / counts.total(), statistics.median(seconds)
    print(f"{len(names)} schemes on {options.seeds} seeds each, from seed {options.first_seed}")
    print(rate("False certifications", counts["fails", "holds"], false, "false claims"))
    print(rate("False refutations", counts["holds", "fails"], true, "true claims"))
    print(rate("Certificates with a wrong verdict", spoilt, len(jobs), "certificates"))
    print(f"Decided: {decided:.1%}. Undecided: {dict(undecided.most_common())}")
    print(f"CPU seconds a certificate: median {typical:.2f}, most {max(seconds):.1f}")
    enough = counts.total() >= LEAST_VERDICTS and decided >= LEAST_DECIDED and typical <= MOST_SECONDS
    return 0 if enough and not spoilt else 1


if __name__ == "__main__":
    raise SystemExit(main())
