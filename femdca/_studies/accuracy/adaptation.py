"""Solves, estimates and refines, until the error and the gap are both within the accuracy."""

import logging
import math
import time
from dataclasses import dataclass, field, replace

import dolfinx.fem
import numpy as np

from femdca._errors import FemdcaError
from femdca._mesh import nodes
from femdca._mesh.groups import GroupedMesh
from femdca._problem.arguments import plain
from femdca._problem.moving import moved
from femdca._problem.problem import Problem, parts_of
from femdca._refinement.bisection import can_bisect
from femdca._refinement.halving import halved
from femdca._refinement.lineage import RefinedMesh
from femdca._refinement.marking import adapted
from femdca._results.result import Result
from femdca._results.rows import LevelRow, has_design
from femdca._solvers.stages import NO_PROOF
from femdca._statement.brief import FocusedActuators
from femdca._storage.mesh_checkpoint import MeshCheckpoint, Reached
from femdca._studies import verdict
from femdca._studies.accuracy.estimate import BROKEN, Estimate, estimate
from femdca._studies.options import DEFAULT_GAP, Options
from femdca._studies.starts import Start
from femdca._studies.study import Study

_AIM = 0.75  # of the accuracy, so that a near miss does not cost another level
_MISSED = 0.9  # of the last level's error
_STEEPEST = {False: 16, True: 100}  # fall of the error in a level, by whether that is local
_STALL = 6, 0.7  # so many times the cells, and the share of the gap that they must get below
_UNIFORM = (
    "Only triangles and tetrahedra can be refined locally, so each level halves every cell of "
    "this mesh."
)
_LOGGER = logging.getLogger("femdca")


@dataclass
class Adaptation:
    first: Problem
    options: Options
    checkpoint: MeshCheckpoint | None = None
    interrupted: bool = False  # by the user
    _rows: list[LevelRow] = field(default_factory=list)
    _work: np.ndarray = field(default_factory=lambda: np.zeros(2, dtype=int))
    _violation: float = math.inf  # on the last mesh that could not meet the limits
    _earlier: float = 0.0  # the seconds before a resume

    def __post_init__(self) -> None:
        parts = parts_of(self.first)
        assert parts.spec.accuracy and parts.spec.max_cells
        self._accuracy, self._most = parts.spec.accuracy, parts.spec.max_cells
        self._started = time.perf_counter() - parts.setup_seconds
        # A proof need not be finer than the mesh, unless that was asked for.
        gap = math.inf if self.options.gap is DEFAULT_GAP else self.options.gap
        self.options = replace(self.options, gap=min(gap, self._accuracy))

    def result(self) -> Result:
        problem, start, last = self.first, self.options.start, None
        settings = self.options.settings()
        if self.checkpoint is not None and (reached := self.checkpoint.restore(settings)):
            start, self._rows = Start(*reached.start), [LevelRow(**row) for row in reached.rows]
            problem, self._earlier = self._on(reached.mesh, start), self._rows[-1].seconds
            self._work[0] = self._rows[-1].pde_solves
        while True:
            study = Study(is_rough=True, spent=self._seconds - parts_of(problem).setup_seconds)
            try:
                result, found, why = self._level(study, problem, replace(self.options, start=start))
                if isinstance(why, RefinedMesh):
                    last, start = result, _carried(found.start if found else Start.of(result), why)
                    if self.checkpoint is not None:
                        kept = start.control, start.relaxed, start.actuators
                        reached = Reached(why, self._rows, kept)
                        self.checkpoint.save(reached, settings)
                    problem = self._on(why, start)
                    continue
            except FemdcaError as error:
                if last is None:
                    raise
                return self._ended(
                    last, f"the next mesh failed ({str(error).rstrip('.')})", is_cut=True
                )
            self.interrupted = study.interrupted
            if last is not None and study.halted and result.status == "not_converged":
                result = last
            return self._ended(result, study.halted or str(why), is_cut=study.halted is not None)

    def _level(
        self, study: Study, problem: Problem, options: Options
    ) -> tuple[Result, Estimate | None, RefinedMesh | str]:
        """Also gives the next mesh, or why there is none; that is empty if all is met."""
        is_counted = parts_of(problem).cost.count is not None
        rough = replace(options, gap=NO_PROOF if is_counted else self._accuracy)
        result, found = self._solved(study, problem, rough), None
        if has_design(result):
            found = self._believed(estimate(study, problem, options, result), problem)
        finer: RefinedMesh | str = ""
        is_final = found is None or found.error(result) <= self._accuracy
        if found is not None and not is_final:
            is_final = isinstance(finer := self._finer(problem, result, found), str)
        is_open = not (study.halted or result.status == "infeasible")
        if is_final and is_open and not (_is_done(result, options.gap, is_counted)):
            study.is_rough, study.spent = False, self._seconds - parts_of(problem).setup_seconds
            before, result = result, self._solved(study, problem, replace(options, start=result))
            places = Start.of(before).places, Start.of(result).places
            is_same = not is_counted or np.array_equal(*places)
            if found is not None and result.status != "not_converged":
                study.halted = None  # a count may use up its time limit on the proof
            if has_design(result) and not (found and is_same):
                found = self._believed(estimate(study, problem, options, result), problem) or found
        if found is None or not has_design(result):
            found, finer = None, self._without_a_design(problem, result)
        elif is_final:
            finer = self._finer(problem, result, found)
        result = result if found is None else found.attached(result)
        self._record(result)
        return result, found, finer

    def _solved(self, study: Study, problem: Problem, options: Options) -> Result:
        result = study.solve(problem, options)
        self._work += result.pde_solves, result.newton_iterations
        return result

    def _believed(self, found: Estimate | None, problem: Problem) -> Estimate | None:
        """An error that falls faster than refining can explain is luck."""
        before = self._rows[-1].discretization_error if self._rows else None
        if found is None or before is None or math.isinf(before):
            return found
        fall = _STEEPEST[can_bisect(problem.mesh)]
        return replace(found, least=max(found.least, min(before, 1.0) / fall * found.improvement))

    def _without_a_design(self, problem: Problem, result: Result) -> RefinedMesh | str:
        """Limits that a mesh cannot meet, a finer one may."""
        before, self._violation = self._violation, result.limit_violation or math.inf
        if result.status != "infeasible":
            return "its solve did not converge"
        if not self._violation < before / 2:
            return "refining does not help to keep the limits"
        if result.cells << problem.mesh.topology.dim > self._most:
            return self._no_room
        return halved(parts_of(problem).discretization.grouped)

    @property
    def _no_room(self) -> str:
        return f"max_cells = {self._most:,} was reached"

    def _finer(self, problem: Problem, result: Result, found: Estimate) -> RefinedMesh | str:
        error, gap, accuracy = min(found.error(result), 1e3), result.gap or 0.0, self._accuracy
        if max(error, gap) <= accuracy:
            return ""
        if found.doubt == BROKEN and [r.discretization_error for r in self._rows[-1:]] == [
            math.inf
        ]:
            return "refining does not help to keep the limits"
        # Only rounding's part of a gap falls with the cells' size.
        if result.relaxed_control is None or self._is_stalled(result):
            gap = 0.0
        if max(error, gap) <= accuracy:
            return "refining does not narrow the gap"
        gap *= gap > max(accuracy, error / 2)
        errors = error * (error > accuracy) * found.cells + min(gap, 1.0) * found.rounding
        if self._is_misled(error):
            errors += error / result.cells
        grouped, share = parts_of(problem).discretization.grouped, _AIM * accuracy / max(error, gap)
        finer = adapted(grouped, errors + 1e-9 * found.cells, share, self._most)
        return finer or self._no_room

    def _is_misled(self, error: float) -> bool:
        """Whether the last refinement has missed its mark, so that all cells should share in it."""
        before = self._rows[-1].discretization_error if self._rows else None
        return before is not None and error > _MISSED * before > _MISSED * self._accuracy

    def _is_stalled(self, result: Result) -> bool:
        rows = [row for row in self._rows if _STALL[0] * row.cells <= result.cells]
        is_resolved = bool(rows) and (rows[-1].discretization_error or 0.0) <= self._accuracy
        return is_resolved and (result.gap or 0.0) > _STALL[1] * (rows[-1].gap or 0.0)

    def _on(self, mesh: GroupedMesh, start: Start) -> Problem:
        actuators = parts_of(self.first).spec.actuators
        if actuators is None:
            return moved(self.first, mesh)
        focused = FocusedActuators(**vars(actuators), near=start.places)
        return moved(self.first, mesh, actuators=focused)

    @property
    def _seconds(self) -> float:
        return self.first.mesh.comm.bcast(time.perf_counter() - self._started)

    def _record(self, result: Result) -> None:
        own = {"level": len(self._rows), "seconds": self._earlier + self._seconds}
        own["pde_solves"] = int(self._work[0])
        names = LevelRow.__dataclass_fields__
        self._rows.append(row := LevelRow(**{n: getattr(result, n, None) for n in names} | own))  # type: ignore[arg-type]
        _LOGGER.info(row)

    def _ended(self, result: Result, why: str, *, is_cut: bool = False) -> Result:
        given, stated = plain(parts_of(self.first).spec.arguments), dict(result.problem)
        stated |= {key: given[key] for key in given if key not in ("beta", "actuators")}
        if given["actuators"] is not None:
            stated["actuators"] = given["actuators"] | {"count": stated["actuators"]["count"]}
        is_uniform = len(self._rows) > 1 and not can_bisect(self.first.mesh)
        pde_solves, newton_iterations = self._work.tolist()
        return replace(
            result,
            status="not_converged" if is_cut else result.status,
            message=verdict.on_accuracy(result, self._accuracy, why, is_cut=is_cut),
            notes=(*result.notes, *[_UNIFORM] * is_uniform),
            levels=tuple(self._rows),
            problem=stated,
            seconds=self._earlier + self._seconds,
            pde_solves=pde_solves,
            newton_iterations=newton_iterations,
        )


def _is_done(trial: Result, gap: float, is_counted: bool) -> bool:
    """Whether a full solve would add nothing."""
    if is_counted or trial.status != "optimal":
        return False
    return (trial.gap or 0.0) <= gap and (trial.cost_gap or 0.0) <= max(verdict.COST_GAP, gap)


def _carried(start: Start, mesh: RefinedMesh) -> Start:
    coarse = start.control.function_space
    fine = dolfinx.fem.functionspace(mesh.mesh, coarse.ufl_element())
    transfer = mesh.lineage.transfer(coarse, fine)

    def up(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
        return nodes.function(fine, "start", transfer.up(function.x.array[: nodes.owned(coarse)]))

    relaxed = start.control if start.relaxed is None else start.relaxed
    return Start(up(start.control), up(relaxed), start.actuators)
