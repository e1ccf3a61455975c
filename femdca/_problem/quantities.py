"""Checks what a user asks of quantities, and what is to be least."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from femdca import _checks
from femdca._errors import InputError, suggest
from femdca._readers.points import is_file
from femdca._statement.brief import Quantity
from femdca._statement.parameters import Parameters

OWN_AIMS = ("count", "strength")
LIMITS = "limits"  # the name under which the short form is reported
_KINDS = ("state", "change", "error", "gradient", "flux", "control")
_TAKES = ("max", "min", "spread", "absmax", "mean", "integral", "rms")
_UNITS = ("length", "state", "strength", "time", "price")


def name_of(given: Any, key: str) -> str:
    name = str(given)
    # Names go into the XML of a result's fields.
    if name != name.strip() or not name.isprintable() or re.search(r'^$|[<>&"\\]|--|.{101}', name):
        raise InputError(
            f'{name!r:.60} is no name. Use up to 100 characters, and none of < > & " \\ and --.',
            key,
        )
    return name


def units_of(given: Any) -> dict[str, str] | None:
    units = None if given is None else _checks.table(given, "units", _UNITS)
    for key, label in (units or {}).items():
        if not (isinstance(label, str) and label.isprintable()):
            raise InputError(
                f'expected a label in quotes, such as "m", not {label!r}.', f"units.{key}"
            )
    return units


def checked(given: Mapping[str, Any]) -> dict[str, Quantity] | None:
    """`given` are the arguments of a problem."""
    if (listed := given["quantities"]) is None:
        return None
    if not isinstance(listed, Mapping):
        raise InputError("expected tables such as [quantities.Hottest].", "quantities")
    found = {}
    for name, entry in listed.items():
        key = f"quantities.{name_of(name, 'quantities')}"
        if str(name).lower() in (*OWN_AIMS, "price") or name in (LIMITS, "total"):
            raise InputError("is a name that femdca uses. Choose another.", key)
        if not isinstance(entry, Quantity):
            entry = Quantity(**_checks.table(entry, key, Quantity.__dataclass_fields__))
        found[str(name)] = _checked(entry, key, given)
    return found or None


def aim_of(given: Mapping[str, Any], listed: Mapping[str, Quantity]) -> dict[str, str]:
    """`minimize` or `maximize`, spelled as its quantity is."""
    asked = [key for key in ("minimize", "maximize") if given[key] is not None]
    if len(asked) > 1:
        raise InputError("does not go with `minimize`. Keep one, and limit the other.", "maximize")
    for key in asked:
        known = [*listed, *OWN_AIMS]
        if str(given[key]).lower() == "price":
            raise InputError('actuators have no price. Minimise "count" or "strength".', key)
        name = given[key] if given[key] in known else _checks.choice(given[key], key, known)
        if name == "count" and (key == "maximize" or given["actuators"] is None):
            raise InputError(
                "the count is only minimised, and needs `actuators`. For the least area of a "
                "field, use p = inf.",
                key,
            )
        if name in listed:
            require_convex(listed[name], key, "at_most" if key == "minimize" else "at_least", name)
        return {key: name}
    return {}


def key_of(name: str) -> str:
    return name if name == LIMITS else f"quantities.{name}"


def may_be_limited(quantity: Quantity) -> bool:
    """A file of points may bring limits."""
    return quantity.at_least is not None or quantity.at_most is not None or is_file(quantity.over)


def is_length(quantity: Quantity) -> bool:
    return quantity.of == "gradient" and quantity.direction is None


def percentile(quantity: Quantity) -> float | None:
    return float(quantity.take[:-1]) if quantity.take and quantity.take[-1] == "%" else None


def require_convex(quantity: Quantity, key: str, side: str, name: str = "") -> None:
    """For the limit `side`, or for an objective that pushes the same way."""
    take, is_upper = quantity.take, side == "at_most"
    if percentile(quantity) is not None:
        cure = 'Use "max", "min" or "mean", and report the percentile as another quantity.'
        what = "a percentile"
    elif is_length(quantity) and (not is_upper or take in ("min", "spread")):
        what, cure = f"the {take or 'least'} length of a gradient", "Give it a `direction`."
    elif take in (("min",) if is_upper else ("max", "spread", "absmax", "rms")):
        other = "mean" if take not in ("max", "min") else "max" if is_upper else "min"
        what, cure = f'a "{take}"', f'Take the "{other}", or the value at one point.'
    else:
        return
    doing = (
        f"{key[:-1]}ing '{name}', {what},"
        if name
        else f"{'an upper' if is_upper else 'a lower'} limit on {what}"
    )
    raise InputError(f"{doing} is not convex, so it can only be reported. {cure}", key)


def written_out(quantity: Quantity, parameters: Parameters, key: str) -> Quantity:
    kinds = {
        "at_least": parameters.data,
        "at_most": parameters.data,
        "direction": parameters.number,
        "during": parameters.number,
    }
    kinds |= dict.fromkeys(("over", "minus", "out_of"), parameters.region)
    return replace(
        quantity,
        **{name: kind(getattr(quantity, name), f"{key}.{name}") for name, kind in kinds.items()},
    )


def require_cases(listed: Mapping[str, Quantity], known: list[str]) -> None:
    for name, quantity in listed.items():
        for case in (case for case in quantity.cases or () if case not in known):
            raise InputError(
                f"there is no case '{case}'. {suggest(case, known)}", f"quantities.{name}.cases"
            )


def _checked(given: Quantity, key: str, problem: Mapping[str, Any]) -> Quantity:
    found = replace(
        given, of=_checks.choice(given.of, f"{key}.of", _KINDS), take=_take(given.take, key)
    )
    needs = {
        "direction": (found.of == "gradient", 'belongs to of = "gradient"'),
        "out_of": (found.of == "flux", 'belongs to of = "flux"'),
        "minus": (found.of not in ("flux", "control"), f'does not go with of = "{found.of}"'),
        "during": (problem["time"] is not None, "belongs to a problem with `time`"),
        "cases": (problem["cases"] is not None, "belongs to a problem with `cases`"),
    }
    for name, (is_fine, why) in needs.items():
        if getattr(found, name) is not None and not is_fine:
            raise InputError(f"{why}. Remove it.", f"{key}.{name}")
    for side in (side for side in ("at_least", "at_most") if getattr(found, side) is not None):
        require_convex(found, f"{key}.{side}", side)
    if found.cases is None:
        return found
    names = found.cases if isinstance(found.cases, list | tuple) else [found.cases]
    if not names:
        raise InputError("lists no case. Name some, or remove it.", f"{key}.cases")
    return replace(found, cases=[str(name) for name in names])


def _take(given: Any, key: str) -> str | None:
    if isinstance(given, str) and given.strip().endswith("%"):
        with suppress(ValueError):
            if 0 <= (share := float(given.strip()[:-1])) <= 100:
                return f"{share:g}%"
        raise InputError(
            f'expected a percentile from "0%" to "100%", not {given!r}.', f"{key}.take"
        )
    return None if given is None else _checks.choice(given, f"{key}.take", _TAKES)
