"""Black-box schemes whose properties are known from mathematics, to measure the harness by."""

from validation.catalogue import hidden_arrays, hidden_discrete, hidden_paths, hidden_traps, plain

PAIRS = hidden_arrays.PAIRS | hidden_discrete.PAIRS | hidden_paths.PAIRS | hidden_traps.PAIRS
HIDDEN_FAULTS = {f"{name}-fault": fault for name, (fault, _) in PAIRS.items()}
TWINS = {f"{name}-twin": twin for name, (_, twin) in PAIRS.items()}
CASES = plain.CASES | HIDDEN_FAULTS | TWINS
