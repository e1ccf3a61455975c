"""Estimates the discretisation error of the optimal cost, from the optimum on the halved mesh."""

import math
from dataclasses import dataclass, replace
from typing import Any

import dolfinx.fem
import numpy as np

from femdca._arrays import Floats, extended
from femdca._assembly.control_field import ControlField
from femdca._errors import InputError
from femdca._mesh import nodes
from femdca._mesh.cells import cell_count, owned_cells
from femdca._parallel import single_threaded, total
from femdca._problem.problem import Parts, Problem, parts_of
from femdca._readers.memory import check_size
from femdca._results.result import Result
from femdca._solvers.stages import Memory, Stages
from femdca._solvers.unrounded import Unrounded, unrounded
from femdca._studies import verdict
from femdca._studies.accuracy.indicators import Indicators, per_cell
from femdca._studies.accuracy.levels import Level, finer_problem
from femdca._studies.options import Options
from femdca._studies.starts import Start, within_bounds
from femdca._studies.study import Study

# The error over its change by one halving: 4/3 if it goes with h², and 2 if with h.
_EXTRAPOLATION = 1.5
_LUCK = 0.05  # of the sum of the parts' sizes: no smaller net error is believed
_FIRST_GAP, _LEAST_GAP = 1e-3, 1e-9
BROKEN = "no design was found to keep the limits on a finer mesh"
_WORTHWHILE = "beta_max rises as the mesh is refined, and may pass beta"
_SHARP = 0.05  # the optima's own slack, as a share of their difference


@dataclass(frozen=True)
class Estimate:
    """Errors are in the unit of the cost, and cells are those that a rank owns."""

    optimum: float  # before rounding
    excess: float  # of that, over the optimum with no mesh
    least: float
    improvement: float
    cells: Floats  # each one's share of the error
    rounding: Floats  # and of what rounding may lose
    start: Start  # for a finer mesh
    doubt: str = ""  # why the error has no size

    def error(self, result: Result) -> float:
        """As a share of the improvement. What a bound has proved lost by rounding counts too."""
        lost = max((result.lower_bound or 0.0) - self.optimum, 0.0)
        size = max(abs(self.excess + lost), self.least)
        return math.inf if self.doubt else size / (self.improvement or math.inf)

    def attached(self, result: Result) -> Result:
        space = dolfinx.fem.functionspace(result.state.function_space.mesh, ("DG", 0))
        error = self.error(result)
        shares = nodes.function(space, "error_indicator", self.cells * min(error, 1e30))
        return replace(
            result,
            message=verdict.with_estimate(result, error, error * self.improvement, self.doubt),
            discretization_error=error,
            error_indicator=shares,
        )


def require_room(mesh: Any, key: str) -> None:
    try:
        check_size(cell_count(mesh) << mesh.topology.dim, mesh.topology.dim, mesh.comm)
    except InputError as error:
        raise InputError(f"the estimate halves every cell, and {error.reason}", key) from None


def estimate(study: Study, problem: Problem, options: Options, result: Result) -> Estimate | None:
    """`study` has solved `problem` to this `result`. None if it is halted first."""
    require_room(problem.mesh, "estimate")
    options = replace(options, method="auto", start=None, progress=None, tolerance=None)
    parts = parts_of(problem if problem.beta == result.beta else problem.replace(beta=result.beta))
    stages, start = study.stages(parts, options, result.seconds), Start.of(result)
    stages.monitor.earlier += parts.setup_seconds  # which the result has counted
    with single_threaded(problem.mesh.comm):
        pair = None if stages.monitor.cancelled() else _optima(parts, stages, problem, result)
        if pair is None or stages.monitor.cancelled():
            study.note_halt(stages)
            return None
        coarse, fine, cells = pair.coarse, pair.fine, pair.of_cells()
    whole, change = total(problem.mesh.comm, cells), coarse.cost - fine.cost
    # What the parts do not explain may arise anywhere.
    cells += max(abs(change) - 2 * whole, 1e-300) / result.cells
    if isinstance(field := parts.discretization.controls, ControlField):
        start = replace(start, relaxed=field.function("start", coarse.iterate.control))
    elif len(sharper := fine.actuators()):
        start = replace(start, actuators=sharper)
    return Estimate(
        optimum=coarse.cost if parts.cost.count is None else math.inf,
        excess=_EXTRAPOLATION * change,
        least=max(_LUCK * whole, coarse.optimum.slack, fine.optimum.slack),
        improvement=_improvement(coarse, fine),
        cells=_shares(stages, cells),
        rounding=_shares(stages, _rounding(coarse)),
        start=start,
        doubt=_doubt(coarse, fine),
    )


def _optima(parts: Parts, stages: Stages, problem: Problem, result: Result) -> Indicators:
    """On both meshes, each to a small share of their difference."""
    start, gap, (finer, refined) = Start.of(result), _FIRST_GAP, finer_problem(problem, result)
    if parts.cost.count is None:
        is_known = stages.memory.relaxed is not None and problem.beta is not None
        found = unrounded(stages, None if is_known else start.values(parts, is_relaxed=True), gap)
    else:
        found = Unrounded.of(stages.objective, start.strengths(parts))
    other = parts_of(finer)
    objective = replace(other.objective(), cancelled=stages.monitor.cancelled)
    fine = Level(other, replace(stages, objective=objective, memory=Memory()), found)
    pair = Indicators(Level(parts, stages, found), fine, refined.lineage)
    if parts.cost.count is None:
        u = within_bounds(other, pair.control())
    else:
        u = start.values(other, is_relaxed=True)
    pair.fine = replace(fine, optimum=unrounded(fine.stages, u, gap))
    while not stages.monitor.cancelled() and (gap := _next_gap(pair.coarse, pair.fine, gap)):
        pair.coarse, pair.fine = (_sharpened(each, gap) for each in (pair.coarse, pair.fine))
    return pair


def _doubt(coarse: Level, fine: Level) -> str:
    first, second = coarse.stages.objective, fine.stages.objective
    if second.breach(fine.iterate) > 1:
        return BROKEN
    if first.count is None and first.zero_is_optimal and second.zero_is_optimal:
        beyond = second.beta_max + max(second.beta_max - first.beta_max, 0.0)
        return _WORTHWHILE * (beyond > second.penalty.beta)
    return ""


def _improvement(coarse: Level, fine: Level) -> float:
    """Where neither mesh finds any, the cost stands in: the data may not be resolved yet."""
    return coarse.improvement or fine.improvement or max(coarse.cost, fine.cost)


def _next_gap(coarse: Level, fine: Level, gap: float) -> float:
    """0 where the last one will do."""
    wanted = _SHARP * abs(coarse.cost - fine.cost)
    if max(coarse.optimum.slack, fine.optimum.slack) <= wanted or gap <= _LEAST_GAP:
        return 0.0
    return max(min(wanted / (2 * _improvement(coarse, fine) or 1.0), gap / 3), gap / 100)


def _sharpened(level: Level, gap: float) -> Level:
    # Interior points have given all their digits at once.
    if level.stages.objective.constraints or level.optimum.slack <= gap * level.improvement:
        return level
    return replace(level, optimum=unrounded(level.stages, None, gap))


def _rounding(level: Level) -> Floats:
    """Where the relaxed control costs more than its envelope says."""
    space, u = level.parts.discretization, level.iterate.control
    if not isinstance(field := space.controls, ControlField):
        return np.zeros(owned_cells(space.mesh))
    above = np.maximum(level.parts.penalty.density(u) - level.optimum.density(u), 0.0)
    return per_cell(field.space, extended(space.model.nodes.weights * above, field.controlled))


def _shares(stages: Stages, amounts: Floats) -> Floats:
    return amounts / (total(stages.monitor.comm, amounts) or 1.0)
