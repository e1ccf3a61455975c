"""Reads a field on rank 0 and gives every rank a copy."""

import math
import os
from numbers import Real
from pathlib import Path
from typing import Literal

from mpi4py import MPI

from femdca._errors import InputError
from femdca._parallel import collective, on_root
from femdca._readers.fields.csv_points import csv_data
from femdca._readers.fields.field import Field, Outside, Source
from femdca._readers.fields.grid import point_source
from femdca._readers.fields.on_mesh import choose_mesh_field, mesh_data, require_finite
from femdca._readers.formats.detect import blaming, parse_file
from femdca._readers.meshes.read import as_path
from femdca._readers.text import opened_text

_MESH_SUFFIXES = (".vt", ".pvt", ".pvd", ".xdmf", ".xmf", ".hdf", ".exo", ".ex2")
_OTHER_SUFFIXES = {
    **dict.fromkeys((".xlsx", ".xls", ".ods", ".numbers"), "Save the sheet as CSV."),
    ".h5": "Give the .xdmf file that belongs to it.",
    **dict.fromkeys((".msh", ".bp", ".npy", ".npz", ".mat"), "Save it as VTU, XDMF or CSV."),
    **dict.fromkeys((".med", ".rmed"), "MED's fields are not read: save it as VTU in ParaVis."),
    ".xml": "DOLFIN's XML functions are not read: save it with XDMFFile.write.",
    **dict.fromkeys(
        (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".svg", ".pdf"),
        "Pictures are not read: save the values with their coordinates, as VTI or CSV.",
    ),
}


def read_field(
    path: str | os.PathLike[str],
    field: str | None = None,
    *,
    outside: float | Literal["nearest"] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Field:
    """Read data from a VTK or XDMF file on any mesh, or from points in a CSV file. Collective.

    Args:
        path: The file. Only rank 0 opens it.
        field: The name of the array or column; not needed where there is only one.
        outside: What holds at points that the data does not cover: "nearest" or a number.
            By default such points raise `InputError` when the result is called.
        comm: The ranks that will call the result.

    Returns:
        A function of x, of shape (3, n), with values of shape (n,) or (components, n).
        Calling it needs no communication.
    """
    with collective(comm):
        file, fill = as_path(path), _checked(outside)
        if not isinstance(field, str | None):
            raise InputError(f"expected a name in quotes, not {field!r}.", "field")
    name, source = on_root(comm, lambda: _load(file, field))
    return Field(source, file, name, fill)


def _checked(outside: object) -> Outside:
    if outside is None:
        return None
    if isinstance(outside, str) and outside.strip().lower() == "nearest":
        return "nearest"
    if isinstance(outside, Real) and not isinstance(outside, bool) and math.isfinite(outside):
        return float(outside)
    raise InputError(f'expected "nearest" or a finite number, not {outside!r}.', "outside")


def _load(path: Path, wanted: str | None) -> tuple[str, Source]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_SUFFIXES:
        raise InputError(f"cannot use '{path}' as data. {_OTHER_SUFFIXES[suffix]}")
    if not (suffix.startswith(_MESH_SUFFIXES) or suffix in (".e", ".g")):
        with opened_text(path), blaming(path):
            return csv_data(path, wanted)
    raw = parse_file(path)
    with blaming(path):
        name = choose_mesh_field(raw, wanted)
        if raw.dim == 0 and name in raw.point_data:
            values = raw.point_data[name].astype(float)
            require_finite(name, values, raw.points)
            return name, point_source(raw.points, values, lambda row: f"point {row}")
        return name, mesh_data(raw, name)
