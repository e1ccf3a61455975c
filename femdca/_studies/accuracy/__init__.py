"""The error of the mesh: its estimate, where it arises, and refining until it is small."""
