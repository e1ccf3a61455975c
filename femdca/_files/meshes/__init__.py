"""Mesh files: a parser for each format, then one way to clean, refine and distribute."""

from femdca._files.meshes.read import read_mesh
from femdca._files.meshes.size import check_size
from femdca._files.meshes.summary import describe

__all__ = ["check_size", "describe", "read_mesh"]
