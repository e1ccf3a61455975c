"""Salome's MED files. Each element has a family, and each family lists the groups that it is in.

meshio would keep the families, and lose the groups.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError
from femdca._readers.cell_kinds import POINT, Kind
from femdca._readers.formats import hdf
from femdca._readers.formats.vtk_cells import vtk_block
from femdca._readers.raw_mesh import Block, Label, RawMesh, Unreadable
from femdca._readers.text import decode

_SHAPES = {
    "point": "PO1",
    "interval": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quadrilateral": "QU4 QU8 QU9",
    "tetrahedron": "TE4 T10",
    "pyramid": "PY5 P13",
    "prism": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPE_OF = {name: shape for shape, names in _SHAPES.items() for name in names.split()}
# MED's cells are mirror images of VTK's, which does no harm. These differ further.
_TO_VTK = {"TR7": [*range(6)], "H27": [*range(20), 24, 22, 21, 23, 20, 25, 26]}
_NAME_LENGTH = 80


def parse_med(file: Any) -> RawMesh:
    names = list(file["ENS_MAA"])
    if len(names) != 1:
        raise InputError(f"it holds {len(names)} meshes ({', '.join(names)}). Export one alone.")
    mesh = file["ENS_MAA"][names[0]]
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise Unreadable("MED's structured grids and polar coordinates are not read")
    # From MED 3 on, the arrays lie under a time step and the families apart from the mesh.
    step = mesh if "NOE" in mesh else next(iter(mesh.values()))
    families = _families(mesh.get("FAS") or file.get(f"FAS/{names[0]}") or {})
    points = _table(step["NOE/COO"])
    everywhere = np.arange(len(points))[:, None]
    blocks = [Block(POINT, everywhere, _groups(step["NOE"], families))]
    for name, elements in step.get("MAI", {}).items():
        if name in _SHAPE_OF:
            nodes = _table(elements["NOD"])[:, _TO_VTK.get(name, slice(None))] - 1
            blocks.append(vtk_block(_SHAPE_OF[name], nodes))
            blocks[-1].groups = _groups(elements, families)
        elif name in ("POG", "PO2", "POE"):
            shape = "polyhedron" if name == "POE" else "polygon"
            blocks.append(Block(Kind(shape), np.zeros((1, 1), dtype=np.int64)))
    return RawMesh(points, blocks)


def _table(dataset: Any) -> np.ndarray:
    """MED stores one column after the other."""
    return np.ascontiguousarray(hdf.values(dataset).reshape(-1, int(dataset.attrs["NBR"])).T)


def _families(root: Any) -> dict[str, list[int]]:
    """By the name of a group. Those of nodes are above zero, and those of elements below."""
    families = defaultdict(list)
    for kind in ("NOEUD", "ELEME"):
        for family in root.get(kind, {}).values():
            names = np.asarray(family["GRO/NOM"][()]).tobytes() if "GRO" in family else b""
            for start in range(0, len(names), _NAME_LENGTH):
                name = names[start : start + _NAME_LENGTH].partition(b"\0")[0]
                families[decode(name).strip()].append(int(family.attrs["NUM"]))
    return families


def _groups(entities: Any, families: dict[str, list[int]]) -> dict[Label, Indices]:
    if "FAM" not in entities:
        return {}
    numbers = hdf.values(entities["FAM"])
    found = {name: np.flatnonzero(np.isin(numbers, own)) for name, own in families.items() if name}
    return {Label(name, None): rows for name, rows in found.items() if len(rows)}
