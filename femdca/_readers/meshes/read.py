"""Reads a mesh file on rank 0, refines it and spreads it over all ranks."""

import math
import os
from numbers import Integral, Real
from pathlib import Path

from mpi4py import MPI

from femdca._errors import InputError
from femdca._mesh.groups import GroupedMesh
from femdca._parallel import collective
from femdca._readers.formats.detect import blaming, parse_file
from femdca._readers.memory import check_size
from femdca._readers.meshes.clean import CleanMesh, clean
from femdca._readers.meshes.distribute import distribute
from femdca._readers.meshes.facets import add_facets
from femdca._readers.meshes.refine import refined
from femdca._readers.meshes.simplices import kinds_of_cells

# No memory holds even one interval split so often, and 8**refine must stay computable.
_HOPELESS_LEVELS = 100


def read_mesh(
    path: str | os.PathLike[str],
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    refine: int = 0,
    facets: str | os.PathLike[str] | None = None,
    merge: bool | float = False,
) -> GroupedMesh:
    """Read a mesh file with its groups. Collective.

    Args:
        path: The mesh file; its format is told from its contents.
        comm: The ranks that share the mesh. Only rank 0 opens the file.
        refine: How many times to split every cell uniformly. Groups and curved cells are kept.
        facets: A second file with tagged facets, as meshio and dolfin-convert write.
        merge: Whether to join nodes at the same place, or the distance within which to do so.

    Raises:
        InputError: On every rank, if the file cannot be used or the mesh cannot fit in memory.
    """
    whole = None
    with collective(comm):
        if isinstance(refine, bool) or not isinstance(refine, Integral) or refine < 0:
            raise InputError(f"expected a whole number, 0 or more, not {refine!r}.", "refine")
        if not (isinstance(merge, Real) and 0 <= float(merge) < math.inf):
            raise InputError(f"expected true, false or a distance, not {merge!r}.", "merge")
        if comm.rank == 0:
            whole = _load(as_path(path), None if facets is None else as_path(facets), merge)
    cells, tdim = comm.bcast(whole and (len(whole.cells), whole.kind.dim))
    if refine > _HOPELESS_LEVELS:
        raise InputError("no memory can hold a mesh refined so often. Refine it less.", "refine")
    try:
        check_size(cells << tdim * int(refine), tdim, comm)
    except InputError as error:
        raise InputError(error.reason, "refine" if refine else None) from None
    with collective(comm):
        for _ in range(refine):
            whole = whole and refined(whole)
    return distribute(whole, comm)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise InputError(f"expected the path of a file, not {path!r}.")
    return Path(os.fsdecode(path))


def _load(path: Path, facets: Path | None, merge: bool | float) -> CleanMesh:
    raw = parse_file(path)
    with blaming(path):
        kinds_of_cells(raw)
    if facets is not None:
        tagged = parse_file(facets, raw)
        with blaming(facets):
            add_facets(raw, tagged)
    with blaming(path):
        return clean(raw, merge)
