"""Meshes, data, problem files and results on disk; knows nothing of algorithms."""
