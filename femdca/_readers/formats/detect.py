"""Tells a file's format from its contents, and names the file in whatever goes wrong."""

import codecs
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from femdca._errors import InputError
from femdca._readers.formats import hdf
from femdca._readers.formats.abaqus import parse_abaqus
from femdca._readers.formats.dolfin_xml import add_side_files, parse_dolfin_xml
from femdca._readers.formats.ghosts import drop_ghosts
from femdca._readers.formats.gmsh import parse_gmsh
from femdca._readers.formats.med import parse_med
from femdca._readers.formats.medit import BINARY_MARKS, parse_medit
from femdca._readers.formats.tags import add_tag_groups
from femdca._readers.formats.vtk import parse_vtk_legacy, parse_vtk_xml
from femdca._readers.formats.vtk_blocks import NETCDF_MARKS, parse_exodus, parse_vtk_hdf
from femdca._readers.formats.xdmf import parse_xdmf
from femdca._readers.memory import node_memory
from femdca._readers.raw_mesh import Damaged, RawMesh, Unreadable
from femdca._readers.text import decode, is_wide, read_bytes

_SIGNATURES = {
    "vtk": rb"\A\s*# *vtk DataFile",
    "gmsh": rb"^\s?\$MeshFormat",
    "vtk-xml": rb"<VTKFile",
    "xdmf": rb"<Xdmf",
    "dolfin": rb"<dolfin",
    "medit": rb"^[ \t]*MeshVersionFormatted",
    "abaqus": rb"^[ \t]*\*[ \t]*(node|head(ing)?|part|incl(ude)?|preprint)\b",
}
_HDF_GROUPS = {"ENS_MAA": "med", "VTKHDF": "vtk-hdf", "num_nodes": "exodus"}
_WITH_VTK_ARRAYS = "vtk", "vtk-xml", "vtk-hdf", "xdmf"
_HINTS = {
    ".geo": "This is a geometry: mesh it first, with `gmsh -3 FILE.geo`.",
    ".h5": "Give the .xdmf file that belongs to it.",
    ".msh": "Fluent's and FreeFEM's .msh are other formats, and MSH 1 is too old: export MSH 4.1.",
    **dict.fromkeys(
        (".step", ".stp", ".iges", ".igs", ".brep", ".stl"), "Mesh this geometry first, in Gmsh."
    ),
}
# What indexing and converting raise on contents that a parser has no words of its own for.
_MALFORMED = (ValueError, LookupError, ArithmeticError, TypeError, SyntaxError, AttributeError)
_DEEPEST_LINK = 2


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file's contents into an `InputError` that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
        return
    except InputError as error:
        raise InputError(f"cannot use '{path}': {error.reason}", error.key) from None
    except MemoryError:
        reason = "it does not fit in memory. Use a coarser mesh."
    except KeyError as error:
        reason = Unreadable(f"{error} is missing").reason
    except zlib.error as error:
        reason = Damaged(f"it cannot be unpacked ({error})").reason
    except (*_MALFORMED, RecursionError) as error:
        reason = Unreadable(f"its contents are not understood ({str(error)[:100]})").reason
    raise InputError(f"cannot use '{path}': {reason}")


def parse_file(path: Path, mesh: RawMesh | None = None, depth: int = 0) -> RawMesh:
    """What a mesh file holds. `mesh` is the one that a file of tags alone belongs to."""
    data = read_bytes(path)
    with blaming(path):
        if depth > _DEEPEST_LINK:
            raise Unreadable("the files that it lists go round in a circle")
        name, data = identified(data, path)
        raw = _parse(name, data, path, mesh, depth)
        raw.validate()
        if depth == 0 and name in _WITH_VTK_ARRAYS:
            drop_ghosts(raw)
            add_tag_groups(raw.blocks)
        return raw


def identified(data: bytes, path: Path) -> tuple[str, bytes]:
    """The name of a file's format, and its contents as the parser wants them."""
    data = _plain(data)
    return _format(data, path), data


def _plain(data: bytes) -> bytes:
    """Undo gzip, UTF-16, a byte-order mark and lone carriage returns."""
    if data.startswith(b"\x1f\x8b"):
        unpacker = zlib.decompressobj(wbits=31)
        data = unpacker.decompress(data, node_memory() // 4)
        if not unpacker.eof:
            raise Damaged("it cannot be unpacked to its end")
    if data.startswith((*BINARY_MARKS, *NETCDF_MARKS, hdf.SIGNATURE)):
        return data
    head = data[:200]
    if (is_wide(data) and not head.startswith((b"$Me", b"# v"))) or (
        b"\r" in head and b"\n" not in data
    ):
        return decode(data).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _parse(name: str, data: bytes, path: Path, mesh: RawMesh | None, depth: int) -> RawMesh:
    match name:
        case "gmsh":
            return parse_gmsh(data)
        case "vtk":
            return parse_vtk_legacy(data)
        case "vtk-xml":
            return parse_vtk_xml(data, path.parent, lambda file: parse_file(file, depth=depth + 1))
        case "vtk-hdf":
            # It may link to files beside it.
            return parse_vtk_hdf(data if path.suffix == ".gz" else path)
        case "exodus":
            return parse_exodus(data)
        case "med":
            with hdf.opened(data) as file:
                return parse_med(file)
        case "xdmf":
            return parse_xdmf(data, path, mesh.points if mesh else None)
        case "dolfin":
            raw = parse_dolfin_xml(data, mesh)
            if mesh is None:
                add_side_files(raw, path, lambda file: parse_file(file, raw))
            return raw
        case "medit":
            return parse_medit(data)
        case _:
            return parse_abaqus(data, path.parent)


def _format(data: bytes, path: Path) -> str:
    if not data or data.isspace():
        raise InputError("the file is empty. Export it again.")
    if data.startswith(BINARY_MARKS):
        return "medit"
    if data.startswith(NETCDF_MARKS):
        return "exodus"
    if data.startswith(hdf.SIGNATURE):
        with hdf.opened(data) as file:
            if found := next((name for key, name in _HDF_GROUPS.items() if key in file), None):
                return found
    if data.startswith(b"version https://git-lfs"):
        raise InputError("it is only a Git LFS pointer. Fetch the file with `git lfs pull`.")
    head = data[:100_000]
    for name, signature in _SIGNATURES.items():
        if re.search(signature, head, re.MULTILINE | re.IGNORECASE):
            return name
    hint = _HINTS.get(path.suffix.lower(), "Convert it, for example with Gmsh or meshio.")
    raise InputError(
        f"it is not a Gmsh, XDMF, VTK, MED, Exodus, Medit, Abaqus or DOLFIN XML mesh. {hint}"
    )
