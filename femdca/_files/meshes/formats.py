"""Tells a file's format from its contents, and names the file in whatever goes wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from femdca._errors import InputError
from femdca._files.meshes.gmsh import parse_gmsh
from femdca._files.meshes.raw import RawMesh
from femdca._files.text import read_bytes


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot use '{path}': {error.reason}", error.key) from None


def parse_file(path: Path) -> RawMesh:
    data = read_bytes(path)
    with blaming(path):
        return parse_gmsh(data)
