"""VTK's legacy and XML files. VTK reads them; here is what it does not check or does not follow."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from femdca._errors import InputError
from femdca._readers.formats import vtk_cells, vtk_process
from femdca._readers.formats.xml_tree import child, parse_xml, plain_xml
from femdca._readers.memory import check_grid
from femdca._readers.raw_mesh import Damaged, RawMesh, joined

_DATA_SETS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_FORTRAN_EXPONENT = rb"[dD](?<=[\d.][dD])(?=[-+]\d+(\s|$))", b"e"
# What people and their programs write in text files, and VTK's spelling of it.
_LEGACY_SPELLINGS = (
    (rb"\n[ \t\r]+(?=\n)", b"\n"),
    _FORTRAN_EXPONENT,
    (rb" float(?=( \d+)?[ \t\r]*\n)", b" double"),  # text may have more digits than it claims
    (rb"(\nSCALARS .*\n)(?!\s*(?i:LOOKUP_TABLE))", rb"\1LOOKUP_TABLE default\n"),
)


def parse_vtk_legacy(data: bytes) -> RawMesh:
    grid = re.search(rb"^[ \t]*DIMENSIONS((?: +\d+)+)", data[:100_000], re.I | re.M)
    size = math.prod(map(int, grid[1].split())) if grid else 0
    rest = data.lstrip().partition(b"\n")[2]
    if re.match(rb".*\n\s*ASCII", rest, re.IGNORECASE):
        rest = rest.rstrip(b"\x1a") + b"\n"
        for pattern, replacement in _LEGACY_SPELLINGS:
            rest = re.sub(pattern, replacement, rest)
    # The version tells VTK how the cells are listed, and files may claim any.
    version = b"5.1" if re.search(rb"\nOFFSETS \w+\s", rest) else b"4.2"
    return _mesh(b"# vtk DataFile Version %b\n%b" % (version, rest), "legacy", size)


def parse_vtk_xml(data: bytes, folder: Path, parse_linked: Callable[[Path], RawMesh]) -> RawMesh:
    # Raw appended bytes are not XML.
    head, mark, appended = data.partition(b"<AppendedData")
    if mark and b"</AppendedData>" not in appended[-200:]:
        raise Damaged("the appended data never ends")
    root = parse_xml(head + b"</VTKFile>" * bool(mark))
    kind = root.attrib["type"]
    dataset = child(root, kind)
    if kind == "Collection":
        entries = dataset.findall("DataSet")
        times = list(dict.fromkeys(entry.get("timestep") for entry in entries))
        files = [entry.attrib["file"] for entry in entries if entry.get("timestep") == times[0]]
        raw = joined([parse_linked(folder / file) for file in files])
        if len(times) > 1:
            raw.steps = dict.fromkeys(raw.field_names, len(times))
        return raw
    pieces = dataset.findall("Piece")
    if kind.removeprefix("P") in _DATA_SETS and kind not in _DATA_SETS:
        return joined([parse_linked(folder / piece.attrib["Source"]) for piece in pieces])
    if not pieces or kind not in _DATA_SETS:
        raise InputError(f"it is a {kind} with no cells of its own. Save it as one .vtu file.")
    for key, text in (item for element in dataset.iter() for item in element.items()):
        if key == "NumberOfComponents" and not 0 < int(text or 1) < 10**6:
            raise Damaged(f"an array announces {text} components")
    extents = [text for part in (dataset, *pieces) for k, text in part.items() if "Extent" in k]
    sides = [np.array(text.split(), dtype=float).reshape(3, 2) @ [-1, 1] + 1 for text in extents]
    size = int(max(map(math.prod, sides), default=0))
    head = re.sub(rb"<DataArray[^>]*>[^<]*", _as_vtk_spells_it, plain_xml(head).encode())
    head = re.sub(rb"""(<VTKFile[^>]* version=["'])[3-9]\.\d+""", rb"\g<1>2.2", head)
    raw = _mesh(head + mark + appended, kind, size)
    raw.in_pieces = len(pieces) > 1
    return raw


def _as_vtk_spells_it(array: re.Match[bytes]) -> bytes:
    tag, _, values = array[0].partition(b">")
    if re.search(rb"format *= *.(binary|appended)", tag):
        return array[0]
    return tag.replace(b"Float32", b"Float64") + b">" + re.sub(*_FORTRAN_EXPONENT, values)


def _mesh(data: bytes, kind: str, grid_size: int) -> RawMesh:
    check_grid(grid_size)
    (only,), _ = vtk_process.read(data, kind, grid_size)
    return vtk_cells.mesh_of(only, only.arrays["points"])
