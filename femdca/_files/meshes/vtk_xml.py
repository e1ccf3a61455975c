"""VTK's XML files: .vtu, .vtp, the structured kinds, and .pvtu and .pvd, which list others.

meshio reads only .vtu, and the VTK library prints its errors and returns what it has.
"""

import math
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femdca._errors import InputError
from femdca._files.meshes import vtk_cells
from femdca._files.meshes.numbers import parse_numbers, whole
from femdca._files.meshes.raw import Damaged, RawMesh, joined
from femdca._files.meshes.size import check_grid
from femdca._files.meshes.vtk_arrays import ArrayReader
from femdca._files.meshes.xml_tree import child

_POLYDATA = {
    "Verts": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}


def parse_vtk_xml(data: bytes, folder: Path, parse_linked: Callable[[Path], RawMesh]) -> RawMesh:
    reader = ArrayReader(data)
    kind = reader.root.attrib["type"]
    dataset = child(reader.root, kind)
    if kind == "Collection":
        entries = dataset.findall("DataSet")
        times = list(dict.fromkeys(entry.get("timestep") for entry in entries))
        files = [entry.attrib["file"] for entry in entries if entry.get("timestep") == times[0]]
        raw = joined([parse_linked(folder / file) for file in files])
        if len(times) > 1:
            raw.steps = dict.fromkeys(raw.field_names, len(times))
        return raw
    pieces = dataset.findall("Piece")
    if kind.startswith("P") and kind != "PolyData":
        return joined([parse_linked(folder / piece.attrib["Source"]) for piece in pieces])
    if not pieces:
        raise InputError(f"it is a {kind} with no cells of its own. Save it as one .vtu file.")
    return joined([_piece(reader, dataset, piece) for piece in pieces])


def _piece(reader: ArrayReader, dataset: Element, piece: Element) -> RawMesh:
    cell_data = reader.named(piece.find("CellData"))
    if dataset.tag in ("UnstructuredGrid", "PolyData"):
        points = reader.read(child(piece, "Points/DataArray"))
        if len(points) != int(piece.attrib["NumberOfPoints"]):
            raise Damaged(f"{piece.get('NumberOfPoints')} points are announced, not {len(points)}")
        lists = _cell_lists(reader, piece)
        version = tuple(map(int, reader.root.get("version", "0.1").split(".")))
        raw = vtk_cells.unstructured(points, *lists, cell_data, old_hexahedra=version < (2, 1))
    else:
        raw = _grid(reader, dataset, piece, cell_data)
    raw.point_data = reader.named(piece.find("PointData"))
    return raw


def _cell_lists(reader: ArrayReader, piece: Element) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    parts = []
    for tag, number in {"Cells": 0, **_POLYDATA}.items():
        if count := int(piece.get(f"NumberOf{tag}", 0)):
            arrays = reader.named(child(piece, tag))
            offsets = np.append(0, whole(arrays["offsets"]))
            if len(offsets) != count + 1:
                raise Damaged(f"{count:,} cells are announced, not {len(offsets) - 1:,}")
            nodes = whole(arrays["connectivity"]).ravel()
            if tag == "Cells":
                return whole(arrays["types"]).ravel(), offsets, nodes
            parts.append((number, offsets, nodes))
    return vtk_cells.polydata_lists(parts)


def _grid(
    reader: ArrayReader, dataset: Element, piece: Element, cell_data: dict[str, np.ndarray]
) -> RawMesh:
    extent = parse_numbers(piece.attrib["Extent"], int).reshape(3, 2).tolist()
    counts = [last - first + 1 for first, last in extent]
    check_grid(math.prod(counts))
    if dataset.tag == "StructuredGrid":
        points = reader.read(child(piece, "Points/DataArray"))
    elif dataset.tag == "RectilinearGrid":
        axes = piece.findall("Coordinates/DataArray")
        points = vtk_cells.grid_points([reader.read(axis).ravel() for axis in axes])
    else:
        steps = vtk_cells.grid_points([np.arange(first, last + 1.0) for first, last in extent])
        direction = parse_numbers(dataset.get("Direction", "1 0 0 0 1 0 0 0 1")).reshape(3, 3)
        origin, spacing = (parse_numbers(dataset.attrib[key]) for key in ("Origin", "Spacing"))
        points = origin + (steps * spacing) @ direction.T
    return vtk_cells.structured(points, counts, cell_data)
