"""What the command prints."""

import json
import math
from typing import Any

from ris.core.results import Estimate
from ris.core.text import printable


def emit(as_json: bool, data: dict[str, Any], text: object, notes: list[str]) -> None:
    """Print a result with its notes: ``data`` as one JSON object, or else ``text``."""
    if as_json:
        print(json.dumps(_strict({**data, "notes": [*data.get("notes", ()), *notes]}), allow_nan=False))
    else:
        print(printable("\n".join([str(text), *(f"note: {note}" for note in notes)])))


def _strict(data: Any) -> Any:
    """JSON has no infinity: it becomes null."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [*map(_strict, data)]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def figures(result: Estimate) -> dict[str, Any]:
    """An estimate's fields, as --json prints them."""
    names = "value log_value relative_error n hits effective_size largest_share pareto_k seed scheme method warnings"
    return {name: getattr(result, name) for name in names.split()} | {
        "interval": result.interval(),
        "log_interval": result.log_interval(),
    }
