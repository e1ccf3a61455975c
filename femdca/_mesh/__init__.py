"""Meshes with groups, their nodes, and functions on them; knows nothing of problems."""
