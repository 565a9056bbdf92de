"""Certificates as strict JSON. A change to the layout needs a new FORMAT, and a migration from each earlier one."""

import json
import types
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from ris.certification.record.verdicts import FAILS, HOLDS, INCONCLUSIVE, Record

FORMAT = 3
Kind = TypeVar("Kind", bound=Record)
_hints = cache(get_type_hints)


def dumps(certificates: Iterable[Record], **more: Any) -> str:
    """The certificates, and any further keys, as one document."""
    document = {"format_version": FORMAT, **more, "certificates": [*map(asdict, certificates)]}
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def loads(text: str | bytes, kind: type[Kind]) -> list[Kind]:
    """The certificates of a document in any format so far, as objects of the given kind."""
    document = json.loads(text, parse_constant=lambda name: _typed(float, name, "a number"))
    if not isinstance(document, dict) or "format_version" not in document:
        raise ValueError("this is not a file of certificates: it has no format_version")
    if (version := document["format_version"]) not in range(1, FORMAT + 1):
        raise ValueError(f"its format is {version!r}, and this ris reads 1 to {FORMAT}; upgrade ris")
    if version < FORMAT:
        _migrate(document, version)
    certificates = [*_typed(types.GenericAlias(tuple, (kind, ...)), document.get("certificates"), "certificates")]
    for outcome in {v.outcome for c in certificates for v in c.values()} - {HOLDS, FAILS, INCONCLUSIVE}:
        raise ValueError(f"{outcome!r} is not an outcome")
    return certificates


def _migrate(document: dict[str, Any], version: int) -> None:
    """Format 1 had no audit. Format 2 spoke of a missing audit only in words, and kept no figures for a baseline."""
    with suppress(AttributeError, KeyError, TypeError):  # `_typed` says what is wrong with a damaged file
        for certificate in document["certificates"]:
            for verdict in certificate["verdicts"].values():
                verdict["unaudited"] = "not audited" in str(verdict.get("reason"))
                if version == 1:
                    verdict["witness"] = None
            for row in certificate["points"]:
                row.update(variance=None, work=None)


def _typed(kind: Any, data: Any, where: str) -> Any:
    """Rebuild a value of the annotated type, or say where the data departs from it."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is types.UnionType:
        return None if data is None else _typed(parts[0], data, where)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(data, dict):
        if missing := _hints(kind).keys() - data.keys():
            raise ValueError(f"{where} lacks {', '.join(sorted(missing))}")
        return kind(**{name: _typed(hint, data[name], f"{where}.{name}") for name, hint in _hints(kind).items()})
    if origin is dict and isinstance(data, dict):
        return {key: _typed(parts[1], value, f"{where}[{key!r}]") for key, value in data.items()}
    if origin is tuple and isinstance(data, list) and (parts[-1] is ... or len(data) == len(parts)):
        return tuple(_typed(parts[0], value, f"{where}[{at}]") for at, value in enumerate(data))
    if kind is Any or (origin is None and isinstance(data, (int, float) if kind is float else kind)):
        return data
    raise ValueError(f"{where} is {str(data)[:40]!r}, which is not of the right type")
