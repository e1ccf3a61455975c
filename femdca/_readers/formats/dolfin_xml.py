"""The XML meshes of legacy DOLFIN, with the markers of their <domains>."""

from xml.etree.ElementTree import Element

import numpy as np

from femdca._errors import InputError
from femdca._readers.cell_kinds import POINT, SHAPES, Kind
from femdca._readers.formats.numbers import parse_numbers
from femdca._readers.formats.xml_tree import child, parse_xml
from femdca._readers.raw_mesh import Block, Damaged, Numbering, RawMesh, numbered_groups


def parse_dolfin_xml(data: bytes) -> RawMesh:
    mesh = parse_xml(data).find("mesh")
    if mesh is None:
        raise InputError("this DOLFIN XML file holds no <mesh>. Give the file that has the cells.")
    if mesh.get("celltype") not in SHAPES:
        raise Damaged(f"the cell type '{mesh.get('celltype')}' is unknown")
    kind = Kind(mesh.attrib["celltype"])
    vertices, cells = child(mesh, "vertices"), child(mesh, "cells")
    points = _table(vertices, list("xyz"[: int(mesh.attrib["dim"])]), float)
    numbering = Numbering(_table(vertices, ["index"], int).ravel())
    ids = _table(cells, [f"v{i}" for i in range(kind.vertex_count)], int)
    blocks = [Block(kind, numbering[ids])]
    for markers in mesh.findall("domains/mesh_value_collection"):
        cell, entity, value = _table(markers, ["cell_index", "local_entity", "value"], int).T
        marked = ids[Numbering(_table(cells, ["index"], int).ravel(), "cell")[cell]]
        dim = int(markers.attrib["dim"])
        if dim < kind.dim:
            # DOLFIN numbers a simplex's entities after sorting its vertices.
            marked = np.sort(marked, axis=1) if kind.is_simplex else marked
            marked = np.take_along_axis(marked, _local_entities(kind, dim)[entity], axis=1)
        shape = ("interval", "triangle" if kind.is_simplex else "quadrilateral", kind.shape)
        marked_kind = Kind(shape[dim - 1]) if dim else POINT
        blocks.append(Block(marked_kind, numbering[marked], numbered_groups(value)))
    return RawMesh(points, blocks)


def _local_entities(kind: Kind, dim: int) -> np.ndarray:
    if kind.is_simplex or dim == 0:
        return kind.entities(dim)
    raise InputError("markers on the facets of such cells are not read. Convert it to XDMF.")


def _table(parent: Element, keys: list[str], dtype: type) -> np.ndarray:
    if len(parent) != int(parent.get("size", len(parent))):
        raise Damaged(f"<{parent.tag}> announces {parent.get('size')} entries, not {len(parent)}")
    text = " ".join([row.attrib[key] for row in parent for key in keys])
    return parse_numbers(text, dtype).reshape(len(parent), len(keys))
