"""Exodus and VTKHDF, which VTK reads as trees of named blocks."""

import re
from io import BytesIO
from pathlib import Path

import numpy as np

from femdca._readers.formats import vtk_cells, vtk_process
from femdca._readers.raw_mesh import Damaged, Label, RawMesh, joined

NETCDF_MARKS = b"CDF\1", b"CDF\2", b"CDF\5"
_UNNAMED = re.compile(r"Unnamed (block|set) ID.*")


def parse_exodus(data: bytes) -> RawMesh:
    """Element blocks, side sets and node sets become groups, by name and by number."""
    if data.startswith(NETCDF_MARKS[:2]):
        _require_whole(data)
    datasets, steps = vtk_process.read(data, "exodus")
    raw = RawMesh(datasets[0].arrays["points"], [], datasets[0].point_data)
    for dataset in datasets:
        name = None if _UNNAMED.fullmatch(dataset.name or "") else dataset.name
        for block in vtk_cells.mesh_of(dataset, raw.points).blocks:
            number = int(block.data.pop("ObjectId")[0, 0])
            block.groups[Label(name, number)] = np.arange(len(block.nodes))
            raw.blocks.append(block)
    return _with_steps(raw, steps)


def parse_vtk_hdf(source: bytes | Path) -> RawMesh:
    datasets, steps = vtk_process.read(source, "hdf")
    pieces = [vtk_cells.mesh_of(dataset, dataset.arrays["points"]) for dataset in datasets]
    for dataset, piece in zip(datasets, pieces, strict=True):
        for block in piece.blocks if dataset.name else ():
            block.groups[Label(dataset.name, None)] = np.arange(len(block.nodes))
    return _with_steps(joined(pieces), steps)


def _with_steps(raw: RawMesh, steps: int) -> RawMesh:
    raw.steps = dict.fromkeys(raw.field_names, steps) if steps > 1 else {}
    return raw


def _require_whole(data: bytes) -> None:
    """The netCDF library reads zeros beyond the end of a file."""
    from scipy.io import netcdf_file

    try:
        netcdf_file(BytesIO(data), mmap=False).close()
    except (ValueError, IndexError, TypeError) as error:
        raise Damaged(f"it holds less than its header announces ({error})") from None
