"""Says in the brief's own terms what a design reaches, and which limit it breaks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femdca._mesh.nodes import spelt
from femdca._problem.problem import Parts
from femdca._results.result import Result
from femdca._results.rows import QuantityRow, titled
from femdca._studies.readings import strength_unit, unit_of


@dataclass(frozen=True)
class Reached:
    """The objective, and the best that a design could reach which pays no more for the rest."""

    name: str
    unit: str
    sign: float
    value: float
    bound: float | None
    is_alone: bool  # whether it is the whole cost

    @classmethod
    def of(
        cls, parts: Parts, value: float | None, cost: float, floor: float | None
    ) -> "Reached | None":
        if (name := parts.spec.aim) is None or value is None:
            return None
        spec, sign, unit = parts.spec, 1.0 if parts.spec.minimize else -1.0, unit_of(parts, name)
        bound = None if floor is None else float(value - sign * (cost - floor))
        if name == "count" and bound is not None:
            bound = float(max(math.ceil(bound - 1e-6), 0))
        is_alone = not (spec.alpha or spec.beta or parts.discretization.weight)
        return cls(name, f" {unit}" if unit else "", sign, value, bound, is_alone)

    def __str__(self) -> str:
        if self.name == "count":
            told = f"it has {self.value:g} actuator{'s' * (self.value != 1)}"
            return told + (
                "" if self.bound is None else f", and no design has fewer than {self.bound:g}"
            )
        told = f"{spoken(self.name)} is {self.value:.7g}{self.unit}"
        if self.bound is None:
            return f"{told}, and there is no bound yet"
        return (
            f"{told}, and no design gets {'below' if self.sign > 0 else 'above'} "
            f"{self.bound:.7g}{self.unit}"
        )


def spoken(name: str) -> str:
    return {"strength": "the total strength", "count": "the count", "cost": "the cost"}.get(
        name, name
    )


def violation(rows: Sequence[QuantityRow], parts: Parts) -> str:
    """Of the quantity that is furthest beyond its limit. Empty if that is `limits` alone."""
    broken = _beyond(rows)
    if not broken or (parts.spec.cases is None and {row.name for row in broken} == {"limits"}):
        return ""
    return f"breaks {_broken_row(max(broken, key=_excess))}"


def on_evaluation(result: Result, what: str) -> str:
    name, told = result.problem["minimize"] or result.problem["maximize"], []
    if result.objective is not None:
        told.append(f"{spoken(name)} is {result.objective:.7g}{objective_unit(result)}")
    elif result.cost or result.cost_at_zero:
        told.append(f"the cost is {result.cost:.7g}")
    if result.limits_kept is False:
        broken = _beyond(result.quantities)
        others = len({(row.name, row.case) for row in broken}) - 1
        told.append(
            f"it breaks {_broken_row(max(broken, key=_excess))}"
            if broken
            else "it breaks its total"
        )
        told[-1] += f", and {others} more" * (others > 0)
    elif result.limits_kept:
        over = -min((row.margin or 0.0 for row in _beyond(result.quantities)), default=0.0)
        told.append("every limit holds" + f", to within {over:.1e}" * (over > 0))
    return f"Evaluated {what}{': ' * bool(told)}{'; '.join(told)}."


def objective_unit(result: Result) -> str:
    """With a space before it, if there is one."""
    given = result.problem
    name, units = given["minimize"] or given["maximize"], given["units"] or {}
    unit = next((row.unit for row in result.quantities if row.name == name), None)
    if name == "strength":
        unit = strength_unit(units, is_summed=given["timing"] not in (None, "initial"))
    return f" {unit}" if unit else ""


def _beyond(rows: Sequence[QuantityRow]) -> list[QuantityRow]:
    """Their limits, by more than rounding errors."""
    return [row for row in rows if (row.margin or 0.0) < -1e-9 * abs(row.value)]


def _excess(row: QuantityRow) -> float:
    assert row.margin is not None
    return -row.margin / (abs(row.value) - row.margin)


def _broken_row(row: QuantityRow) -> str:
    assert row.margin is not None
    name = "the limits" if row.name == "limits" else f"the limit on {row.name}"
    told = f"{titled(name, row.case)} by {-row.margin:.4g}{f' {row.unit}' if row.unit else ''}"
    if row.x is not None:
        told += f", at {spelt(np.array([row.x, row.y, row.z][: 3 if row.z else 2]))}"
    return told + (
        "" if row.t is None else f"{' and' if row.x is not None else ', at'} t = {row.t:.6g}"
    )
