"""Measures the harness's error rates: python -m calibration.calibrate [--seeds N] [--guards] [NAME ...]"""

import argparse
import secrets
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import count, repeat

from statsmodels.stats.proportion import proportion_confint
from threadpoolctl import threadpool_limits

from calibration.catalogue import CASES, DEVELOPMENT, GROUPS, HIDDEN_FAULTS
from calibration.switches import switched_off, watching

LEAST_DECIDED, LEAST_REFUTED = 0.9, 0.9


@dataclass(frozen=True)
class Trial:
    name: str
    seed: int
    verdicts: dict
    seconds: float
    needed: list  # the guards without which a verdict would have been wrong

    @property
    def pairs(self):
        """Each claim's right outcome, and the one that it got."""
        return [(right, self.verdicts[claim].outcome) for claim, right in CASES[self.name].expected.items()]

    @property
    def is_refuted(self):
        """Does every false claim fail, and not only those that the sample itself shows to be false?"""
        return all(outcome == "fails" for right, outcome in self.pairs if right == "fails")


def trial(job):
    """A guard that never steps in cannot change a certificate, so only the others are switched off."""
    name, seed, with_guards = job
    case, start = CASES[name], time.process_time()
    with threadpool_limits(1):
        with watching() as stepped_in:
            certificate = case.certify(seed)
        seconds, needed = time.process_time() - start, []
        for guard in sorted(stepped_in) if with_guards else ():
            with switched_off(guard):
                without = case.certify(seed)
            if any(without[claim].outcome not in (right, "inconclusive") for claim, right in case.expected.items()):
                needed.append(guard)
    return Trial(name, seed, certificate.verdicts, seconds, needed)


def tally(trials):
    return Counter(pair for one in trials for pair in one.pairs)


def decided(counts):
    return 1 - (counts["holds", "inconclusive"] + counts["fails", "inconclusive"]) / counts.total()


def row(group, trials):
    counts = tally(trials)
    false, true = (sum(n for (right, _), n in counts.items() if right == side) for side in ("fails", "holds"))
    return (
        f"| {group} | {len({one.name for one in trials})} | {counts['fails', 'holds']} of {false:,} "
        f"| {counts['holds', 'fails']} of {true:,} | {decided(counts):.1%} "
        f"| {statistics.median(one.seconds for one in trials):.1f} |"
    )


def report(trials):
    """Print the manual's table, and return whether the targets are met."""
    print("| Group | Schemes | False claims certified | True claims refuted | Decided | Median CPU seconds |")
    for group, cases in {**GROUPS, "all but the fresh": DEVELOPMENT}.items():
        if own := [one for one in trials if one.name in cases]:
            print(row(group, own))
    spoilt = sum(any(outcome not in (right, "inconclusive") for right, outcome in one.pairs) for one in trials)
    bound = proportion_confint(spoilt, len(trials), 0.1, "beta")[1]
    print(f"Certificates with a wrong verdict: {spoilt} of {len(trials):,} (95% upper bound on the rate {bound:.2g})")
    refuted = [one.is_refuted for one in trials if one.name in HIDDEN_FAULTS]
    print(f"Hidden faults with every false claim refuted: {sum(refuted)} of {len(refuted)}")
    undecided = (f"{one.name} {c}" for one in trials for c, v in one.verdicts.items() if v.outcome == "inconclusive")
    print(f"Undecided: {dict(Counter(undecided).most_common())}")
    return not spoilt and decided(tally(trials)) >= LEAST_DECIDED and sum(refuted) >= LEAST_REFUTED * len(refuted)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these groups, or the schemes whose names contain one of these")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=secrets.randbits(32))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--guards", action="store_true", help="also switch each guard off in turn")
    options = parser.parse_args()
    names = [
        n for n in CASES if any(n in GROUPS[part] if part in GROUPS else part in n for part in options.names or [""])
    ]
    jobs = list(zip(names * options.seeds, count(options.first_seed), repeat(options.guards), strict=False))
    print(f"{len(names)} schemes on {options.seeds} seeds each, from seed {options.first_seed}")
    trials = []
    with ProcessPoolExecutor(options.workers) as pool:
        for one in pool.map(trial, jobs):
            trials.append(one)
            for guard in one.needed:
                print(f"{one.name} needs the guard {guard}", flush=True)
            for claim, right in CASES[one.name].expected.items():
                if one.verdicts[claim].outcome not in (right, "inconclusive"):
                    print(f"WRONG: {one.name}, seed {one.seed}: {one.verdicts[claim]}", flush=True)
    return 0 if report(trials) else 1


if __name__ == "__main__":
    raise SystemExit(main())
