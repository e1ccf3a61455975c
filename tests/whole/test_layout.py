"""Imports run one way, rooms keep to themselves, and importing femdca loads nothing heavy."""

import ast
import re

import launch
import pytest

PACKAGE = launch.ROOT / "femdca"
FILES = sorted(PACKAGE.rglob("*.py"))
# From the top down, as in docs/architecture.md.
ROOMS = [
    *["_cli", "_api", "_studies", "_results", "_storage", "_pictures", "_problem"],
    *["_solvers", "_placement", "_model", "_assembly", "_refinement", "_statement", "_readers"],
    *["_mesh", "_linalg", "_penalties"],
]
FINITE_ELEMENTS = {"_assembly", "_refinement", "_statement", "_mesh", "dolfinx", "ufl"}
FORBIDDEN = {room: set(ROOMS[:place]) for place, room in enumerate(ROOMS)}
FORBIDDEN["_storage"] |= {"_pictures"}
FORBIDDEN["_solvers"] |= FINITE_ELEMENTS | {"_linalg", "petsc4py"}
FORBIDDEN["_placement"] |= FINITE_ELEMENTS | {"_model", "_parallel", "mpi4py", "petsc4py"}
FORBIDDEN["_model"] |= FINITE_ELEMENTS | {"_penalties"}
FORBIDDEN["_linalg"] |= FINITE_ELEMENTS | {"_penalties"}
FORBIDDEN["_penalties"] |= FINITE_ELEMENTS | {"_parallel", "mpi4py", "petsc4py"}


def _imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield (prefix + alias.name).removeprefix("femdca.").split(".")


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_one_way(layer):
    files = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for path in files:
        assert not FORBIDDEN[layer] & {parts[0] for parts in _imported(path)}, path


def test_every_room_is_listed():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*ROOMS} - {"_api"}


def test_the_solvers_know_only_the_seams():
    wanted = {("_model", "seams"), ("_model", "constraints"), ("_model", "restricted")}
    wanted |= {("_model", "rows"), ("_model", "tangent_rows"), ("_model", "joined")}
    wanted |= {("_penalties", "penalty"), ("_penalties", "convex")}
    found = {
        tuple(parts[:2]) for path in PACKAGE.glob("_solvers/*.py") for parts in _imported(path)
    }
    assert {pair for pair in found if pair[0] in ("_model", "_penalties")} == wanted
    wanted |= {("_model", "responses"), ("_model", "case_responses"), ("_model", "all_states")}
    wanted |= {("_penalties", "scheduled"), ("_penalties", "power_law")}
    inner = PACKAGE.glob("_solvers/*/*.py")
    found = {tuple(parts[:2]) for path in inner for parts in _imported(path)}
    assert {pair for pair in found if pair[0] in ("_model", "_penalties")} <= wanted


def test_no_module_reads_anothers_private_members():
    for path in (path for path in FILES if path.name != "internals.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {"_replace", "_exit"}  # a named tuple's and that of os, which are public
        own |= {node.id for node in nodes if isinstance(node, ast.Name)}
        used = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in used if getattr(node.value, "id", "") == "self"}
        names = {node.attr for node in used} | {p[-1] for p in _imported(path) if len(p) > 1}
        assert not {name for name in names - own if re.match("_[^_]", name)}, path


def test_dolfinxs_compiled_layer_is_used_in_one_module():
    users = [
        path.name for path in FILES if re.search(r"dolfinx\.cpp|_cpp_object", path.read_text())
    ]
    assert users == ["internals.py"]


def test_a_solve_loads_no_plotting_or_file_library():
    source = """
    import json, sys
    import femdca._cli.main
    from problems import named
    femdca.solve(named("waves", 4))
    heavy = {"matplotlib", "pyvista", "vtkmodules", "h5py", "rich"}
    print(json.dumps(sorted(heavy & set(sys.modules))))
    """
    assert launch.script(source) == []
