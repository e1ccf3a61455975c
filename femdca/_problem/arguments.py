"""Checks the arguments of a `Problem` against each other, and describes them for a summary."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from os import PathLike, fspath
from typing import Any

import numpy as np

from femdca import _checks
from femdca._errors import InputError
from femdca._problem import quantities, sites
from femdca._statement.brief import SCHEMES, Actuators, Case, Limits, Quantity, Time
from femdca._statement.equation import Equation, ResidualForm, WeakForm
from femdca._statement.spec import Spec

NOTHING_ASKED = "is missing. Give a target, sensors, limits or an objective.", "target"
_SPARSITY = ("beta", "support", "rms_error")
_TIMINGS = ("scheduled", "constant", "free", "initial")
_FINEST, _MOST_CELLS = 1e-9, 2_000_000
_MOST_LISTED = 1_000  # entries of a list that a summary repeats


def checked(given: Mapping[str, Any]) -> Spec:
    """With the defaults that depend on other arguments filled in."""
    given = dict(given)
    given |= _with_brief(given)
    has_aim, listed = bool(given["minimize"] or given["maximize"]), given["quantities"] or {}
    has_fit = any(_is_stated(given, key) for key in ("target", "sensors"))
    has_limits = _is_stated(given, "limits") or any(map(quantities.may_be_limited, listed.values()))
    # A problem with no cost at all can still be evaluated.
    is_costless, lacking = all(given[key] is None for key in ("alpha", *_SPARSITY)), None
    if not (has_fit or has_limits or has_aim):
        lacking = NOTHING_ASKED
    elif given["alpha"] is None and has_fit and given["actuators"] is None and not has_aim:
        lacking = "is missing. Give a number; 0 will do where u has bounds.", "alpha"
    if lacking and not is_costless and not listed:
        raise InputError(*lacking)
    given |= {
        "alpha": _checks.number(0 if given["alpha"] is None else given["alpha"], "alpha", least=0),
        "p": _checks.number(given["p"], "p", least=1, infinite=True),
        "gradient": _checks.number(given["gradient"], "gradient", least=0),
        "control_space": _checks.choice(given["control_space"], "control_space", ("P1", "DG0")),
        "mass": _checks.choice(given["mass"], "mass", ("consistent", "lumped")),
    }
    for key in ("support", "rms_error"):
        if given[key] is not None and has_aim:
            raise InputError("does not go with an objective. Limit a quantity in its place.", key)
        if given[key] is not None and not has_fit:
            raise InputError("needs a target or sensors. The limits alone fix the design.", key)
    stated = _with_rows(given) + [
        k for k in ("limits", "total", "actuators", "time") if given[k] is not None
    ]
    for key in stated:
        if given["gradient"]:
            raise InputError(f"does not go with `{key}`. Set it to 0.", "gradient")
    if given["gradient"] and given["control_space"] != "P1":
        raise InputError('needs a P1 control, not "DG0". Set it to 0.', "gradient")
    if given["kind"] is not None:
        given["kind"] = _checks.choice(given["kind"], "kind", ("flux", "dirichlet"))
    if given["kind"] == "dirichlet" and given["control_space"] != "P1":
        raise InputError(
            'must be "P1" for a Dirichlet control, which is continuous.', "control_space"
        )
    given |= _with_accuracy(given) | _with_time(given)
    if given["actuators"] is not None:
        given |= _with_actuators(given)
        if given["actuators"].count is None and given["rms_error"] is None and not has_aim:
            lacking = lacking or (
                "is missing. Give it, an objective, or an `rms_error` to reach.",
                "actuators.count",
            )
            if lacking is not NOTHING_ASKED and not listed:
                raise InputError(*lacking)
    elif (
        (has_aim or lacking)
        and given["beta"] is None
        and given["support"] is given["rms_error"] is None
    ):
        given["beta"] = 0.0
    elif not has_fit and given["beta"] is None:
        given["beta"] = 1.0
    elif sum(given[key] is not None for key in _SPARSITY) != 1:
        raise InputError("give exactly one of `beta`, `support` and `rms_error`.", "beta")
    given |= {k: _checks.number(given[k], k, least=0) for k in _SPARSITY if given[k] is not None}
    if (given["support"] or 0) > 1:
        raise InputError(
            f"is a share of the control region, from 0 to 1, not {given['support']:g}.", "support"
        )
    return Spec(**given, lacking=lacking)


def _with_brief(given: Mapping[str, Any]) -> dict[str, Any]:
    listed = quantities.checked(given)
    found: dict[str, Any] = {"quantities": listed, "units": quantities.units_of(given["units"])}
    for key, kinds in (("over_cases", ("mean", "worst")), ("shared", ("places", "strengths"))):
        kind = kinds[0] if given[key] is None else _checks.choice(given[key], key, kinds)
        found[key] = None if given["cases"] is None else kind
    return found | quantities.aim_of(given, listed or {})


def _is_stated(given: Mapping[str, Any], key: str) -> bool:
    """For the problem, or for one of its cases."""
    cases = given["cases"].values() if isinstance(given["cases"], Mapping) else ()
    tables = [
        vars(it) if isinstance(it, Case) else it for it in cases if isinstance(it, Case | Mapping)
    ]
    tables += [it["cost"] for it in tables if isinstance(it.get("cost"), Mapping)]
    return any(table.get(key) is not None for table in (given, *tables))


def _with_rows(given: Mapping[str, Any]) -> list[str]:
    """The keys that bring cases, an objective, or limits on quantities."""
    keys = [key for key in ("cases", "minimize", "maximize") if given.get(key) is not None]
    listed = given.get("quantities") or {}
    stated = (it if isinstance(it, Quantity) else None for it in listed.values())
    return keys + ["quantities"] * any(it and quantities.may_be_limited(it) for it in stated)


def require_refinable(given: Mapping[str, Any], key: str) -> None:
    if given.get("time") is not None:
        raise InputError("does not go with `time`. Compare runs on finer meshes and steps.", key)
    for other in _with_rows(given):
        what = "limits on `quantities`" if other == "quantities" else f"`{other}`"
        raise InputError(f"does not go with {what}. Compare runs on finer meshes.", key)
    if isinstance(given.get("equation"), WeakForm | ResidualForm):
        raise InputError(
            "needs the equation on a finer mesh, and a form has its own. Give as `equation` a "
            "function that takes a GroupedMesh and returns the form on it.",
            key,
        )


def _with_accuracy(given: Mapping[str, Any]) -> dict[str, Any]:
    if given["accuracy"] is None:
        if given["max_cells"] is not None:
            raise InputError("belongs to an `accuracy`. Add that, or remove this.", "max_cells")
        return {}
    require_refinable(given, "accuracy")
    if (accuracy := _checks.number(given["accuracy"], "accuracy", least=_FINEST)) >= 1:
        raise InputError(
            f"is a share of the improvement, such as 0.001, and not {accuracy:g}.", "accuracy"
        )
    most = _MOST_CELLS if given["max_cells"] is None else given["max_cells"]
    return {"accuracy": accuracy, "max_cells": _checks.whole(most, "max_cells", least=1)}


def _with_time(given: Mapping[str, Any]) -> dict[str, Any]:
    if (time := given["time"]) is None:
        for key in (key for key in ("timing", "when") if given[key] is not None):
            raise InputError("belongs to a problem with `time`. Add that, or remove this.", key)
        return {}
    if not isinstance(time, Time):
        raise InputError(f"expected femdca.Time(end=..., steps=...), not {time!r:.60}.", "time")
    for key in (key for key in ("end", "steps") if getattr(time, key) is None):
        raise InputError("is missing. Time runs from 0 to `end` in equal `steps`.", f"time.{key}")
    timing, when = (
        kinds[0] if given[key] is None else _checks.choice(given[key], key, kinds)
        for key, kinds in (("timing", _TIMINGS), ("when", ("always", "end")))
    )
    if timing == "free" and given["actuators"] is not None:
        raise InputError(
            'is "free", and `actuators` stay in place. Use "scheduled", or a field.', "timing"
        )
    if timing == "free" and given["shared"] == "places":
        raise InputError(
            'is "free", so there are no places for the `cases` to share. Use "scheduled", or '
            'shared = "strengths".',
            "timing",
        )
    time = replace(
        time,
        end=_checks.number(time.end, "time.end", least=0, strict=True),
        steps=_checks.whole(time.steps, "time.steps", least=1),
        scheme=_checks.choice(time.scheme, "time.scheme", SCHEMES),
    )
    return {"time": time, "timing": timing, "when": when}


def _with_actuators(given: Mapping[str, Any]) -> dict[str, Any]:
    actuators = sites.checked(given["actuators"])
    for key in ("lower", "upper"):
        if given[key] is not None:
            raise InputError(
                f"bounds a density, and does not apply to actuators. Use `actuators.{key}`.", key
            )
    if given["support"] is not None:
        raise InputError("does not apply to actuators. Give their `count`.", "support")
    if given["control_space"] != "P1":
        raise InputError('"DG0" does not apply to actuators. Remove it.', "control_space")
    return {"actuators": actuators, "beta": 0.0 if given["beta"] is None else given["beta"]}


def changed(given: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """One way of saying how sparse the control should be withdraws the others."""
    changes, actuators = dict(changes), given["actuators"]
    if "count" in changes:
        if actuators is None:
            raise InputError("belongs to a problem with `actuators`. Add those.", "count")
        count = changes.pop("count")
        changes = {"rms_error": None, "actuators": replace(actuators, count=count)} | changes
    if actuators is None and changes.keys() & set(_SPARSITY):
        changes = dict.fromkeys(_SPARSITY) | changes
    return {**given, **changes}


def plain(value: Any) -> Any:
    """What JSON can hold of an argument."""
    if isinstance(value, Equation | Limits | Actuators | Time | Quantity | Case):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, PathLike):
        value = fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple) and len(value) > _MOST_LISTED:
        return f"<{len(value)} entries>"
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, str | int | float | None):
        return value
    shown = repr(value)
    return shown if len(shown) <= 200 and " at 0x" not in shown else f"<{type(value).__name__}>"
