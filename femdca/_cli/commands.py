"""What each command does. Each returns its exit status."""

import importlib
import re
import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca import _api, _checks, _stack
from femdca._cli import console, examples, launcher
from femdca._cli.common import (
    BAD_INPUT,
    DONE,
    NOT_CONVERGED,
    optionally,
    read_problem,
    require_writable,
)
from femdca._cli.problem_file import ProblemFile
from femdca._cli.signals import impatient, stop_requests
from femdca._errors import InputError
from femdca._linalg.options import has_package
from femdca._parallel import count, on_root
from femdca._pictures import catalogue
from femdca._readers import meshes
from femdca._results.result import Result, load, subject_of
from femdca._results.rows import has_design, misses
from femdca._storage import checkpoint_place, folder, result_folder, series
from femdca._studies import evaluation
from femdca._studies.options import Options

_SOLVED = ("optimal", "stationary")
_WORLD = MPI.COMM_WORLD
_LIBRARIES = {"pyvista": "pictures", "h5py": "HDF5 files", "scipy": "data files and counts"}
_PACKAGES = "mumps", "superlu_dist", "hypre"


def solve(arguments: Namespace) -> int:
    source, options = read_problem(arguments)
    source.require_cost()
    out = arguments.out or Path(f"{arguments.problem.stem}-result")
    Options(**options).require_suited(source.keys)
    saved = out / checkpoint_place.NAME
    require_writable(out, [*result_folder.FILES, checkpoint_place.NAME])
    if "time" in source.tables:
        require_writable(out, on_root(_WORLD, lambda: series.stored_files(out)))
    _checks.number(arguments.checkpoint_interval, "--checkpoint-interval", least=0, infinite=True)
    if arguments.resume and on_root(_WORLD, lambda: _is_finished(source, out)):
        return DONE
    earlier = None
    if arguments.resume and on_root(_WORLD, lambda: _has_only_result(source, out)):
        options["start"] = earlier = load(out)
    with stop_requests() as stop:
        try:
            if not on_root(_WORLD, saved.exists):
                # Marks that a run has begun, so that it can be resumed however early it dies.
                checkpoint_place.write_blank(_WORLD, saved)
            with console.progress("Setting up") as show:
                with impatient(NOT_CONVERGED):
                    problem = source.problem()
                if count(_WORLD, stop()):
                    console.warn("interrupted before the solve began; nothing was changed.")
                    return NOT_CONVERGED
                result = _api.solve(
                    problem,
                    **options,
                    progress=show,
                    stop=stop,
                    checkpoint=saved,
                    checkpoint_interval=arguments.checkpoint_interval,
                    resume=arguments.resume,
                )
            if earlier and result.status == "not_converged" and result.cells < earlier.cells:
                console.say(f"The run was cut off on a coarser mesh, so '{out}' stays as it is.")
                on_root(_WORLD, lambda: saved.unlink(missing_ok=True))
                return NOT_CONVERGED
            result = replace(result, problem=result.problem | {"file": source.described()})
            del problem  # its matrices are not needed for writing
            console.report(result)
            result.save(out)
        finally:
            if _WORLD.rank == 0:
                checkpoint_place.remove_if_blank(saved)
        is_short = has_design(result) and misses(result, result.problem["accuracy"])
        finished, hurried = result.status != "not_converged" and not is_short, count(_WORLD, stop())
    on_root(_WORLD, lambda: saved.unlink(missing_ok=True) if finished else None)
    if not (arguments.no_plot or hurried):
        optionally(lambda: _draw_usual(result, out))
    resumable = not finished and on_root(_WORLD, saved.exists)
    console.say(f"{'result':<12} {out}" + ("  (--resume goes on from here)" if resumable else ""))
    for line in (*result.notes, result.message):
        console.say(line)
    return DONE if result.status in _SOLVED else NOT_CONVERGED


def evaluate(arguments: Namespace) -> int:
    source, options = read_problem(arguments)
    out, design = arguments.out or Path(f"{arguments.problem.stem}-evaluated"), arguments.design
    require_writable(out, result_folder.FILES)
    if design is not None and on_root(_WORLD, lambda: _is_within(design, out)):
        raise InputError(f"would replace the design '{design}'. Name another folder.", "--out")
    cost = source.tables["cost"]
    if "actuators" in source.tables and "rms_error" not in cost:
        source.tables["actuators"].setdefault("count", sys.maxsize)
    with console.progress("Setting up"), impatient(NOT_CONVERGED):
        problem = source.problem()
        if design is not None and not on_root(_WORLD, lambda: _is_path(design)):
            design = source.in_formula(design, "design")
        elif design is not None:
            design = Path(design)
        result = evaluation.evaluated(problem, design, replace(Options(**options), start=None))
    result = replace(result, problem=result.problem | {"file": source.described()})
    console.report(result)
    result.save(out)
    if not arguments.no_plot:
        optionally(lambda: _draw_usual(result, out))
    for line in (f"{'result':<12} {out}", *result.notes, result.message):
        console.say(line)
    return DONE


def _is_path(text: str) -> bool:
    """Or else it is a formula."""
    return bool(re.search(r"\.[A-Za-z]\w{1,5}$", text)) or (len(text) < 250 and Path(text).exists())


def _is_within(text: str, out: Path) -> bool:
    if not (_is_path(text) and (path := Path(text).resolve()).exists()):
        return False
    return path == out.resolve() or (
        path.parent == out.resolve() and path.name in result_folder.FILES
    )


def _draw_usual(result: Result, out: Path) -> None:
    _draw(result, out, catalogue.usual_kinds(subject_of(result)))
    _draw_cases(result, out, "png")


def _draw_cases(result: Result, out: Path, suffix: str) -> list[Path]:
    """An overview of each of the next few after the first."""
    pairs = zip(list(result.cases or ())[1:], catalogue.OF_CASES, strict=False)
    paths = {name: (out / file).with_suffix(f".{suffix}") for name, file in pairs}
    for name, path in paths.items():
        catalogue.draw(subject_of(result.case(name)), {"overview": path})
    return list(paths.values())


def _has_only_result(source: ProblemFile, out: Path) -> bool:
    """Of this problem, and no checkpoint that holds anything. Rank-local."""
    has_summary = folder.current(out, result_folder.SUMMARY).exists()
    if not (has_summary and checkpoint_place.is_blank(out / checkpoint_place.NAME)):
        return False
    stored = result_folder.read_summary(out).get("problem", {}).get("file", {})
    wanted = source.described()
    for tables in (stored, wanted):
        _withdrawn_settings(tables)
    return stored == wanted


def _is_finished(source: ProblemFile, out: Path) -> bool:
    """For --resume: whether the folder holds this very run's end. Rank-local."""
    if (out / checkpoint_place.NAME).exists():
        return False
    if folder.current(out, result_folder.SUMMARY).exists():
        summary, wanted = result_folder.read_summary(out), source.described()
        stored = summary.get("problem", {}).get("file", {})
        solvers = [_withdrawn_settings(each) for each in (stored, wanted)]
        if stored != wanted:
            raise InputError(
                f"'{out}' holds the finished result of another problem. Run without --resume to "
                "replace it.",
                "--resume",
            )
        if solvers[0] == solvers[1] and summary["status"] in _SOLVED:
            console.say(f"'{out}' is finished already; run without --resume to solve again.")
            console.say(summary["message"])
            return True
        return False  # it goes on from that design
    console.warn(f"'{out}' holds no checkpoint, so the run starts from the beginning.")
    return False


def _withdrawn_settings(tables: dict[str, Any]) -> dict[str, Any]:
    """Take out those that may change before a resume."""
    mesh = {key: tables.get("mesh", {}).pop(key, None) for key in ("accuracy", "max_cells")}
    return tables.pop("solver", {}) | {"max_iterations": None} | mesh


def _draw(result: Result, out: Path, kinds: Iterable[str], suffix: str = "png") -> list[Path]:
    files = {kind: out / catalogue.file_name(kind, suffix) for kind in kinds}
    on_root(_WORLD, lambda: folder.require_writable(out, [path.name for path in files.values()]))
    catalogue.draw(subject_of(result), files)
    return list(files.values())


def plot(arguments: Namespace) -> int:
    result = load(arguments.folder)
    catalogue.require_kinds(subject_of(result), arguments.kind or (), "--kind")
    if arguments.show:
        catalogue.draw(subject_of(result), dict.fromkeys(arguments.kind or ["overview"]))
        return DONE
    quick = [kind for kind in catalogue.kinds_for(subject_of(result)) if kind != "animation"]
    kinds = arguments.kind or sorted(quick, key=lambda kind: kind not in catalogue.CHARTS)
    paths = [*_draw(result, out := arguments.out or arguments.folder, kinds, arguments.format)]
    paths += _draw_cases(result, out, arguments.format) if "overview" in kinds else []
    for path in paths:
        console.say(str(path))
    return DONE


def mesh(arguments: Namespace) -> int:
    read = meshes.read_mesh(
        arguments.file, refine=arguments.refine, facets=arguments.facets, merge=arguments.merge
    )
    console.say(meshes.describe(read))
    return DONE


def init(arguments: Namespace) -> int:
    path, *others = on_root(_WORLD, lambda: examples.write(arguments.example, arguments.file))
    command = "python" if path.suffix == ".py" else "femdca solve"
    written = ", ".join(map(str, (path, *others)))
    console.say(
        f"Wrote {written}. {'Run' if arguments.example else 'Edit it, then run'}: {command} {path}"
    )
    return DONE


def info(_: Namespace) -> int:
    rows = _stack.versions() | {name: _version(name, use) for name, use in _LIBRARIES.items()}
    rows["petsc has"] = (
        ", ".join(filter(has_package, _PACKAGES)) or f"none of {', '.join(_PACKAGES)}"
    )
    fine, rows["mpirun"] = launcher.check()
    console.say("\n".join(f"{name:<9} {text}" for name, text in rows.items()))
    return DONE if fine else BAD_INPUT


def _version(name: str, use: str) -> str:
    try:
        return str(getattr(importlib.import_module(name), "__version__", "installed"))
    except Exception as error:  # one that was built for another NumPy may raise anything
        return f"is missing or broken, and needed for {use}: {error}. Run: pip install -U {name}"
