"""Groups from the whole-number cell arrays of VTK and XDMF files."""

import re

import numpy as np

from femdca._readers.raw_mesh import Block, Label, rows_by_value

# In order of preference, the names under which meshers and converters store regions.
_TAG_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        "gmsh:physical",
        "name_to_read|medit:ref|cellentityids|mat_id",
        r"(\w*[_ ])?(material|region|subdomain|marker|tag|attribute|physical)s?[_ ]?(ids?)?",
    )
]
_BOOKKEEPING = re.compile(r"vtk.*|gmsh:(?!physical).*|global_?\w*ids?", re.IGNORECASE)
# An array with more distinct values is data or a numbering, unless its name says otherwise.
_MOST_GROUPS = 256


def add_tag_groups(blocks: list[Block]) -> None:
    """In each dimension one array gives numbered groups, and any other gives `array:value`."""
    for dim in {block.kind.dim for block in blocks}:
        alike = [block for block in blocks if block.kind.dim == dim]
        names = dict.fromkeys(name for block in alike for name in block.data)
        arrays = [
            name
            for name in sorted(names, key=_preference)
            if _holds_tags(name, [block.data[name] for block in alike if name in block.data])
        ]
        for block in alike:
            for name in filter(block.data.__contains__, arrays):
                for tag, rows in rows_by_value(block.data[name].ravel()).items():
                    if name != arrays[0]:
                        block.groups[Label(f"{name}:{tag}", None)] = rows
                    elif tag or name != "gmsh:physical":
                        block.groups[Label(None, tag)] = rows


def is_bookkeeping(name: str) -> bool:
    """Whether a writer added this array for its own use."""
    return _BOOKKEEPING.fullmatch(name) is not None


def _preference(name: str) -> int:
    matches = (rank for rank, pattern in enumerate(_TAG_NAMES) if pattern.fullmatch(name))
    return next(matches, len(_TAG_NAMES))


def _holds_tags(name: str, parts: list[np.ndarray]) -> bool:
    if is_bookkeeping(name) or any(part.size != len(part) for part in parts):
        return False
    values = np.concatenate([part.ravel() for part in parts])
    if _preference(name) < len(_TAG_NAMES):
        return bool(np.isfinite(values).all() and (values == np.rint(values)).all())
    return values.dtype.kind in "iu" and len(np.unique(values)) <= _MOST_GROUPS
