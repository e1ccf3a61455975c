"""Adds the groups of a second file to a mesh."""

from dataclasses import replace

import numpy as np

from femdca._arrays import Floats, Indices
from femdca._errors import InputError
from femdca._mesh.rows import set_keys
from femdca._readers.meshes.checks import check_finite
from femdca._readers.raw_mesh import RawMesh

# Of the mesh's extent: enough for coordinates that went through single precision.
_SAME_PLACE = 1e-6


def add_facets(mesh: RawMesh, tagged: RawMesh) -> None:
    """Match nodes by position, because the second file may number them in its own way."""
    blocks = [block for block in tagged.blocks if block.groups and block.kind.dim < mesh.dim]
    if not blocks:
        raise InputError(
            "it holds no tagged facets. It needs the boundary's lines or faces, with a whole "
            "number for each as cell data."
        )
    domain = mesh.cell_blocks
    renumber = _matching_nodes(mesh.points, np.flatnonzero(mesh.used_points()), tagged.points)
    for block in blocks:
        nodes = renumber[block.nodes]
        corners = nodes[:, : block.kind.vertex_count]
        present = [
            part.nodes[:, local]
            for part in domain
            for local in part.kind.corner_lists(block.kind.dim)
            if len(local) == corners.shape[1]
        ]
        near = [rows[np.isin(rows, corners).all(axis=1)] for rows in present]
        keys = set_keys(np.concatenate([corners, *near]) + 1)
        found = np.isin(keys[: len(nodes)], keys[len(nodes) :])
        if not found.all():
            raise InputError(
                f"{np.count_nonzero(~found)} of its {len(found)} tagged facets are not in the "
                "mesh. Export both files from the same mesh."
            )
        mesh.blocks.append(replace(block, nodes=nodes))


def _matching_nodes(points: Floats, used: Indices, others: Floats) -> Indices:
    if np.array_equal(points, others):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    check_finite(others)
    # One file may have dropped a constant z that the other kept.
    axes = min(points.shape[1], others.shape[1])
    distance, nearest = KDTree(points[used, :axes]).query(others[:, :axes])
    return np.where(distance <= _SAME_PLACE * np.ptp(points[used], axis=0).max(), used[nearest], -1)
