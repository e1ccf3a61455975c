"""Frees the PETSc objects of problems that are gone.

In parallel, petsc4py only queues what Python drops, on the object's communicator, because freeing
is collective. Every mesh has a communicator of its own, so nobody would ever empty the queue of an
earlier mesh, and MPI would run out of communicators.
"""

import weakref
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

_watched: list[tuple[weakref.ref[Any], Any]] = []


def collect_and_watch(owner: object, mesh: Any) -> None:
    """Empty the queues of earlier meshes on the same ranks, and note `owner`'s for next time."""
    if mesh.comm.size == 1:
        return
    for entry in list(_watched):
        reference, earlier = entry
        if earlier.comm.Compare(mesh.comm) in (MPI.IDENT, MPI.CONGRUENT):
            gone = mesh.comm.allreduce(reference() is None, MPI.LAND)
            PETSc.garbage_cleanup(earlier.comm)
            if gone:
                _watched[:] = [other for other in _watched if other is not entry]
    _watched.append((weakref.ref(owner), mesh))
