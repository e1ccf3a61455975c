"""One solve as the user asked for it: plain, with an estimate, or to an accuracy."""

import time
from dataclasses import replace

from femdca._errors import FemdcaError
from femdca._problem.problem import Problem, parts_of
from femdca._results.result import Result
from femdca._results.rows import has_design
from femdca._storage.mesh_checkpoint import MeshCheckpoint
from femdca._studies.accuracy.adaptation import Adaptation
from femdca._studies.accuracy.estimate import estimate, require_room
from femdca._studies.options import Options
from femdca._studies.study import Study


def solved(study: Study, problem: Problem, options: Options) -> Result:
    spec = parts_of(problem).spec
    options.require_suited(spec.arguments)
    if options.estimate or spec.accuracy is not None:
        require_room(problem.mesh, "estimate" if spec.accuracy is None else "accuracy")
    if spec.accuracy is not None:
        checkpoint = MeshCheckpoint(study.checkpoints.place) if study.checkpoints else None
        result = (adaptation := Adaptation(problem, options, checkpoint)).result()
        study.interrupted = adaptation.interrupted
        return result
    result = study.solve(problem, options)
    if not options.estimate:
        return result
    started, why = time.perf_counter(), "the solve has not found a design"
    if has_design(result):
        try:
            if (found := estimate(study, problem, options, result)) is not None:
                seconds = result.seconds + problem.mesh.comm.bcast(time.perf_counter() - started)
                return replace(found.attached(result), seconds=seconds)
            why = str(study.halted)
        except FemdcaError as error:
            why = f"the halved mesh failed ({str(error).rstrip('.')})"
    note = f"The discretisation error was not estimated, because {why}."
    return replace(result, notes=(*result.notes, note))
