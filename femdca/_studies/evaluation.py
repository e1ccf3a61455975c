"""What a given design does: none at all, a field, or actuators at any places."""

import math
import os
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from femdca._arrays import Floats
from femdca._assembly.control_sites import ControlSites
from femdca._assembly.sensors import probes_in
from femdca._errors import InputError, SolverError, listing
from femdca._parallel import count, largest, on_root, single_threaded
from femdca._problem.arguments import NOTHING_ASKED
from femdca._problem.problem import Parts, Problem, parts_of
from femdca._readers import points as point_files
from femdca._readers.fields import read_field
from femdca._readers.tables import read_table
from femdca._results.result import Result, load
from femdca._results.rows import ActuatorRow
from femdca._solvers.stages import Outcome
from femdca._statement.brief import Actuators
from femdca._studies import brief_verdict, verdict
from femdca._studies.designs import Design, design_of
from femdca._studies.options import Options
from femdca._studies.report import result_of
from femdca._studies.starts import control_values, placed, within_bounds
from femdca._studies.study import Study


def evaluated(problem: Problem, given: Any, options: Options, key: str = "design") -> Result:
    """`options` are for finding strengths that are not given."""
    parts = parts_of(problem)
    comm = parts.discretization.model.comm
    # Unlike `Path.is_dir`, it takes a formula of any length.
    if isinstance(given, str | PathLike) and on_root(comm, lambda: os.path.isdir(given)):  # noqa: PTH112
        given = load(given, comm=comm)
    if not isinstance(given, Result):
        return _of_any(parts, given, options, key)
    if problem.beta is None:
        parts = parts_of(problem.replace(beta=given.beta))
    _require_its_cases(parts, given, key)
    result = _of_any(parts, given, options, key)
    return replace(result, notes=(*result.notes, *_on_other_times(given, result)))


def _require_its_cases(parts: Parts, given: Result, key: str) -> None:
    if given.cases and len(given.cases) > 1 and given.problem["shared"] == "places":
        for name in (it.name for it in parts.discretization.members if it.name not in given.cases):
            what = f"none for '{name}'" if name else "the problem has no cases"
            raise InputError(
                f"has strengths for each of the cases {listing(list(given.cases))}, and {what}. "
                "Give a table with the strengths, or `result.case(name)`.",
                key,
            )


def _on_other_times(given: Result, result: Result) -> list[str]:
    before, now = (np.empty(0) if it.times is None else it.times for it in (given, result))
    is_alike = np.array_equal(before, now) and given.problem["timing"] == result.problem["timing"]
    told = (
        "The design was made for other times. Its rates were kept and its course was stretched "
        "to this problem's steps, so its totals may differ."
    )
    return [told] * (not is_alike and given.times is not None)


def _of_any(parts: Parts, given: Any, options: Options, key: str) -> Result:
    comm = parts.discretization.model.comm
    if given is None:
        return _given(parts, parts.discretization.model.nodes.zeros(), "without control")
    if _lists_actuators(parts, given, key):
        return _of_actuators(parts, design_of(given, parts.discretization, key), options, key)
    if isinstance(given, PathLike) or (isinstance(given, str) and _names_a_file(given)):
        try:
            given = read_field(given, "control", comm=comm)
        except InputError:
            given = read_field(given, comm=comm)
    return _given(parts, control_values(parts, given, key), "with the given control")


def is_table(parts: Parts, start: Any) -> bool:
    """Whether a start lists actuators, for a problem that has them."""
    is_listed = isinstance(start, list | tuple | np.ndarray) or point_files.is_file(start)
    return parts.cost.count is not None and is_listed


def _lists_actuators(parts: Parts, given: Any, key: str) -> bool:
    """For a field, a table does so only if it has strengths."""
    if parts.cost.count is not None:
        return True
    if isinstance(given, Result):
        return bool(given.problem.get("actuators"))
    if isinstance(given, str | PathLike) and point_files.is_file(str(given)):
        return "strength" in read_table(given, key, parts.discretization.model.comm).columns
    return isinstance(given, list | tuple) and bool(given) and isinstance(given[0], ActuatorRow)


def compared(result: Result, start: Result) -> Result:
    """With a note on how much better than the start it is."""
    name = result.problem["minimize"] or result.problem["maximize"]
    key, sign = ("objective", -1 if result.problem["maximize"] else 1) if name else ("cost", 1)
    before, now = getattr(start, key), getattr(result, key)
    if not (name or before or now):
        name, before, now = (
            "total strength",
            *(sum(abs(row.strength) for row in it.actuators) for it in (start, result)),
        )
    gain, what = (
        sign * (before - now),
        f"{brief_verdict.spoken(name or 'cost')} goes from {before:.6g} to {now:.6g}",
    )
    share = f", or {verdict.share(abs(gain / before))}" if before else ""
    if abs(gain) <= 1e-7 * abs(before):
        note = f"The start was as good: {brief_verdict.spoken(name or 'cost')} stays at {now:.6g}"
    else:
        note = (
            f"Against the start, {what}: {'better' if gain > 0 else 'worse'} by "
            f"{abs(gain):.4g}{share}"
        )
    if start.limits_kept is False:
        note += ". The start breaks the limits"
    elif gain < -1e-7 * abs(before):
        note += ". The start is not among the designs that the candidates, count and bounds allow"
    return replace(result, notes=(*result.notes, f"{note}."))


def _names_a_file(text: str) -> bool:
    return point_files.is_file(text) or text.lower().endswith((".vtu", ".vtk", ".pvtu", ".xdmf"))


def _of_actuators(parts: Parts, design: Design, options: Options, key: str) -> Result:
    notes = [f"These columns of the design were not used: {listing(list(design.unused))}."] * bool(
        design.unused
    )
    if parts.cost.count is None:
        notes.append(
            "The problem's control is a field, so the design's actuators count as points. Give "
            "[actuators] a radius for discs."
        )
    if not len(design.points.x):
        return _given(parts, parts.discretization.model.nodes.zeros(), "without control")
    stated, on_list = parts.spec.actuators, _on_list(parts, design)
    if not design.rates:
        if parts.spec.lacking is NOTHING_ASKED:
            raise InputError(
                "has no strengths, and the problem asks for nothing that would set them. Add a "
                "column `strength`.",
                key,
            )
        result = Study().solve(_at(parts, design, on_list, key), options)
        told = f"{len(design.points.x)} places, with the best strengths"
        told += " that were found" * (result.status not in ("optimal", "infeasible"))
        result = replace(
            result,
            lower_bound=None,
            gap=None,
            cost_gap=None,
            objective_bound=None,
            certified_range=None,
        )
        result = replace(
            result, status="evaluated", message=brief_verdict.on_evaluation(result, f"at {told}")
        )
    else:
        own = parts if on_list is not None else parts_of(_at(parts, design, None, key))
        u = placed(own, design, key)
        result = _given(
            own, u, f"with {len(design.points.x)} actuator{'s' * (len(design.points.x) > 1)}"
        )
    if design.titles and any(design.titles):
        nearest = [
            int(np.linalg.norm(design.points.x - [row.x, row.y, row.z], axis=1).argmin())
            for row in result.actuators
        ]
        rows = zip(result.actuators, nearest, strict=True)
        result = replace(
            result, actuators=tuple(replace(row, name=design.titles[i] or None) for row, i in rows)
        )
    return replace(result, notes=(*result.notes, *notes, *_on_the_layout(stated, result)))


def _on_list(parts: Parts, design: Design) -> list[int] | None:
    """The candidates that the design's places are, if they all are."""
    if not isinstance(sites := parts.discretization.controls, ControlSites):
        return None
    points = sites.candidates.points
    nearest = [int(np.linalg.norm(points - x, axis=1).argmin()) for x in design.points.x]
    size = max(
        largest(sites.region.mesh.comm, np.ptp(x) if len(x) else 0.0)
        for x in sites.region.mesh.geometry.x.T
    )
    return nearest if np.abs(points[nearest] - design.points.x).max() <= 1e-9 * size else None


def _at(parts: Parts, design: Design, on_list: list[int] | None, key: str) -> Problem:
    """The problem with the design's places as its candidates."""
    space, wanted = parts.discretization, parts.spec.actuators or Actuators()
    names, region = getattr(space.controls, "names", None), space.controls.region
    candidates: Any = [names[index] for index in on_list] if names and on_list else design.points.x
    if not (names and on_list):
        probes_in(
            region, design.points, "the mesh" if region.flags is None else "the control region", key
        )
    changes = dict.fromkeys(("support", "rms_error", "lower", "upper", "accuracy", "max_cells"))
    changes |= {
        "actuators": replace(
            wanted, candidates=candidates, count=len(design.points.x), spacing=0.0
        ),
        "control_space": "P1",
        "gradient": 0,
    }
    changes |= {"timing": "scheduled"} if parts.spec.timing == "free" else {}
    return Problem(space.grouped, **{**parts.given, **changes})


def _given(parts: Parts, u: Floats, what: str) -> Result:
    space, stages = parts.discretization, Study().stages(parts, Options())
    objective, solves, notes = stages.objective, space.solves, []
    for member in space.members:
        own, limits = member.block.control(u), member.space.constraints
        if limits and limits.total_breach(own) > 1:
            amount, where = (
                limits.nodes.integral(own),
                f" in the case '{member.name}'" * bool(member.name),
            )
            if member.space.is_floating:
                raise InputError(
                    f"has a total of {amount:.6g}{where}, and the insulated body has a steady "
                    f"state only with {limits.least:.6g}. Change its strengths.",
                    "design",
                )
            notes.append(f"The design's total{where} is {amount:.6g}, and not within `total`.")
    with single_threaded(space.model.comm):
        if (iterate := objective.evaluate(u)) is None:
            raise SolverError(
                "Newton's method found no state for the design. It may run away; weaken it."
            )
        outcome = Outcome(
            iterate, stages.regularised(math.inf), converged=True, residual=0.0, is_given=True
        )
        result = result_of(parts, stages, outcome, space.solves - solves)
    slack = 1e-9 * largest(space.model.comm, np.abs(u))
    if beyond := count(space.model.comm, np.abs(u - within_bounds(parts, u)) > slack):
        notes.append(f"The design lies beyond `lower` or `upper` with {beyond} of its values.")
    result = replace(result, status="evaluated", notes=(*result.notes, *dict.fromkeys(notes[:8])))
    return replace(result, message=brief_verdict.on_evaluation(result, what))


def _on_the_layout(wanted: Actuators | None, result: Result) -> list[str]:
    if wanted is None:
        return []
    x, notes = np.reshape([[row.x, row.y, row.z] for row in result.actuators], (-1, 3)), []
    if wanted.count is not None and len(x) > wanted.count:
        notes.append(f"The design has {len(x)} actuators, and `count` allows {wanted.count}.")
    distances = np.linalg.norm(x[:, None] - x, axis=2)[np.triu_indices(len(x), 1)]
    if (least := distances.min(initial=np.inf)) < wanted.spacing * (1 - 1e-9):
        notes.append(
            f"Two actuators are {least:.4g} apart, and `spacing` asks for {wanted.spacing:g}."
        )
    return notes
