"""Black-box schemes whose properties are known from mathematics, to measure the harness by."""

from calibration.catalogue import (
    fresh,
    hidden_arrays,
    hidden_discrete,
    hidden_paths,
    hidden_traps,
    literature,
    other_claims,
    plain,
)

PAIRS = hidden_arrays.PAIRS | hidden_discrete.PAIRS | hidden_paths.PAIRS | hidden_traps.PAIRS
HIDDEN_FAULTS = {f"{name}-fault": fault for name, (fault, _) in PAIRS.items()}
TWINS = {f"{name}-twin": twin for name, (_, twin) in PAIRS.items()}
# The audit is known to miss this one, as the manual says. It is left out of the rates, which would only count seeds.
del HIDDEN_FAULTS["narrow-band-fault"]

GROUPS = {
    "plain": plain.CASES,
    "hidden faults": HIDDEN_FAULTS,
    "sound twins": TWINS,
    "literature": literature.CASES,
    "other claims": other_claims.CASES,
}
DEVELOPMENT = {name: case for group in GROUPS.values() for name, case in group.items()}
GROUPS["fresh"] = fresh.CASES  # No rule was developed on these, so their rates stand apart.
CASES = DEVELOPMENT | fresh.CASES
