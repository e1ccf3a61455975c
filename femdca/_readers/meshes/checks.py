"""Refuses geometry on which finite elements would give nonsense."""

from itertools import combinations

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._errors import InputError
from femdca._mesh.nodes import spelt
from femdca._mesh.rows import more_than_twice, set_keys
from femdca._readers.cell_kinds import Kind, stretch

_CHUNK = 20_000
# A cell is flat when its edges at a corner span less than this share of a box of their lengths.
_FLAT = 1e-13
# Squares of volumes must not overflow.
_LARGEST = 1e40


def check_finite(points: Floats) -> None:
    if not (np.abs(points) < _LARGEST).all():
        wrong = points[~(np.abs(points) < _LARGEST).all(axis=1)]
        raise InputError(
            f"the coordinates of {len(wrong)} node(s) are not finite or beyond {_LARGEST:g}, such "
            f"as {spelt(wrong[0])}. Repair the geometry and mesh it again."
        )


def degenerate(kind: Kind, points: Floats, cells: Indices) -> Mask:
    """Which cells are flat or fold over. A cell that is merely mirrored is fine."""
    samples, _ = kind.quadrature(1 if kind.is_affine else 2)
    gradients = kind.basis(samples, 1)[1:]
    wrong = np.zeros(len(cells), dtype=bool)
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        nodes = points[chunk] - points[chunk[:, :1]]
        jacobians = np.tensordot(nodes, gradients, (1, 2)).transpose(0, 3, 2, 1)
        volumes = stretch(jacobians)
        box = np.sqrt(np.einsum("cqtg,cqtg->cqt", jacobians, jacobians)).prod(axis=2)
        agreement = np.einsum("cqg,cg->cq", volumes, volumes.mean(axis=1))
        flags = (agreement <= (_FLAT * box) ** 2).any(axis=1)
        for a, b in combinations(range(kind.vertex_count), 2):
            flags |= chunk[:, a] == chunk[:, b]
        wrong[start : start + _CHUNK] = flags
    return wrong


def check_cells(kind: Kind, points: Floats, cells: Indices) -> None:
    wrong = np.flatnonzero(degenerate(kind, points, cells))
    if len(wrong):
        raise InputError(
            f"{len(wrong)} of its {len(cells)} cells are degenerate (of zero size, collapsed or "
            f"folded over), the first near {spelt(points[cells[wrong[0]]].mean(axis=0))}. "
            "Repair the geometry there and mesh it again."
        )


def most_cells_on_a_facet(kind: Kind, points: Floats, cells: Indices) -> int:
    """At least 2; more only where a surface or a curve branches."""
    local = kind.entities(kind.dim - 1)
    facets = cells[:, local].reshape(-1, local.shape[1])
    keys = set_keys(facets)
    crowded, most = more_than_twice(keys)
    if len(crowded) and kind.dim == points.shape[1]:
        place = points[facets[np.argmax(keys == crowded[0])]].mean(axis=0)
        raise InputError(
            f"its cells overlap: more than two share the facet near {spelt(place)}. Remove the "
            "overlap from the geometry (in Gmsh, with Coherence) and mesh it again."
        )
    return most
