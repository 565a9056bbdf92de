"""Certificates as strict JSON. A change to the layout needs a new FORMAT, and a migration from each earlier one."""

import json
from collections.abc import Iterable
from dataclasses import asdict, fields
from typing import Any

from ris.certification.certificate import Certificate, Curve, Row, Verdict

FORMAT = 1


def as_data(certificate: Certificate) -> dict[str, Any]:
    return asdict(certificate)


def from_data(data: dict[str, Any]) -> Certificate:
    def verdict(item: dict[str, Any]) -> Verdict:
        return _build(Verdict, item, curves=tuple(_build(Curve, curve) for curve in item["curves"]))

    verdicts = {claim: verdict(item) for claim, item in data["verdicts"].items()}
    return _build(Certificate, data, verdicts=verdicts, points=tuple(_build(Row, row) for row in data["points"]))


def dumps(certificates: Iterable[Certificate]) -> str:
    document = {"format": FORMAT, "certificates": [*map(as_data, certificates)]}
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def loads(text: str) -> list[Certificate]:
    return [*map(from_data, json.loads(text)["certificates"])]


def _build(kind: Any, data: dict[str, Any], **nested: Any) -> Any:
    given = {field.name: data[field.name] for field in fields(kind)}
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in given.items()} | nested)
