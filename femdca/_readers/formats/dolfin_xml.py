"""The XML meshes of legacy DOLFIN, with the markers of their <domains> and of their side files."""

from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femdca._arrays import Indices
from femdca._errors import InputError
from femdca._mesh.rows import distinct, row_keys
from femdca._readers.cell_kinds import SHAPES, Kind
from femdca._readers.formats.numbers import parse_numbers, whole
from femdca._readers.formats.xml_tree import child, parse_xml
from femdca._readers.raw_mesh import (
    Block,
    Damaged,
    Label,
    Numbering,
    RawMesh,
    Unreadable,
    numbered_groups,
)

_UNMARKED = 2**31 - 1  # and above: DOLFIN fills gaps with the type's largest value


def parse_dolfin_xml(data: bytes, mesh: RawMesh | None) -> RawMesh:
    """`mesh` is the one that a file of markers alone belongs to."""
    root = parse_xml(data)
    if (own := root.find("mesh")) is not None:
        return _mesh(own)
    if mesh is None:
        raise InputError("this DOLFIN XML file holds no <mesh>. Give the file that has the cells.")
    return RawMesh(mesh.points, [_side_markers(root, mesh)])


def add_side_files(raw: RawMesh, path: Path, parse: Callable[[Path], RawMesh]) -> None:
    """Add the groups of the files that dolfin-convert writes beside a mesh."""
    stem = path.name.removesuffix(".gz").removesuffix(".xml")
    for part in ("physical", "facet"):
        files = (path.with_name(f"{stem}_{part}_region.xml{end}") for end in ("", ".gz"))
        if (file := next(filter(Path.is_file, files), None)) is not None:
            try:
                raw.blocks += parse(file).blocks
            except InputError as error:
                raw.notes.append(f"The groups of a file beside the mesh are left out: {error}")


def _mesh(mesh: Element) -> RawMesh:
    if mesh.get("celltype") not in SHAPES:
        raise Unreadable(f"the cell type '{mesh.get('celltype')}' is unknown")
    kind = Kind(mesh.attrib["celltype"])
    vertices, cells = child(mesh, "vertices"), child(mesh, "cells")
    points = _table(vertices, list("xyz"[: int(mesh.attrib["dim"])]), float)
    ids = _table(vertices, ["index"], int).ravel()
    # Markers count vertices and cells by their indices.
    points, numbering = points[np.argsort(ids)], Numbering(np.sort(ids))
    table = _table(cells, ["index", *(f"v{i}" for i in range(kind.vertex_count))], int)
    table = table[np.argsort(table[:, 0], kind="stable")]
    blocks = [Block(kind, numbering[table[:, 1:]])]
    for markers in mesh.findall("domains/mesh_value_collection"):
        blocks.append(_collected(markers, blocks[0], Numbering(table[:, 0], "cell")))
    return RawMesh(points, blocks)


def _side_markers(root: Element, mesh: RawMesh) -> Block:
    cells = mesh.cell_blocks[0]
    if (markers := root.find(".//mesh_value_collection")) is not None:
        block = _collected(markers, cells, Numbering(np.arange(len(cells.nodes)), "cell"))
    else:
        function = root.find("meshfunction")
        block = _listed(child(root, "mesh_function") if function is None else function, mesh)
    if block.kind.dim < cells.kind.dim:
        block.groups.pop(Label(None, 0), None)
    is_marked = np.zeros(len(block.nodes), dtype=bool)
    for rows in block.groups.values():
        is_marked[rows] = True
    return block.rows(is_marked)


def _collected(markers: Element, cells: Block, numbering: Numbering) -> Block:
    """Entities that are named by a cell and their place in it."""
    table, dim = _table(markers, ["cell_index", "local_entity", "value"], float), _dim(markers)
    entities = _entities(cells, dim)[numbering[whole(table[:, 0])], whole(table[:, 1])]
    return _marked(cells.kind, dim, entities, table[:, 2])


def _listed(function: Element, mesh: RawMesh) -> Block:
    """Entities that are named by their number in DOLFIN, which its releases gave in two ways."""
    cells, dim = mesh.cell_blocks[0], _dim(function)
    index, values = _table(function, ["index", "value"], float).T
    values, entities = values[np.argsort(index)], _entities(cells, dim)
    listed = entities.reshape(-1, entities.shape[2])
    keys = np.arange(len(listed)) if dim == cells.kind.dim else row_keys(listed)
    by_appearance, entity = distinct(keys)
    if len(values) != len(by_appearance):
        raise InputError(
            f"it has {len(values):,} values, and the mesh has {len(by_appearance):,} entities of "
            "that dimension. Convert both files from the same mesh."
        )
    by_vertices = by_appearance[np.argsort(keys[by_appearance])]
    if dim in (0, cells.kind.dim):
        return _marked(cells.kind, dim, listed[by_vertices], values)
    # The right way puts the marks on the boundary, or between regions.
    regions = np.repeat(_regions(mesh), entities.shape[1])
    sides = np.bincount(entity)
    is_border = (sides == 1) | (np.bincount(entity, regions) != sides * regions[by_appearance])
    kinds, counts = np.unique(values, return_counts=True)
    is_marked = values != (0 if 0 in kinds else kinds[counts.argmax()])
    orders = by_vertices, by_appearance
    hits = [np.count_nonzero(is_border[entity[order[is_marked]]]) for order in orders]
    if hits[0] == hits[1]:
        is_clear = np.array_equal(*(values[np.argsort(order)] for order in orders))
    else:
        is_clear = 2 * max(hits) >= is_marked.sum()
    if not is_clear:
        raise InputError(
            "it does not say how its entities are numbered, and its marks do not show it. Use the "
            "Gmsh file, or read it in DOLFIN and write it again with File(...) << markers."
        )
    return _marked(cells.kind, dim, listed[orders[int(np.argmax(hits))]], values)


def _regions(mesh: RawMesh) -> Indices:
    """A number for each cell, which tells its groups apart."""
    cells, *marked = mesh.cell_blocks
    rows = [np.sort(block.nodes, axis=1) for block in (cells, *marked)]
    keys = np.split(row_keys(np.concatenate(rows)), np.cumsum([len(each) for each in rows]))
    regions = np.zeros(len(cells.nodes), dtype=np.int64)
    for block, own in zip(marked, keys[1:], strict=False):
        for members in block.groups.values():
            regions[np.isin(keys[0], own[members])] = regions.max() + 1
    return regions


def _dim(markers: Element) -> int:
    return int(markers.attrib["dim"])


def _entities(cells: Block, dim: int) -> Indices:
    """By cell and place in it. DOLFIN numbers a simplex's entities after sorting its vertices."""
    kind, corners = cells.kind, cells.nodes[:, : cells.kind.vertex_count]
    if dim == kind.dim:
        return corners[:, None]
    if not (kind.is_simplex or dim == 0):
        raise InputError("markers on the facets of such cells are not read. Convert it to XDMF.")
    return (np.sort(corners, axis=1) if kind.is_simplex else corners)[:, kind.entities(dim)]


def _marked(kind: Kind, dim: int, nodes: Indices, values: np.ndarray) -> Block:
    kept = values < _UNMARKED
    groups = numbered_groups(whole(values[kept]))
    return Block(kind.entity_kind(dim), nodes[kept], groups)


def _table(parent: Element, keys: list[str], dtype: type) -> np.ndarray:
    if len(parent) != int(parent.get("size", len(parent))):
        raise Damaged(f"<{parent.tag}> announces {parent.get('size')} entries, not {len(parent)}")
    text = " ".join([row.attrib[key] for row in parent for key in keys])
    return parse_numbers(text, dtype).reshape(len(parent), len(keys))
