"""Mesh files: a parser for each format, then one way to clean, refine and distribute."""

from femdca._readers.meshes.read import read_mesh
from femdca._readers.meshes.summary import describe

__all__ = ["describe", "read_mesh"]
