"""The data sets that a .pvd or XDMF file lists by time, each read only when it is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from femdca._errors import InputError
from femdca._readers.formats.detect import identified, parse_file
from femdca._readers.formats.ghosts import drop_ghosts
from femdca._readers.formats.xdmf import timed_grids
from femdca._readers.formats.xml_tree import parse_xml
from femdca._readers.raw_mesh import RawMesh


@dataclass(frozen=True)
class Entry:
    """One time may have several: for the parts of a mesh, or for different fields."""

    time: float
    part: str | None
    read: Callable[[], RawMesh]


def pvd_entries(data: bytes, path: Path) -> list[Entry]:
    """Empty unless it is a collection of several times."""
    name, data = identified(data, path)
    if name != "vtk-xml" or b"<Collection" not in data[:100_000]:
        return []
    listed = parse_xml(data).findall("Collection/DataSet")
    if len({each.get("timestep") for each in listed}) < 2:
        return []
    entries = []
    for each in listed:
        time, file = _time(each.get("timestep")), path.parent / each.attrib["file"]
        if not file.is_file():
            file = path.parent / each.attrib["file"].replace("\\", "/")
        if not file.is_file():
            raise InputError(
                f"its file for t = {time:.12g}, '{file}', is missing. Copy it together with the "
                "files that it lists, or remove that step from it."
            )
        labels = (each.get(key) for key in ("group", "name", "part"))
        part = " ".join(filter(None, labels)) if each.get("part") else None
        entries.append(Entry(time, part, partial(parse_file, file)))
    return entries


def xdmf_entries(data: bytes, path: Path, field: str) -> list[Entry]:
    """The steps of the collections that hold `field`. Empty if it is not XDMF."""
    name, data = identified(data, path)
    grids = timed_grids(data, path, field) if name == "xdmf" else []
    return [Entry(_time(time), None, partial(_finished, read)) for time, read in grids]


def _finished(read: Callable[[], RawMesh]) -> RawMesh:
    raw = read()
    raw.validate()
    drop_ghosts(raw)
    return raw


def _time(written: str | float | None) -> float:
    try:
        time = float("nan" if written is None else written)
    except ValueError:
        time = math.nan
    if not math.isfinite(time):
        told = "no time" if written is None else f"the time {written!r}"
        raise InputError(f"one of its steps has {told}. Give each a finite number as its time.")
    return time
