"""The files that users bring: meshes, data and problem files."""
