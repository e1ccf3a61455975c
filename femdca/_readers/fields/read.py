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
from femdca._readers.fields.field import Field, Outside
from femdca._readers.fields.mesh_series import pvd_series, xdmf_series
from femdca._readers.fields.on_mesh import MeshRows, choose_mesh_field
from femdca._readers.fields.series import Contents
from femdca._readers.formats.detect import blaming, parse_file
from femdca._readers.formats.steps import pvd_entries, xdmf_entries
from femdca._readers.meshes.read import as_path
from femdca._readers.text import opened_text, read_bytes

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
        If the file has several times, it is a function of x and t, linear between them.
        Calling it needs no communication.
    """
    with collective(comm):
        file, fill = as_path(path), _checked(outside)
        if not isinstance(field, str | None):
            raise InputError(f"expected a name in quotes, not {field!r}.", "field")
    ranks_here = min(comm.size, os.cpu_count() or 1)
    return Field(on_root(comm, lambda: _load(file, field, ranks_here)), file, fill)


def _checked(outside: object) -> Outside:
    if outside is None:
        return None
    if isinstance(outside, str) and outside.strip().lower() == "nearest":
        return "nearest"
    if isinstance(outside, Real) and not isinstance(outside, bool) and math.isfinite(outside):
        return float(outside)
    raise InputError(f'expected "nearest" or a finite number, not {outside!r}.', "outside")


def _load(path: Path, wanted: str | None, copies: int) -> Contents:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_SUFFIXES:
        raise InputError(f"cannot use '{path}' as data. {_OTHER_SUFFIXES[suffix]}")
    if not (suffix.startswith(_MESH_SUFFIXES) or suffix in (".e", ".g")):
        with opened_text(path), blaming(path):
            return csv_data(path, wanted)
    if suffix == ".pvd":
        data = read_bytes(path)
        with blaming(path):
            if entries := pvd_entries(data, path):
                return pvd_series(entries, wanted, copies)
    raw = parse_file(path)
    with blaming(path):
        name = choose_mesh_field([raw], wanted)
        if name not in raw.steps:
            return Contents(name, MeshRows(name).snapshot(raw))
        if entries := xdmf_entries(read_bytes(path), path, name):
            return xdmf_series(entries, name, copies)
        raise InputError(
            f"'{name}' is a time series of {raw.steps[name]} steps, in a format whose series are "
            "not read. Save it as .pvd or XDMF, or one step in a file of its own."
        )
