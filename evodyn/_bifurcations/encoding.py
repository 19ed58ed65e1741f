"""Censuses and crossings as the text that a store keeps. Stores of every release depend on it."""

import hashlib
import json
from typing import Any

from evodyn._bifurcations.census import Census
from evodyn._bifurcations.crossings import Crossing
from evodyn._bifurcations.findings import Finding

KEY_DIGITS = 15  # hexadecimal, which fit a signed integer of 64 bits
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Census, Crossing, Finding)}


def key_of(question: object) -> int:
    digest = hashlib.sha256(json.dumps(question).encode()).hexdigest()
    return int(digest[:KEY_DIGITS], 16)


def encoded(result: object) -> str:
    return json.dumps(_tagged(result))


def decoded(text: str) -> Any:
    """Every sequence comes back as a tuple."""
    return _restored(json.loads(text))


def _tagged(value: object) -> object:
    """Data for JSON, in which each record has the name of its class, and its fields in order."""
    if not isinstance(value, tuple | list):
        return value
    parts = [_tagged(part) for part in value]
    if hasattr(value, "_fields"):
        return {"record": type(value).__name__, "fields": parts}
    return parts


def _restored(value: object) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return _RECORDS[value["record"]](*_restored(value["fields"]))
    return {name: _restored(part) for name, part in value.items()}
