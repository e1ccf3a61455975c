"""Optimisation algorithms; they know nothing of UFL, meshes or files."""
