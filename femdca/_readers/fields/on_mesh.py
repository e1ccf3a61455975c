"""A point or cell field on the mesh of its own file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femdca._arrays import Floats, Indices, Mask
from femdca._errors import InputError
from femdca._readers.cell_kinds import CORNERS, SHAPES, Kind
from femdca._readers.fields.field import NEAR, choose, in_space
from femdca._readers.fields.locator import Locator
from femdca._readers.formats.tags import is_bookkeeping
from femdca._readers.meshes.checks import check_finite, spell
from femdca._readers.meshes.simplices import of_one_kind
from femdca._readers.raw_mesh import Block, RawMesh


@dataclass
class _Patch:
    """The cells of one kind, with values by node or by cell."""

    kind: Kind
    cells: Indices
    values: Floats


class MeshData:
    def __init__(self, points: Floats, patches: list[_Patch], by_node: bool) -> None:
        self.points = in_space(points)
        self.components = patches[0].values.shape[1]
        self._patches = patches
        self._by_node = by_node
        # `read_mesh` drops such a coordinate, so the same mesh arrives here with zeros in it.
        extents = np.ptp(self.points, axis=0)
        self._dropped = [k for k in (1, 2) if (extents[k:] <= 1e-12 * extents.max()).all()]

    @cached_property
    def _locators(self) -> list[Locator]:
        return [Locator(patch.kind, self.points, patch.cells) for patch in self._patches]

    def sample(self, x: Floats, extend: bool) -> tuple[Floats, Mask]:
        x = x.copy()
        for axis in self._dropped:
            if not x[:, axis].any():
                x[:, axis] = self.points[0, axis]
        values = np.zeros((len(x), self.components))
        distance, covered = np.full(len(x), np.inf), np.zeros(len(x), dtype=bool)
        for patch, locator in zip(self._patches, self._locators, strict=True):
            places = locator.locate(x, np.inf if extend else NEAR * locator.sizes.max())
            covered |= places.distance <= NEAR * locator.sizes[places.cell]
            closer = places.distance < distance
            cell = places.cell[closer]
            distance[closer] = places.distance[closer]
            if self._by_node:
                values[closer] = locator.interpolate(patch.values, cell, places.reference[closer])
            else:
                values[closer] = patch.values[cell]
        return values, covered


def choose_mesh_field(raw: RawMesh, wanted: str | None) -> str:
    names = [*raw.field_names, *raw.unread]
    name = (
        wanted if wanted in names else choose(wanted, [n for n in names if not is_bookkeeping(n)])
    )
    if name in raw.unread:
        raise InputError(f"'{name}' {raw.unread[name]}")
    if name in raw.steps:
        raise InputError(
            f"'{name}' is a time series of {raw.steps[name]} steps, and it is not clear which one "
            "is meant. Save that step in a file of its own."
        )
    return name


def mesh_data(raw: RawMesh, name: str) -> MeshData:
    if any(block.kind.shape in CORNERS for block in raw.cell_blocks):
        raw = of_one_kind(raw)
    by_node = name in raw.point_data
    blocks = [b for b in raw.blocks if len(b.nodes) and (by_node or name in b.data)]
    dim = max((block.kind.dim for block in blocks), default=0)
    by_kind: dict[Kind, list[Block]] = {}
    for block in blocks:
        if block.kind.dim == dim:
            by_kind.setdefault(block.kind, []).append(block)
    if not by_kind or any(kind.shape not in SHAPES for kind in by_kind):
        raise InputError(
            f"'{name}' lies on cells that are not supported ({', '.join(map(str, by_kind))}). "
            "Split them into triangles or tetrahedra first (in ParaView, with Tetrahedralize)."
        )
    used = np.zeros(len(raw.points), dtype=bool)
    for alike in by_kind.values():
        for block in alike:
            used[block.nodes] = True
    points, renumber = raw.points[used], np.cumsum(used) - 1
    check_finite(points)
    patches = []
    for kind, alike in by_kind.items():
        cells = renumber[np.concatenate([block.nodes for block in alike])]
        if by_node:
            values = raw.point_data[name][used]
        else:
            values = np.concatenate([block.data[name] for block in alike])
        require_finite(name, values, points if by_node else points[cells[:, 0]])
        patches.append(_Patch(kind, cells, values.astype(np.float64)))
    return MeshData(points, patches, by_node)


def require_finite(name: str, values: np.ndarray, places: Floats) -> None:
    wrong = ~np.isfinite(values).all(axis=1)
    if wrong.any():
        raise InputError(
            f"'{name}' has {np.count_nonzero(wrong)} value(s) that are not finite, the first near "
            f"{spell(places[wrong.argmax()])}. Replace them, or remove those cells from the file."
        )
