"""Checks of plain arguments, with messages that name the key."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

from femdca._errors import InputError, suggest


def as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def number(
    value: Any, key: str, *, least: float, strict: bool = False, infinite: bool = False
) -> float:
    """A real number from `least` up; above it if `strict`; inf too if `infinite`."""
    if isinstance(value, str) and value.strip().lower() in ("inf", "infinity", "∞"):
        value = math.inf
    if isinstance(value, str) and value.strip().lower() in ("-inf", "-infinity", "-∞"):
        value = -math.inf
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"expected a number, not {value!r}.", key)
    real = as_float(value)
    if not (real > least if strict else real >= least) or (math.isinf(real) and not infinite):
        kind = "a number" if infinite else "a finite number"
        raise InputError(f"must be {kind} {'>' if strict else '≥'} {least:g}, not {real:g}.", key)
    return real


def whole(value: Any, key: str, *, least: int) -> int:
    if isinstance(value, str) and value.isdecimal() and len(value) < 20:
        value = int(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"must be a whole number ≥ {least}, not {value!r}.", key)
    return int(value)


def choice(value: Any, key: str, choices: Collection[str]) -> str:
    """One of `choices`, in any letter case."""
    for known in choices:
        if isinstance(value, str) and value.strip().lower() == known.lower():
            return known
    raise InputError(f"{value!r} is unknown. {suggest(str(value), choices)}", key)


def table(value: Any, key: str, known: Collection[str]) -> dict[str, Any]:
    """A mapping with `known` keys only, given in any letter case."""
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table with keys from {', '.join(known)}, not {value!r}.", key)
    entries: dict[str, Any] = {}
    for name, entry in value.items():
        lowered, path = str(name).lower(), f"{key}.{name}" if key else str(name)
        if lowered not in known:
            raise InputError(f"unknown key. {suggest(lowered, known)}", path)
        if lowered in entries:
            raise InputError("is given twice, in different letter case. Keep one.", path)
        entries[lowered] = entry
    return entries
