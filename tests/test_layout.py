"""Imports run one way, and importing femdca loads nothing heavy."""

import ast

import launch
import pytest

ABOVE_ALL = {"_cli", "_api"}
FORBIDDEN = {
    "_cli": set(),
    "_api": {"_cli"},
    "_files": ABOVE_ALL | {"_pictures"},
    "_pictures": ABOVE_ALL | {"_files"},
    "_core": ABOVE_ALL | {"_files", "_pictures"},
    "_solvers": ABOVE_ALL | {"_files", "_pictures", "_core", "_fem", "dolfinx", "ufl", "petsc4py"},
    "_fem": ABOVE_ALL | {"_files", "_pictures", "_core", "_solvers", "_penalties"},
}
FORBIDDEN["_penalties"] = FORBIDDEN["_solvers"] | {"_solvers", "_parallel", "mpi4py"}


def _imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield (prefix + alias.name).removeprefix("femdca.").split(".")[0]


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_one_way(layer):
    package = launch.ROOT / "femdca"
    files = [*package.glob(f"{layer}/**/*.py"), *package.glob(f"{layer}.py")]
    assert files
    for path in files:
        assert not FORBIDDEN[layer] & set(_imported(path)), path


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
