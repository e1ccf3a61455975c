"""From what a user stated, with parameters and cases, to the statement of each case."""

import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femdca import _checks
from femdca._errors import InputError
from femdca._problem import quantities
from femdca._readers.points import is_file
from femdca._readers.tables import read_table
from femdca._statement.brief import Actuators, Case, Limits, Time
from femdca._statement.by_region import REST
from femdca._statement.equation import Equation, is_nonlinear
from femdca._statement.parameters import Parameters
from femdca._statement.spec import Spec

MOST_CASES = 2_000
_OF_THE_EQUATION = ("diffusion", "convection", "reaction", "source", "capacity", "nonlinear")
_TABLES = ("weight", "parameters", "equation", "boundary", "limits", "time", "cost")
_MAY_RESTATE = (
    "A case restates only parameters, the equation, the boundary, limits, time.initial, and the "
    "cost's target, weight and sensors."
)
_NUMBERS = ("alpha", "beta", "support", "rms_error", "p", "gradient", "total", "accuracy")


class CaseSpec(NamedTuple):
    name: str  # empty where there are no cases
    weight: float  # they add up to 1
    spec: Spec  # with no parameter left in it


def with_numbers(given: Mapping[str, Any], parameters: Parameters) -> dict[str, Any]:
    """The arguments, with the parameters written into those that all cases share."""
    found = dict(given) | {key: parameters.number(given[key], key) for key in _NUMBERS}
    found |= {key: parameters.data(given[key], key) for key in ("lower", "upper")}
    found |= {
        key: parameters.region(given[key], key) for key in ("control_region", "observation_region")
    }
    if isinstance(wanted := given["actuators"], Actuators):
        keys = "count", "radius", "spacing", "lower", "upper"
        numbers = {key: parameters.number(getattr(wanted, key), f"actuators.{key}") for key in keys}
        candidates = parameters.region(wanted.candidates, "actuators.candidates")
        found["actuators"] = replace(wanted, candidates=candidates, **numbers)
    if isinstance(time := given["time"], Time):
        numbers = {
            key: parameters.number(getattr(time, key), f"time.{key}") for key in ("end", "steps")
        }
        found["time"] = replace(time, **numbers)
    return found


def listed(given: Mapping[str, Any], spec: Spec, comm: MPI.Comm) -> list[CaseSpec]:
    """`given` are the arguments as they came."""
    base = Parameters.of(spec.parameters)
    if spec.cases is None:
        return [CaseSpec("", 1.0, _written_out(spec, base))]
    cases = _drawn(spec.cases, base, comm) if _is_table(spec.cases) else _named(spec.cases)
    if len(cases) > MOST_CASES:
        raise InputError(
            f"there are {len(cases):,}, and the limit is {MOST_CASES:,}. Use fewer.", "cases"
        )
    found, shared = [], with_numbers(given, base)
    for name, case in cases.items():
        key = f"cases.{name}"
        parameters = _parameters(spec, base, case, f"{key}.parameters")
        for argument, value in with_numbers(given, parameters).items() if case.parameters else ():
            if value is not shared[argument] and signature(value) != signature(shared[argument]):
                raise InputError(
                    f"change `{argument}`, which all cases share. {_MAY_RESTATE}",
                    f"{key}.parameters",
                )
        weight = _checks.number(
            parameters.number(case.weight, f"{key}.weight"), f"{key}.weight", least=0, strict=True
        )
        with blaming(name):
            found.append(
                CaseSpec(name, weight, _written_out(_restated(spec, case, key), parameters, name))
            )
    quantities.require_cases(spec.quantities or {}, list(cases))
    whole = math.fsum(case.weight for case in found)
    return [case._replace(weight=case.weight / whole) for case in found]


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Lets an error in the set-up name its case."""
    try:
        yield
    except InputError as error:
        if not name or (error.key or "").startswith("cases"):
            raise
        raise InputError(f"{error.reason} (In the case '{name}'.)", error.key) from error


def signature(value: Any) -> Hashable:
    """Equal for data that is stated alike. Objects count by their identity."""
    if isinstance(value, Actuators | Time | Limits | Equation):
        value = vars(value)
    if isinstance(value, Mapping):
        return tuple((signature(key), signature(entry)) for key, entry in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(signature, value))
    return value if isinstance(value, str | int | float | np.generic | None) else (id(value), None)


def operator_of(equation: Any) -> Hashable:
    """Equal for equations that differ only in their loads."""
    if is_nonlinear(equation):
        return object()
    if not isinstance(equation, Equation):
        return signature([equation.a, equation.mass, equation.bcs])
    parts = equation.boundary if isinstance(equation.boundary, Mapping) else {}
    robins = [_lowered(part).get("robin") for part in parts.values()]
    own = [equation.diffusion, equation.convection, equation.reaction, equation.capacity]
    return signature([*own, equation.stabilization, robins]), pins_of(equation)


def pins_of(equation: Any) -> Hashable:
    """Equal for equations that fix the state at the same nodes."""
    if not isinstance(equation, Equation):
        return signature(equation.bcs)
    if not isinstance(equation.boundary, Mapping):
        return None
    return signature(
        {name: "dirichlet" in _lowered(part) for name, part in equation.boundary.items()}
    )


def _lowered(table: Any) -> dict[str, Any]:
    return {str(k).lower(): v for k, v in table.items()} if isinstance(table, Mapping) else {}


def _is_table(cases: Any) -> bool:
    if not isinstance(cases, Mapping):
        return is_file(cases)
    return list(_lowered(cases)) == ["file"] and not isinstance(
        _lowered(cases)["file"], Mapping | Case
    )


def _drawn(given: Any, base: Parameters, comm: MPI.Comm) -> dict[str, Case]:
    if not base.values:
        raise InputError(
            "the file's columns are parameters, and there are none. Add them.", "cases"
        )
    table = read_table(given, "cases", comm, names=base.values)
    columns = {name: table.numbers(name) for name in table.columns if name in base.values}
    table.require_only([*base.values, "name", "weight"], "a parameter")
    names = table.texts("name") or [str(number + 1) for number in range(len(table))]
    weights = (
        table.numbers("weight")
        if "weight" in {*table.columns} - {*columns}
        else np.ones(len(table))
    )
    for row, name in enumerate(names):
        if not name or names.index(quantities.name_of(name, "cases")) < row:
            raise InputError(f"{table.line(row)} needs a name of its own, not '{name}'.", "cases")
    if len(names) > 1 and names[-1].casefold().rstrip(":") in ("total", "sum", "grand total"):
        raise InputError(
            f"{table.line(len(names) - 1)} looks like a sum of the others. Remove it, or give "
            "that case another name.",
            "cases",
        )
    return {
        name: Case(
            weight=float(weights[row]), parameters={k: float(v[row]) for k, v in columns.items()}
        )
        for row, name in enumerate(names)
    }


def _named(given: Any) -> dict[str, Case]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            'expected tables such as [cases.Summer], or { file = "draws.csv" }.', "cases"
        )
    return {
        quantities.name_of(name, "cases"): _case(case, f"cases.{name}")
        for name, case in given.items()
    }


def _case(given: Any, key: str) -> Case:
    """A table is spelled as in a problem file."""
    if isinstance(given, Case):
        return given
    table = _restatable(given, key, _TABLES)
    cost = _restatable(table.pop("cost", {}), f"{key}.cost", ("target", "weight", "sensors"))
    time = _restatable(table.pop("time", {}), f"{key}.time", ("initial",))
    return Case(**table, **time, target_weight=cost.pop("weight", None), **cost)


def _restatable(given: Any, key: str, known: tuple[str, ...]) -> dict[str, Any]:
    try:
        return _checks.table(given, key, known)
    except InputError as error:
        raise InputError(f"{error.reason} {_MAY_RESTATE}", error.key) from None


def _parameters(spec: Spec, base: Parameters, case: Case, key: str) -> Parameters:
    """Those that are formulas follow the ones that the case restates."""
    if case.parameters is None:
        return base
    own = (
        _checks.table(case.parameters, key, base.values)
        if base.values or not case.parameters
        else None
    )
    if own is None:
        raise InputError("restates a parameter, and there are none. Add [parameters].", key)
    own = {name: base.number(value, f"{key}.{name}") for name, value in own.items()}
    return Parameters.of(_lowered(spec.parameters) | own, key)


def _restated(spec: Spec, case: Case, key: str) -> Spec:
    changes: dict[str, Any] = {"equation": _equation(spec.equation, case, key)}
    for name, value in (("target", case.target), ("weight", case.target_weight)):
        changes[name] = _merged(getattr(spec, name), value)
    if case.sensors is not None:
        changes["sensors"] = case.sensors
    if isinstance(case.limits, Limits):
        changes["limits"] = replace(
            spec.limits or Limits(), **{k: v for k, v in vars(case.limits).items() if v is not None}
        )
    elif case.limits is not None:
        table = _checks.table(case.limits, f"{key}.limits", ("lower", "upper", "region"))
        changes["limits"] = replace(spec.limits or Limits(), **table)
    if case.initial is not None:
        if spec.time is None:
            raise InputError(
                "belongs to a problem with `time`. Add that, or remove this.", f"{key}.time.initial"
            )
        changes["time"] = replace(spec.time, initial=_merged(spec.time.initial, case.initial))
    return replace(spec, **changes)


def _equation(base: Any, case: Case, key: str) -> Any:
    is_whole = not isinstance(case.equation, Mapping | None)
    base, table = (case.equation, {}) if is_whole else (base, case.equation or {})
    if not table and case.boundary is None:
        return base
    if not isinstance(base, Equation):
        raise InputError(
            "restates parts of a form. Give the case a whole form as its `equation`.", key
        )
    changes = _restatable(table, f"{key}.equation", (*_OF_THE_EQUATION, "stabilization"))
    changes = {name: _merged(getattr(base, name), value) for name, value in changes.items()}
    if case.boundary is not None:
        if not isinstance(case.boundary, Mapping):
            raise InputError(
                "expected tables such as boundary.Top.ambient = 35.", f"{key}.boundary"
            )
        parts = {REST: {"dirichlet": 0.0}} if base.boundary is None else dict(base.boundary)
        for name, entry in case.boundary.items():
            name = next((known for known in parts if str(known).lower() == str(name).lower()), name)
            before, now = _lowered(parts.get(name)), _lowered(entry)
            # A Dirichlet value and a flux take each other's place.
            is_same_kind = ("dirichlet" in before) == ("dirichlet" in now) or not now
            parts[name] = before | now if is_same_kind and isinstance(entry, Mapping) else entry
        changes["boundary"] = parts
    return replace(base, **changes)


def _merged(base: Any, own: Any) -> Any:
    """A table by region changes only the regions that it names."""
    if not isinstance(own, Mapping) or base is None:
        return base if own is None else own
    base = base if isinstance(base, Mapping) else {REST: base}
    spelt = {str(name).lower(): name for name in base}
    return {**base, **{spelt.get(str(name).lower(), name): value for name, value in own.items()}}


def _written_out(spec: Spec, parameters: Parameters, case: str = "") -> Spec:
    data, equation = parameters.data, spec.equation
    changes: dict[str, Any] = {key: data(getattr(spec, key), key) for key in ("target", "weight")}
    if isinstance(equation, Equation) and parameters.values:
        terms = {key: data(getattr(equation, key), key) for key in (*_OF_THE_EQUATION, "boundary")}
        changes["equation"] = replace(equation, **terms)
    if isinstance(limits := spec.limits, Limits):
        ends = {
            f.name: data(getattr(limits, f.name), f"limits.{f.name}") for f in fields(limits)[:2]
        }
        changes["limits"] = Limits(**ends, region=parameters.region(limits.region, "limits.region"))
    if spec.time is not None:
        changes["time"] = replace(spec.time, initial=data(spec.time.initial, "time.initial"))
    changes["quantities"] = {
        name: quantities.written_out(quantity, parameters, f"quantities.{name}")
        for name, quantity in (spec.quantities or {}).items()
        if quantity.cases is None or case in quantity.cases
    }
    return replace(spec, **changes)
