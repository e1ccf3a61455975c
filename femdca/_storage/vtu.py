"""The solution file: one VTU file with raw appended arrays, whatever the number of ranks."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function

from femdca._arrays import Floats
from femdca._mesh.vtk_grid import Layout, VtkGrid, share_of
from femdca._parallel import preceding
from femdca._storage import blocks

_DATA_START = '<AppendedData encoding="raw">\n_'
_LAGRANGE_HEXAHEDRON = 72
_USUAL_HEADER, _LONGEST_HEADER = 20_000, 10_000_000  # bytes; each case adds some fields


def write_functions(path: Path, functions: Mapping[str, Function]) -> None:
    """With the control's support beside them, which ParaView cannot find for itself."""
    share = share_of(functions)
    share.values["support"] = (share.values["control"] != 0) * 1.0
    share.layout.degrees["support"] = share.layout.degrees["control"]
    write(functions["control"].function_space.mesh.comm, path, share)


def fields(stored: VtkGrid) -> dict[str, Floats]:
    """Those that `write_functions` was given."""
    return {name: values for name, values in stored.values.items() if name != "support"}


def write(comm: MPI.Comm, path: Path, share: VtkGrid) -> None:
    layout, (cells, width) = share.layout, share.cells.shape
    totals = comm.allreduce(np.array([len(share.points), cells]))
    first = preceding(comm, cells)
    kind = np.int32 if totals[1] * width < 2**31 else np.int64
    arrays = {
        "Points": share.points,
        "connectivity": share.cells,
        "offsets": np.arange(first + 1, first + cells + 1, dtype=kind) * width,
        "types": np.full(cells, layout.vtk_type, dtype=np.uint8),
    } | share.values
    # Version 2.2 changed the node order of one cell type; older readers know only 1.0.
    version = "2.2" if layout.vtk_type == _LAGRANGE_HEXAHEDRON else "1.0"

    def header(offsets: list[int]) -> str:
        places = dict(zip(arrays, offsets, strict=True))

        def section(tag: str, names: list[str]) -> str:
            shown = ' Scalars="control"' if "control" in names else ""
            rows = [
                f'<DataArray type="{arrays[name].dtype.name.title().replace("Ui", "UI")}" '
                f'Name="{name}" format="appended" offset="{places[name]}"'
                + (' NumberOfComponents="3"/>' if name == "Points" else "/>")
                for name in names
            ]
            return "\n".join([f"<{tag}{shown}>", *rows, f"</{tag}>"])

        return "\n".join(
            [
                '<?xml version="1.0"?>',
                f"<!-- femdca {json.dumps(asdict(layout))} -->",
                f'<VTKFile type="UnstructuredGrid" version="{version}" byte_order="LittleEndian" '
                'header_type="UInt64">',
                "<UnstructuredGrid>",
                f'<Piece NumberOfPoints="{totals[0]}" NumberOfCells="{totals[1]}">',
                section("Points", ["Points"]),
                section("Cells", ["connectivity", "offsets", "types"]),
                section("PointData", [name for name in share.values if layout.degrees[name]]),
                section("CellData", [name for name in share.values if not layout.degrees[name]]),
                f"</Piece>\n</UnstructuredGrid>\n{_DATA_START}",
            ]
        )

    blocks.write(comm, path, list(arrays.values()), header, "\n</AppendedData>\n</VTKFile>\n")


def read(path: Path) -> VtkGrid:
    """Map a file that `write` made; ValueError if it is another or is damaged."""
    with path.open("rb") as file:
        head, found, _ = file.read(_USUAL_HEADER).partition(_DATA_START.encode())
        if not found:
            head, found, _ = (head + file.read(_LONGEST_HEADER)).partition(_DATA_START.encode())
    comment = re.search(rb"<!-- femdca (.*) -->", head)
    if not (found and comment):
        raise ValueError("its header is not femdca's")
    layout = Layout(**json.loads(comment[1]))
    listed = re.findall(
        r'type="(\w+)" Name="([^"]+)" format="appended" offset="(\d+)"', head.decode()
    )
    listed.sort(key=lambda entry: int(entry[2]))
    mapped = blocks.read(path, len(head) + len(found), [kind.lower() for kind, _, _ in listed])
    arrays = {name: array for (_, name, _), array in zip(listed, mapped, strict=True)}
    points = arrays["Points"].reshape(-1, 3)
    cells = arrays["connectivity"].reshape(len(arrays["types"]), -1)
    if cells.min() < 0 or cells.max() >= len(points):
        raise ValueError("its cells name points that it lacks")
    return VtkGrid(layout, points, cells, {name: arrays[name] for name in layout.degrees})
