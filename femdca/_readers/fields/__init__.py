"""Data from files: fields on another mesh, and scattered points."""

from femdca._readers.fields.read import read_field

__all__ = ["read_field"]
