"""Counts the hidden faults that `ris.repair` mends: `python -m calibration.repairs [--seed S] [NAME ...]`."""

import argparse
import secrets
import time

import ris
from calibration.catalogue import HIDDEN_FAULTS

CLAIMS = ("unbiased", "LE")


def certified(name, seed, budget=None):
    """The certificate of the repaired scheme, with the default audit."""
    case = HIDDEN_FAULTS[name]

    def scheme(point):
        return ris.repair(case.scheme(point), seed=seed)

    return ris.certify(scheme, case.sweep, CLAIMS, log_truth=case.log_truth, seed=seed, budget=budget or case.budget)


def is_mended(certificate):
    return all(certificate[claim].outcome == "holds" for claim in CLAIMS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*HIDDEN_FAULTS])
    parser.add_argument("--seed", type=int, default=secrets.randbits(32))
    parser.add_argument("--budget", type=int)
    options, mended = parser.parse_args(), 0
    for name in options.names:
        start = time.process_time()
        certificate = certified(name, options.seed, options.budget)
        outcomes = ", ".join(f"{claim} {certificate[claim].outcome}" for claim in CLAIMS)
        print(f"{name}: {outcomes}, {time.process_time() - start:.0f} CPU seconds", flush=True)
        if not is_mended(certificate) or "not audited" in certificate["LE"].reason:
            print(certificate, flush=True)
        mended += is_mended(certificate)
    print(f"{mended} of {len(options.names)} are mended, on the seed {options.seed}")


if __name__ == "__main__":
    main()
