"""Puts the cases of a problem together, as one model with one control."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from femdca._errors import InputError
from femdca._mesh.groups import GroupedMesh
from femdca._model.constraints import Constraints
from femdca._model.fits import FloatingFit
from femdca._model.seams import Model
from femdca._model.stacked import Block, StackedNonlinearMap, stacked
from femdca._problem.cases import CaseSpec, blaming
from femdca._problem.discretization import Discretization, Member
from femdca._problem.workshop import Keys, Workshop
from femdca._statement.spec import Spec


def discretize(grouped: GroupedMesh, spec: Spec, cases: Sequence[CaseSpec]) -> Discretization:
    workshop, spaces = Workshop(grouped, spec, cases), []
    for number, case in enumerate(cases):
        with blaming(case.name):
            spaces.append(workshop.discretized(number))
    first = spaces[0]
    if spec.cases is None:
        block = Block(first.model, 1.0, slice(0, len(first.model.fit.slope)), slice(0, None))
        return replace(first, members=(Member("", 1.0, first, block),))
    has_slots = spec.shared == "places" and len(cases) > 1
    is_worst = spec.over_cases == "worst" and len(cases) > 1
    blocks = _blocks(spaces, cases, workshop.keys, has_slots=has_slots, is_fitted=not is_worst)
    members = tuple(
        Member(c.name, c.weight, s, b) for c, s, b in zip(cases, spaces, blocks, strict=True)
    )
    distinct, nodes = [*{id(block): block for block in blocks}.values()], first.model.nodes
    if has_slots:
        nodes = replace(nodes, weights=nodes.weights / len(cases), slots=nodes.slots * len(cases))
    is_plain = len(distinct) == 1 and not is_worst
    model = distinct[0].model if is_plain else stacked(nodes, distinct)
    maps: list[Any] = [space.nonlinear_map for space in spaces]
    if any(maps) and not all(maps):
        raise InputError(
            "are not all nonlinear. Give the others the term too, times a small number.", "cases"
        )
    nonlinear: Any = maps[0] and (
        maps[0] if is_plain else StackedNonlinearMap(nodes, distinct, maps)
    )
    return replace(
        first,
        model=model,
        constraints=None if has_slots else _with_total(model, members),
        cost_at_zero=sum(it.weight * it.space.cost_at_zero for it in members) * (not is_worst),
        weight=sum(it.weight * it.space.weight for it in members),
        nonlinear_map=nonlinear,
        notes=tuple(dict.fromkeys(note for space in spaces for note in space.notes)),
        members=members,
    )


def _blocks(
    spaces: Sequence[Discretization],
    cases: Sequence[CaseSpec],
    keys: Sequence[Keys],
    *,
    has_slots: bool,
    is_fitted: bool,
) -> list[Block]:
    """One for each case. Under one control, cases that differ only in their loads have the same."""
    alike: dict[Hashable, list[int]] = {}
    for number, key in enumerate(keys):
        alike.setdefault(number if has_slots else (key.operator, key.weighting), []).append(number)
    blocks: dict[int, Block] = {}
    start, size = 0, spaces[0].model.nodes.zeros().size
    for numbers in alike.values():
        weights, first = [cases[number].weight for number in numbers], numbers[0]
        model, weight = spaces[first].model, sum(weights)
        if len(numbers) > 1:
            slopes = (
                w / weight * spaces[n].model.fit.slope
                for w, n in zip(weights, numbers, strict=True)
            )
            model = _with_slope(model, sum(slopes, np.zeros(len(model.fit.slope))))
        states = slice(start, start := start + len(model.fit.slope))
        block = Block(model, weight * is_fitted, states, slice(0, size))
        if has_slots:
            controls, scale = slice(first * size, (first + 1) * size), (len(cases) * weight) ** 0.5
            block = replace(block, controls=controls, scale=round(scale, 14), share=1 / len(cases))
        blocks |= dict.fromkeys(numbers, block)
    return [blocks[number] for number in range(len(cases))]


def _with_slope(model: Any, slope: np.ndarray) -> Model:
    is_floating = isinstance(model.fit, FloatingFit)
    plain = replace(model.fit.plain if is_floating else model.fit, slope=slope)
    fit = replace(model.fit, plain=plain) if is_floating else plain
    return replace(model, fit=fit, levels=replace(model.levels, fit=plain))


def _with_total(model: Model, members: Sequence[Member]) -> Constraints | None:
    """For one control. The limits of cases are rows."""
    ranges = [(it.least, it.most) for member in members if (it := member.space.constraints)]
    least, most = (
        max((a for a, _ in ranges), default=-np.inf),
        min((b for _, b in ranges), default=np.inf),
    )
    if least - most > 1e-6 * abs(least):
        raise InputError(
            f'is "strengths", and the insulated body needs totals from {most:.6g} to {least:.6g} '
            "to "
            'balance its cases. Use "places".',
            "shared",
        )
    is_limited = np.isfinite([least, most]).any()
    return (
        replace(Constraints.none(model), least=min(least, most), most=most) if is_limited else None
    )
